"""Data too large for memory: a Dask DataFrame, read in passes. Workers never import PyMC."""
