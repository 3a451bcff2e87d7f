"""Choosing a route and running it, on plain arrays in one mode order."""
