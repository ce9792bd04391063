"""Checks of the options that only the point estimators take."""

from numbers import Real
from typing import Any

import numpy as np

from bqr_models.errors import InputError
from bqr_models.inputs import options
from bqr_models.kernels.compiling import Floats


def one_level(quantile: Any) -> tuple[float, ...]:
    """Return `quantile`, which must be a single level."""
    levels = options.levels("quantile", quantile)
    if len(levels) > 1:
        raise InputError(f"quantile must be one level, not {quantile!r}. Fit each in turn.")
    return levels


def not_negative(name: str, value: Any) -> float:
    """Return `value`, which must be a finite number of at least zero."""
    if (number := options.number(name, value)) < 0:
        raise InputError(f"{name} must not be negative, but it is {value!r}.")
    return number


def numbers(name: str, values: Any) -> list[Real]:
    """Return one value or several as a list, for the caller to check."""
    if not (given := np.asarray(values, dtype=object).ravel().tolist()):
        raise InputError(f"{name} is empty. Give at least one value.")
    return given


def ascending(name: str, values: Any, above: float) -> Floats:
    """Return the distinct `values` in order, which must all exceed `above`."""
    return np.unique([options.number(name, value, above) for value in numbers(name, values)])
