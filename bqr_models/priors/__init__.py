"""Priors on the slopes. Each is stated on standardised data, and none shrinks the intercept."""

import importlib
import pkgutil

from bqr_models.priors.base import Prior
from bqr_models.priors.normal import Normal

# A new file here is found by its prior's name with no further edit.
for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")

__all__ = ["Normal", "Prior"]
