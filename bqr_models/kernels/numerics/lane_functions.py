"""The exponential and the logarithm of lanes, by the series of `elementary`."""

import math

from bqr_models.kernels.compiling import inlined, kernel
from bqr_models.kernels.numerics.lanes import (
    Lanes,
    nearest_whole,
    power_of_two,
    repeated,
    split_exponent,
    where,
)

_LOG_2 = math.log(2.0)
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
_ATANH_SERIES = tuple(2 / k for k in range(19, 0, -2))


@inlined
def decay(x: Lanes) -> Lanes:
    """Return exp(-x) for x ≥ 0, with x held under 700."""
    x = where(x > 700.0, 700.0, x)
    doublings = nearest_whole(x * (-1.0 / _LOG_2))
    rest, total = doublings * -_LOG_2 - x, repeated(_EXP_SERIES[0])
    for coefficient in _EXP_SERIES[1:]:
        total = total * rest + coefficient
    return total * power_of_two(doublings)


@inlined
def log_and_inverse(x: Lanes, other: Lanes) -> tuple[Lanes, Lanes]:
    """Return the logarithm of a finite x ≥ 0, and 1 / `other`, at the cost of one division."""
    near_one, doublings = split_exponent(x)
    shared = 1.0 / ((near_one + 1.0) * other)
    ratio, total = (near_one - 1.0) * other * shared, repeated(_ATANH_SERIES[0])
    for coefficient in _ATANH_SERIES[1:]:
        total = total * (ratio * ratio) + coefficient
    return doublings * _LOG_2 + total * ratio, (near_one + 1.0) * shared


@kernel
def log(x: Lanes) -> Lanes:
    """Return the logarithm of a finite x ≥ 0. Zero gives about -709."""
    return log_and_inverse(x, repeated(1.0))[0]
