"""Shifted factor analysis (Hong & Harshman 2003)."""
