"""The joint model's loss and gradient, in one vector of parameters.

Row i has the median xᵢ'β and the scales sₖ = σₖ(1 + xᵢ'vₖ). The logarithms of the σₖ, and each
column's wₖ, are sums of steps from the median's knot. Then vₖ = wₖ g(aₖ)/aₖ, where aₖ is the
greatest -xᵢ'wₖ. g is the identity up to `FREE_REACH`, and then bends toward `MOST_REACH`, which
keeps every fitted row's sₖ positive.
"""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Integers, kernel
from bqr_models.kernels.joint import passes, shaping, shear
from bqr_models.kernels.joint.passes import MEDIAN, PLANES, Design
from bqr_models.kernels.joint.shaping import Shaping
from bqr_models.kernels.joint.shear import Shear
from bqr_models.kernels.joint.spline import BENDS, COUNT, MIDDLE
from bqr_models.kernels.numerics import linalg
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.row_loss import RowLoss, row_loss
from bqr_models.kernels.plumbing.rows import Rows
from bqr_models.kernels.shaped.cone import Cone

#: The greatest of the aₖ has kinks, so it should have no effect where it is not needed. And a row
#: with almost no spread would pin the median to itself.
FREE_REACH, MOST_REACH = 0.7, 0.95
STEPS = COUNT - 1
#: Where each part of the shape begins, counted from the end of β. log σ is first. The columns'
#: steps follow the spreads.
SCALE_STEPS, LOG_TAILS, SPREADS = 1, 1 + STEPS, 3 + STEPS


@by_reference
class JointLoss(NamedTuple):
    """One chain's likelihood, with what it found at the last point."""

    rows: RowLoss  # whose table has each row's sₖ only after `set_scales`
    design: Design
    order: Integers  # the column of each spread. The first `varying` of them have steps.
    varying: int
    point: Floats  # the last
    scales: Floats  # σₖ
    raw: Floats  # wₖ, as (knot, column), and then a row of zeros
    reach: Floats  # aₖ
    shrinkage: Floats  # g(aₖ)/aₖ
    shrinkage_slope: Floats  # its derivative
    extremes: Floats  # the x that gives each aₖ
    planes: Floats  # the coefficients of each sₖ, and then β
    in_planes: Floats  # the gradient in those
    in_raw: Floats  # in each wₖ
    in_log_scales: Floats
    batch: Floats
    shear: Shear
    shaping: Shaping | None  # if there are inequalities, β and the wₖ of a point are latent


def new_loss(
    rows: Rows,
    sides: Floats,
    order: Integers,
    varying: int,
    record: Floats,
    indexed: bool,
    cone: Cone | None = None,
    design: Design | None = None,
    half_widths: Floats | None = None,
) -> JointLoss:
    """Allocate one chain's loss. It keeps each aₖ, and then each shrinkage, in `record`.

    Chains can share the `design` of their rows. A row with a half width lies within that of its
    response.
    """
    size, table = len(rows.columns), passes.new_table(rows, sides, half_widths)
    parameters = size + SPREADS + len(order) + STEPS * varying
    return JointLoss(
        rows=row_loss(passes.spline_loss, np.ones(2), table, [], rows.columns, indexed),
        design=design or passes.design_of(rows.columns),
        order=order,
        varying=varying,
        point=np.full(parameters, np.nan),
        scales=np.ones(COUNT),
        raw=np.zeros((PLANES, size)),
        reach=record[:COUNT],
        shrinkage=record[COUNT:],
        shrinkage_slope=np.zeros(COUNT),
        extremes=np.zeros((PLANES, size)),
        planes=np.zeros((PLANES, size)),
        in_planes=np.zeros((PLANES, size)),
        in_raw=np.zeros((COUNT, size)),
        in_log_scales=np.zeros(COUNT),
        batch=passes.new_batch(),
        shear=shear.new_shear(size, parameters),
        shaping=shaping.new_shaping(cone),
    )


@kernel
def is_same(point: Floats, other: Floats) -> bool:
    """Whether two points are equal in every entry."""
    differences = 0
    for j in range(len(point)):
        differences += point[j] != other[j]
    return not differences


