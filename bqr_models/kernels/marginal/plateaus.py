"""Crossing between the mode of Powell's loss and its plateaus.

A slope can push all the rows but those at one end of its column beyond the censoring limit, as that
of a dummy variable can. From there on the loss is flat and only the prior bounds the slope. Such a
plateau is low, but wide enough to hold much of the posterior, and local moves seldom cross it.

A line turns the fit about one end of a column. Warm-up finds the lines whose far ends are within
reach, and those are slice-sampled (Neal 2003) on a scale that is logarithmic away from zero.
"""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Integers, kernel
from bqr_models.kernels.moves.slicing import fails, first_trial, next_trial
from bqr_models.kernels.numerics.linalg import copy
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.row_loss import RowLoss, loss_at
from bqr_models.kernels.plumbing.rows import has_intercept
from bqr_models.kernels.plumbing.state import State
from bqr_models.kernels.random import categorical

_WITHIN_REACH = 20.0  # in log density
_FAR = 1e4  # in units of σ across the column
_BRACKET = 24.0
_TRIES = 8


@by_reference
class Plateaus(NamedTuple):
    """One chain's lines."""

    moved: Integers  # the coefficient that each moves
    pivots: Floats  # the value of its column at which the fitted value stays put
    ranges: Floats  # of its column
    reachable: Floats  # 1 or 0
    location: Floats


def new_plateaus(columns: Floats, slopes: int, wanted: bool) -> Plateaus:
    """List two lines for each slope whose column varies, or none."""
    size, count = columns.shape
    low, high = columns.min(axis=1), columns.max(axis=1)
    moved = np.flatnonzero((high > low) & (np.arange(size) >= size - slopes) & wanted)
    # Without an intercept to make up the difference, a line can only turn about zero.
    pivots = np.zeros(2 * len(moved))
    if size > slopes and has_intercept(columns):
        pivots = np.concatenate([low[moved], high[moved]])
    moved = np.tile(moved, 2)
    return Plateaus(moved, pivots, (high - low)[moved], np.zeros(len(moved)), np.empty(count))


@kernel
def probe(plateaus: Plateaus, loss: RowLoss, sigma: float, sweeps: int) -> None:
    """Judge the next line by its two far ends. `loss.location` must be current."""
    if not len(plateaus.moved):
        return
    line = sweeps % len(plateaus.moved)
    far = _FAR * sigma / plateaus.ranges[line]
    least = min(_loss_along(plateaus, loss, line, far), _loss_along(plateaus, loss, line, -far))
    plateaus.reachable[line] = least < _loss_along(plateaus, loss, line, 0.0) + _WITHIN_REACH


@kernel
def cross(state: State, plateaus: Plateaus, loss: RowLoss, sigma: float) -> None:
    """Move along reachable lines, chosen at random. `loss.location` must be current."""
    stream, prior, coefficients = state.stream, state.prior, state.coefficients
    for _ in range(_TRIES if plateaus.reachable.any() else 0):
        line = categorical(stream, plateaus.reachable)
        j, unit = plateaus.moved[line], sigma / plateaus.ranges[line]
        if not prior.variance[j] > 0.0:
            continue
        origin = math.asinh(coefficients[j] / unit)
        given = state, plateaus, loss, line, unit
        trial = first_trial(stream, origin, _log_density(origin, *given), _BRACKET)
        while fails(trial, _log_density(trial.point, *given)):
            trial = next_trial(stream, trial)
        slope = unit * math.sinh(trial.point)
        coefficients[0] -= plateaus.pivots[line] * (slope - coefficients[j])
        coefficients[j] = slope
        copy(plateaus.location, loss.location)


@kernel
def _log_density(
    point: float, state: State, plateaus: Plateaus, loss: RowLoss, line: int, unit: float
) -> float:
    prior, coefficients = state.prior, state.coefficients
    j, pivot, slope = plateaus.moved[line], plateaus.pivots[line], unit * math.sinh(point)
    change = slope - coefficients[j]
    total = math.log(math.cosh(point)) - 0.5 * (slope - prior.mean[j]) ** 2 / prior.variance[j]
    if pivot:
        total -= 0.5 * (coefficients[0] - pivot * change - prior.mean[0]) ** 2 / prior.variance[0]
    return total - _loss_along(plateaus, loss, line, change)


@kernel
def _loss_along(plateaus: Plateaus, loss: RowLoss, line: int, change: float) -> float:
    column, pivot = loss.columns[plateaus.moved[line]], plateaus.pivots[line]
    for i in range(len(column)):
        plateaus.location[i] = loss.location[i] + change * (column[i] - pivot)
    return loss_at(loss, plateaus.location, loss.parameters)
