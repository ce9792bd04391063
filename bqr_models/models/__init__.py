"""Factories that turn a formula and a table into an ordinary ``pm.Model``."""

from bqr_models.models.ald import ald

__all__ = ["ald"]
