"""Fitting an array or a core in memory, one solver a file."""
