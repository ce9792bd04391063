"""Distributions for PyMC models."""

from bqr_models.distributions.sepd import SEPD

__all__ = ["SEPD"]
