"""Solving one mode's loadings under its constraints."""