@kernel
def set_planes(loss: JointLoss, point: Floats) -> None:
    """Find the ξ, and the coefficients of the median and of each sₖ."""
    if is_same(point, loss.point):
        return
    linalg.copy(point, loss.point)
    size = len(loss.rows.columns)
    shape = point[size:]
    steps = shape[SPREADS + len(loss.order) :]
    for side in range(2):
        loss.rows.parameters[side] = math.exp(shape[LOG_TAILS + side])
    for k in range(COUNT):
        loss.scales[k] = math.exp(shape[0] + linalg.dot(BENDS[k], shape[SCALE_STEPS:], STEPS))
    for at, j in enumerate(loss.order):
        loss.raw[MIDDLE, j] = above = below = shape[SPREADS + at]
        for k in range(MIDDLE):
            if at < loss.varying:
                above += steps[at * STEPS + MIDDLE + k]
                below -= steps[at * STEPS + MIDDLE - k - 1]
            loss.raw[MIDDLE + k + 1, j], loss.raw[MIDDLE - k - 1, j] = above, below
    shaping.bound(loss.shaping, point, loss.scales, loss.raw)
    shaping.write_median(loss.shaping, point, loss.planes[MEDIAN])
    passes.find_extremes(loss.design, loss.raw, loss.batch, loss.extremes)
    for k in range(COUNT):
        loss.reach[k] = -linalg.dot(loss.extremes[k], loss.raw[k], size)
        loss.shrinkage[k], loss.shrinkage_slope[k] = _shrinkage(loss.reach[k])
        for j in range(size):
            loss.planes[k, j] = loss.scales[k] * loss.shrinkage[k] * loss.raw[k, j]
        loss.planes[k, 0] += loss.scales[k]


@kernel
def set_scales(loss: JointLoss, point: Floats) -> None:
    """Fill in each row's sₖ, for the moves that change only the rows' locations."""
    set_planes(loss, point)
    passes.write_planes(loss.design.columns, 0, loss.planes, loss.rows.table[passes.SCALES :])


@kernel
def _shrinkage(reach: float) -> tuple[float, float]:
    if reach <= FREE_REACH:
        return 1.0, 0.0
    bend = 1.0 / math.sqrt(1.0 + ((reach - FREE_REACH) / (MOST_REACH - FREE_REACH)) ** 2)
    shrinkage = (FREE_REACH + (reach - FREE_REACH) * bend) / reach
    return shrinkage, (bend**3 - shrinkage) / reach


@kernel
def evaluate(loss: JointLoss, point: Floats, gradient: Floats) -> float:
    """Return the loss, and write the gradient unless that is empty."""
    size, median, is_sheared = (
        len(loss.rows.columns),
        loss.planes[MEDIAN],
        loss.shear.scalars.is_applied,
    )
    set_planes(loss, point)
    if is_sheared:
        shear.write_gap(loss.shear, point, loss.planes)
        for j in range(size):
            loss.point[j] = median[j] = point[j] - loss.shear.gap[j]
    in_planes, in_tails = (
        loss.in_planes[: PLANES if len(gradient) else 0],
        gradient[size + LOG_TAILS :],
    )
    value = passes.total_loss(
        loss.rows, loss.design.columns, loss.planes, loss.batch, in_planes, in_tails
    )
    if is_sheared:
        value += shear.add_prior(loss.shear, median, loss.in_planes)
    if len(gradient):
        _pull_back(loss, gradient)
        if is_sheared:
            shear.add_linear_part(loss.shear, gradient)
    return value


@kernel
def switch_coordinates(loss: JointLoss, point: Floats, sheared: bool) -> None:
    """Take a point into the sheared coordinates or out, for `evaluate` to read likewise."""
    set_planes(loss, point)
    shear.write_gap(loss.shear, point, loss.planes)
    linalg.add_multiple(1.0 if sheared else -1.0, loss.shear.gap, point, len(loss.shear.gap))
    loss.shear.scalars.is_applied = sheared


@kernel
def _pull_back(loss: JointLoss, gradient: Floats) -> None:
    """Complete the gradient, from that in the planes. It already has that in each log ξ."""
    size = len(loss.rows.columns)
    shape = gradient[size:]
    steps = shape[SPREADS + len(loss.order) :]
    linalg.copy(loss.in_planes[MEDIAN], gradient)
    for k in range(COUNT):
        scale, shrinkage, in_plane = loss.scales[k], loss.shrinkage[k], loss.in_planes[k]
        along = linalg.dot(in_plane, loss.raw[k], size)
        loss.in_log_scales[k] = scale * (in_plane[0] + shrinkage * along)
        through_reach = along * loss.shrinkage_slope[k]
        for j in range(size):
            loss.in_raw[k, j] = scale * (
                shrinkage * in_plane[j] - through_reach * loss.extremes[k, j]
            )
    shaping.pull_back(loss.shaping, loss.scales, gradient, loss.in_raw, loss.in_log_scales)
    linalg.clear(shape[:LOG_TAILS])
    for k in range(COUNT):
        shape[0] += loss.in_log_scales[k]
        linalg.add_multiple(loss.in_log_scales[k], BENDS[k], shape[SCALE_STEPS:], STEPS)
    for at, j in enumerate(loss.order):
        above = below = 0.0
        for k in range(MIDDLE):  # from the ends inward, since a step moves every knot beyond it
            above, below = above + loss.in_raw[STEPS - k, j], below + loss.in_raw[k, j]
            if at < loss.varying:
                steps[(at + 1) * STEPS - k - 1], steps[at * STEPS + k] = above, -below
        shape[SPREADS + at] = below + loss.in_raw[MIDDLE, j] + above
