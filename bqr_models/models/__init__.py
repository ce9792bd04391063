"""Factories that turn a formula and a table into an ordinary ``pm.Model``."""

from bqr_models.models.ald import ald
from bqr_models.models.two_piece import two_piece

__all__ = ["ald", "two_piece"]
