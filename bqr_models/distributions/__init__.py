"""Distributions for PyMC models."""

from bqr_models.distributions.sepd import SEPD
from bqr_models.distributions.two_piece import TwoPiece

__all__ = ["SEPD", "TwoPiece"]
