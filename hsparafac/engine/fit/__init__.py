"""Fits of rising rank on a sample of the pixels, and the pass that takes one to the whole cube."""
