"""Solvers and shared algebra on plain arrays. Knows numpy and scipy only."""
