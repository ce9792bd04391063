"""Inequalities in the joint model, which must hold at every level and not only at the median.

An inequality's value at the level z is δ + Σₖ σₖ g eₖ Iₖ(z), where δ is its value for the median's
coefficients, eₖ that for wₖ, and g ≤ 1 is the knot's shrinkage. So δ is made at least zero, as in
`shaped.cone`. Then each eₖ at or below the median is held under δ/A₋, and each at or above it is
held over -δ/A₊, where A± = Σₖ σₖ|Iₖ| at the end knots. The inequality then holds between those
knots, which are the levels 0.01 and 0.99. No bound could serve the unbounded tails beyond them,
unless the spread were constant.

Each kernel takes None for a model with no inequalities, and is then compiled without the rest.
"""

from typing import Any, NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, kernel
from bqr_models.kernels.joint.spline import COUNT, KNOTS, MIDDLE, integrals
from bqr_models.kernels.numerics import linalg
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.shaped import cone as cones
from bqr_models.kernels.shaped.cone import Cone

#: |Iₖ| at the lower and at the upper end knot, as (side, knot).
EXTENTS = np.abs([integrals(z, np.ones(2)) for z in KNOTS[[0, -1]]])
_IS_LOWER, _IS_UPPER = (KNOTS <= 0)[:, None], (KNOTS >= 0)[:, None]


@by_reference
class Shaping(NamedTuple):
    """One chain's inequalities, with what it found at the last point."""

    cone: Cone
    values: Floats  # δ, before it is made at least zero
    bounds: Floats  # (knot, inequality): eₖ/δ where a bound holds it, and else 0
    median: Floats  # β
    latent: Floats  # u, while the chain's own coefficients show β


def new_shaping(cone: Cone | None) -> Shaping | None:
    """Allocate one chain's shaping, if there are any inequalities."""
    if cone is None:
        return None
    count, size = cone.matrix.shape
    return Shaping(
        cone=cone,
        values=np.zeros(count),
        bounds=np.zeros((COUNT, count)),
        median=np.zeros(size),
        latent=np.zeros(size),
    )


def bounded(cone: Cone, raw: Any, median: Any, scales: Any, xp: Any = np) -> Any:
    """Return the wₖ within their bounds, as (..., knot, column), given the working β and σₖ."""
    room = xp.maximum(median @ cone.matrix.T, 0)[..., None, :]
    lower, upper = ((scales @ extent)[..., None, None] for extent in EXTENTS)
    values = raw @ cone.matrix.T
    over, under = xp.maximum(values - room / lower, 0), xp.maximum(-room / upper - values, 0)
    return raw + (under * _IS_UPPER - over * _IS_LOWER) @ cone.generators


@kernel
def write_median(shaping: Shaping | None, point: Floats, out: Floats) -> None:
    """Write the β of a point."""
    if shaping is None:
        linalg.copy(point[: len(out)], out)
    else:
        cones.rectify(shaping.cone, point, shaping.values, out)


@kernel
def bound(shaping: Shaping | None, latent: Floats, scales: Floats, raw: Floats) -> None:
    """Bring each wₖ within its bounds."""
    if shaping is None:
        return
    cone = shaping.cone
    cones.rectify(cone, latent, shaping.values, shaping.median)
    most = 1.0 / linalg.dot(EXTENTS[0], scales, COUNT)
    least = -1.0 / linalg.dot(EXTENTS[1], scales, COUNT)
    for k in range(COUNT):
        for j in range(len(shaping.values)):
            value, room = cones.value_of(cone, cone.matrix, j, raw[k]), max(shaping.values[j], 0.0)
            ratio = most if k <= MIDDLE and value > most * room else 0.0
            ratio = least if k >= MIDDLE and value < least * room else ratio
            shaping.bounds[k, j] = ratio
            if ratio:
                cones.add_row(cone, cone.generators, j, ratio * room - value, raw[k])


@kernel
def pull_back(
    shaping: Shaping | None, scales: Floats, in_median: Floats, in_raw: Floats, in_log: Floats
) -> None:
    """Turn the gradients in β, the bounded wₖ and log σₖ into those in the latent parameters."""
    if shaping is None:
        return
    cone, lower, upper = shaping.cone, 0.0, 0.0
    cones.pull_back(cone, shaping.values, in_median)
    for k in range(COUNT):
        for j in range(len(shaping.values)):
            ratio = shaping.bounds[k, j]
            if ratio:
                slope = cones.value_of(cone, cone.generators, j, in_raw[k])
                cones.add_row(cone, cone.matrix, j, -slope, in_raw[k])
                if shaping.values[j] > 0.0:
                    cones.add_row(cone, cone.matrix, j, slope * ratio, in_median)
                    in_extent = -slope * shaping.values[j] * ratio * abs(ratio)
                    lower += in_extent if ratio > 0.0 else 0.0
                    upper += in_extent if ratio < 0.0 else 0.0
    for k in range(COUNT):
        in_log[k] += scales[k] * (lower * EXTENTS[0, k] + upper * EXTENTS[1, k])


def pulled_back_scores(
    shaping: Shaping, scales: Floats, in_median: Floats, in_raw: Floats, in_log: Floats
) -> None:
    """Do as `pull_back` does, to gradients that have a last axis of rows."""
    (matrix, generators, _), values = shaping.cone, shaping.values
    in_values = -(generators @ in_median) * (values < 0)[:, None]
    for ratios, own in zip(shaping.bounds, in_raw, strict=True):
        at = np.flatnonzero(ratios)
        slopes, ratios = generators[at] @ own, ratios[at] * (values[at] > 0)
        own -= matrix[at].T @ slopes
        in_values[at] += ratios[:, None] * slopes
        by_side = np.array([ratios > 0, ratios < 0]) * values[at] * ratios * np.abs(ratios)
        in_log -= (EXTENTS * scales).T @ (by_side @ slopes)
    in_median += matrix.T @ in_values


@kernel
def show_median(shaping: Shaping | None, coefficients: Floats) -> None:
    """Put β in place of u, for moves that take the fit to be linear in the coefficients."""
    if shaping is not None:
        linalg.copy(coefficients, shaping.latent)
        cones.rectify(shaping.cone, shaping.latent, shaping.values, coefficients)


@kernel
def show_latent(shaping: Shaping | None, coefficients: Floats) -> None:
    """Undo `show_median`, after moves that have left the constrained coefficients alone."""
    if shaping is not None:
        for span in shaping.cone.spans:
            linalg.copy(shaping.latent[span[0] : span[1]], coefficients[span[0] :])
