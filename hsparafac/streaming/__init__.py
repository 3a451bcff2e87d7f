"""Passes over a cube, block by block, as dask graphs. Knows nothing of labels or files."""
