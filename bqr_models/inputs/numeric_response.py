"""A response that must be numbers."""

import numpy as np
import pandas as pd

from bqr_models.errors import InputError
from bqr_models.inputs.categories import MOST_CATEGORIES
from bqr_models.inputs.frames import require_finite, without_categories
from bqr_models.inputs.limits import check_magnitude
from bqr_models.inputs.scaling import is_constant
from bqr_models.kernels.compiling import Floats


def as_numbers(given: pd.Series) -> Floats:
    """Return a copy of a response, which must be finite numbers that vary."""
    name, response = given.name, without_categories(given)
    if response.dtype.kind not in "fiub":
        advice = ' For two labels, pass response="binary".' if response.nunique() == 2 else ""
        if response.dtype.kind == "O" and 2 < response.nunique() <= MOST_CATEGORIES:
            advice = ' For ordered labels, pass response="ordinal".'
        words = response[pd.to_numeric(response.astype(object), errors="coerce").isna()]
        example = response if words.empty else words
        raise InputError(
            f"The response {name!r} must be numeric, but row {example.index.tolist()[0]!r} is "
            f"{example.tolist()[0]!r}.{advice}"
        )
    values = response.to_numpy(dtype=np.float64, copy=True)
    require_finite(str(name), values, response.index)
    if is_constant(values):
        raise InputError(f"The response {name!r} is constant: every value is {values[0]:g}.")
    check_magnitude(str(name), np.abs(values).max())
    return values
