"""A quantile function whose slope is piecewise linear in z = logit τ, with Pareto tails.

Q(z) = μ + Σₖ sₖ Iₖ(z), where Iₖ is the integral from 0 of the hat function at knot k. Beyond an
end knot the slope grows as exp(ξ|z - knot|). Q is piecewise quadratic between the knots, so a
response's z has a closed form, and so has its density, logistic(z) / Q'(z).
"""

import math

import numpy as np

from bqr_models.kernels.compiling import Floats, inlined, kernel
from bqr_models.kernels.numerics.lane_functions import log
from bqr_models.kernels.numerics.lanes import (
    WIDTH,
    Lanes,
    absolute,
    in_any,
    load,
    positive_part,
    repeated,
    sqrt,
    store,
    where,
)

#: From the median outward. They are close there, so that a slope can turn sharply. A saved fit
#: depends on them.
HALF_KNOTS = (0.0, 0.4, 1.1, 2.0, 3.1, 4.6)
KNOTS = np.array([-z for z in HALF_KNOTS[:0:-1]] + list(HALF_KNOTS))
MIDDLE, COUNT = len(HALF_KNOTS) - 1, len(KNOTS)
#: From the differences between neighbouring knots to each knot's difference from the median's.
SUMS = np.tri(COUNT, COUNT - 1, -1) - (np.arange(COUNT - 1) < MIDDLE)
#: The same from each side's step to its first knot, its slope from there, and that slope's changes.
_OUTWARD = np.maximum(np.subtract.outer(HALF_KNOTS, HALF_KNOTS[:-1]), 0)
_OUTWARD[1:, 0] = 1.0
BENDS = np.zeros((COUNT, COUNT - 1))
BENDS[MIDDLE:, MIDDLE:], BENDS[: MIDDLE + 1, :MIDDLE] = _OUTWARD, _OUTWARD[::-1, ::-1]


def integrals(z: float, tails: Floats) -> Floats:
    """Return each Iₖ(z) along the last axis, given the lower and upper ξ along theirs."""
    found, upper = np.zeros((*tails.shape[:-1], COUNT)), int(z > 0)
    sign, widths = 2 * upper - 1, np.diff(HALF_KNOTS)
    shares = np.clip((abs(z) - np.array(HALF_KNOTS[:-1])) / widths, 0, 1)
    outward = found[..., MIDDLE::sign]
    outward[..., :-1] += widths * (shares - shares**2 / 2)
    outward[..., 1:] += widths * shares**2 / 2
    tail = tails[..., upper]
    outward[..., -1] += np.expm1(np.minimum(tail * max(abs(z) - HALF_KNOTS[-1], 0), 500)) / tail
    return sign * found


@inlined
def invert(residual: Lanes, scales: Floats, at: int, lower: Lanes, upper: Lanes) -> tuple:
    """Return z, Q', 1/Q' and Q''/Q' there, and the distance beyond the end knot over its sₖ.

    `scales` has a row for each knot, in which the lanes begin `at`. `lower` and `upper` are the ξ.
    """
    is_above, left, inner = residual > 0.0, absolute(residual), load(scales[MIDDLE], at)
    rest, start, slope, bend = left, repeated(0.0), inner, repeated(0.0)
    for k in range(MIDDLE):
        above, below = load(scales[MIDDLE + k + 1], at), load(scales[MIDDLE - k - 1], at)
        outer, width = where(is_above, above, below), HALF_KNOTS[k + 1] - HALF_KNOTS[k]
        reached = left >= 0.0
        rest, start = where(reached, left, rest), where(reached, HALF_KNOTS[k], start)
        slope = where(reached, inner, slope)
        bend = where(reached, (outer - inner) * (1.0 / width), bend)
        left, inner = left - 0.5 * width * (inner + outer), outer
    end = sqrt(absolute(slope * slope + 2.0 * bend * rest))
    shared = 1.0 / ((slope + end) * end)  # one division serves for two
    distance, inverse = start + 2.0 * rest * end * shared, (slope + end) * shared
    bend, beyond, is_beyond = bend * inverse, repeated(0.0), left > 0.0
    if in_any(is_beyond):
        tail, beyond = where(is_above, upper, lower), positive_part(left) / inner
        growth = 1.0 + tail * beyond
        distance = where(is_beyond, HALF_KNOTS[MIDDLE] + log(growth) / tail, distance)
        end, bend = where(is_beyond, inner * growth, end), where(is_beyond, tail, bend)
        inverse = where(is_beyond, 1.0 / end, inverse)
    return where(is_above, distance, 0.0 - distance), end, inverse, bend, beyond


@kernel
def _locate_all(residuals: Floats, scales: Floats, tails: Floats, z: Floats, slope: Floats) -> None:
    for start in range(0, len(residuals), WIDTH):
        at = min(start, len(residuals) - WIDTH)  # the last lanes overlap those before
        tail = load(tails, at)
        logit, end, _, _, _ = invert(load(residuals, at), scales, at, tail, tail)
        store(z, at, logit)
        store(slope, at, end)


def locate(residuals: Floats, scales: Floats, tails: Floats) -> tuple[Floats, Floats]:
    """Return z and Q'(z) for `residuals` (..., row), `scales` (knot, ..., row) and (..., 2) ξ."""
    shape = np.broadcast_shapes(residuals.shape, scales.shape[1:])
    tail = np.where(residuals > 0, tails[..., 1:], tails[..., :1])
    given: list[Floats] = [
        np.require(np.broadcast_to(x, shape), float, ["C", "W"]).ravel() for x in (residuals, tail)
    ]
    if scales.shape[1:] != shape:
        scales = np.broadcast_to(scales, (COUNT, *shape))
    given.insert(1, np.require(scales, float, ["C", "W"]).reshape(COUNT, -1))
    if (count := math.prod(shape)) < WIDTH:
        given = [np.concatenate([x, np.ones((*x.shape[:-1], WIDTH))], axis=-1) for x in given]
    z, slope = np.empty((2, len(given[0])))
    _locate_all(given[0], given[1], given[2], z, slope)
    return z[:count].reshape(shape), slope[:count].reshape(shape)
