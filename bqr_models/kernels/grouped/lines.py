"""The coefficients, moved along one line at a time with the groups' effects following.

Where many rows lie near the fit, the density along a line is almost normal. A Newton step from the
exact slope then gives an over-relaxed proposal (compare Adler 1981), which a Metropolis test
corrects. A line on which the warm-up rejects many, such as that of a rare level, is slice-sampled.
"""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Integers, kernel
from bqr_models.kernels.grouped.effects import Effects
from bqr_models.kernels.grouped.normal_fit import Directions
from bqr_models.kernels.grouped.pieces import Fit, Pieces, by_slot
from bqr_models.kernels.moves import slicing
from bqr_models.kernels.numerics.lanes import (
    WIDTH,
    load,
    positive_part,
    repeated,
    store,
    total,
    where,
)
from bqr_models.kernels.numerics.linalg import add_multiple
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.state import State
from bqr_models.kernels.random import Stream, exponential, normal

_RELAXATION = -0.5
_BRACKET = 12.0  # in the approximation's sds
# A line is slice-sampled once its rejections pass this share of its proposals, and a few more.
_MOST_REJECTED, _FORGIVEN = 0.15, 8.0


@by_reference
class Lines(NamedTuple):
    """The `Directions` as kernels read them, which all chains share."""

    coefficients: Floats
    effects: Floats
    excess: Floats  # (line, slot)
    totals: Floats  # of each line's excesses
    spans: Integers  # of the slots that each line changes
    curvature: Floats


def lines_of(directions: Directions, pieces: Pieces, weights: Floats) -> Lines:
    """Arrange the directions by slot."""
    excess = by_slot(pieces, directions.fitted * weights)
    changed = excess.reshape(len(excess), -1, WIDTH).any(axis=2)
    ends = changed.argmax(axis=1), changed.shape[1] - changed[:, ::-1].argmax(axis=1)
    spans = WIDTH * np.column_stack(ends) * changed.any(axis=1)[:, None]
    moved = directions.coefficients, directions.effects, excess
    return Lines(*moved, excess.sum(axis=1), spans, directions.curvature)


class _Line(NamedTuple):
    """The density along one line, about the present point."""

    excess: Floats
    change: Floats  # in the excesses, for a step of one
    linear: float  # the log density's slope, but for the rows whose excess is positive
    prior_precision: float
    precision: float  # roughly, with the rows'
    sigma: float


@kernel
def move_coefficients(
    state: State,
    lines: Lines,
    fit: Fit,
    effects: Effects,
    sigma: float,
    credit: Floats,
    tuning: bool,
) -> None:
    """Move along every line. One whose `credit` has run out is slice-sampled."""
    for j in range(len(credit)):
        line = _line(state, lines, fit, effects, sigma, j)
        if credit[j] < -_FORGIVEN:
            step = _slice_step(state.stream, line)
        else:
            step = _newton_step(state.stream, line)
            if tuning:
                credit[j] += _MOST_REJECTED - (step == 0.0)
        add_multiple(step, lines.coefficients[j], state.coefficients, len(state.coefficients))
        add_multiple(step, lines.effects[j], effects.values, len(effects.values))
        steps = repeated(step)
        for at in range(0, len(line.excess), WIDTH):
            store(line.excess, at, load(line.excess, at) + steps * load(line.change, at))


@kernel
def _line(state: State, lines: Lines, fit: Fit, effects: Effects, sigma: float, j: int) -> _Line:
    prior, following = state.prior, lines.effects[j]
    precision, slope = 0.0, fit.level * lines.totals[j] / sigma
    for a, multiple in enumerate(lines.coefficients[j]):
        precision += multiple**2 / prior.variance[a]
        slope -= multiple * (state.coefficients[a] - prior.mean[a]) / prior.variance[a]
    for g in range(len(following)):
        weighted = following[g] * effects.precision[g]
        precision += weighted * following[g]
        slope -= weighted * effects.values[g]
    first, last = lines.spans[j, 0], lines.spans[j, 1]
    excess, change = fit.excess[first:last], lines.excess[j][first:last]
    return _Line(excess, change, slope, precision, precision + lines.curvature[j], sigma)


@kernel
def _at(line: _Line, step: float) -> tuple[float, float]:
    """Return the log density and its slope, a `step` along the line."""
    steps = repeated(step)
    losses = slopes = repeated(0.0)
    for at in range(0, len(line.excess), WIDTH):
        change = load(line.change, at)
        moved = load(line.excess, at) + steps * change
        losses, slopes = losses + positive_part(moved), slopes + where(moved > 0.0, change, 0.0)
    pull = line.prior_precision * step
    density = step * (line.linear - 0.5 * pull) - total(losses) / line.sigma
    return density, line.linear - pull - total(slopes) / line.sigma


@kernel
def _newton_step(stream: Stream, line: _Line) -> float:
    """Return an accepted step, or zero."""
    drift = (1.0 - _RELAXATION) / line.precision
    sd = math.sqrt((1.0 - _RELAXATION**2) / line.precision)
    (here, slope), forth = _at(line, 0.0), normal(stream)
    step = drift * slope + sd * forth
    there, slope = _at(line, step)
    back = (step + drift * slope) / sd
    return step if there - here + 0.5 * (forth**2 - back**2) > -exponential(stream) else 0.0


@kernel
def _slice_step(stream: Stream, line: _Line) -> float:
    width = _BRACKET / math.sqrt(line.precision)
    trial = slicing.first_trial(stream, 0.0, _at(line, 0.0)[0], width)
    while slicing.fails(trial, _at(line, trial.point)[0]):
        trial = slicing.next_trial(stream, trial)
    return trial.point
