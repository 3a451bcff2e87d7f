"""Iteratively reweighted least squares for a detector whose variance rises with its signal."""
