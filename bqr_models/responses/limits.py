"""Checking a response against its stated limits."""

import numpy as np

from bqr_models.errors import InputError
from bqr_models.inputs.design import Design
from bqr_models.inputs.frames import row_label
from bqr_models.kernels.compiling import Floats


def require_within(design: Design, values: Floats, lower: float, upper: float) -> np.ndarray:
    """Refuse values beyond the limits, and mark those strictly between them."""
    name = design.response.name
    if (beyond := (values < lower) | (values > upper)).any():
        raise InputError(
            f"The response {name!r} must lie between {lower:g} and {upper:g}, but row "
            f"{row_label(design.response.index, beyond)} is {float(values[beyond][0])!r}. The "
            "limits apply to the formula's left side as it is written."
        )
    inside = (values > lower) & (values < upper)
    if not inside.any():
        raise InputError(f'Every value of {name!r} is on a limit. Use response="binary".')
    return inside
