"""Numba kernels on plain arrays. Nothing here imports from the rest of the package."""
