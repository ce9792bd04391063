"""Centring and scaling, which make the priors and the arithmetic independent of units."""

import numpy as np

from bqr_models.kernels.compiling import Floats


def is_constant(values: Floats) -> bool:
    """Whether the values differ by no more than rounding."""
    low, high = values.min(), values.max()
    return bool(high - low <= 4 * np.spacing(max(abs(low), abs(high))))


def standardise(
    values: Floats, weights: Floats, *, centred: bool, scaled: bool
) -> tuple[float, float]:
    """Subtract the weighted mean and divide by the root mean square, in place. Return both."""
    shares = weights / weights.sum()
    size = float(np.abs(values).max()) or 1.0
    centre = 0.0
    if centred:
        constant = is_constant(values)
        centre = float(values[0] + shares @ (values - values[0]))
        values[:] = 0.0 if constant else values - centre
    scale = 1.0
    if scaled:
        scale = size * float(np.sqrt(shares @ (values / size) ** 2)) or size
        values /= scale
    return centre, scale
