"""Loadings that follow a formula, such as exponential decays, and their fit."""
