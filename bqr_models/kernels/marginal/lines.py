"""Slice sampling (Neal 2003) of each of a likelihood's own parameters, log σ first.

A parameter moves along a line that carries whatever warm-up found to depend on it. A chain that was
still drifting learns a false line or width, with which it cannot move. So log σ also moves alone,
in a bracket that warm-up cannot narrow, and at times every parameter does, in one that steps out.
"""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, kernel
from bqr_models.kernels.moves import slicing
from bqr_models.kernels.moves.adaptation import FIRST_WINDOW, closed_window
from bqr_models.kernels.numerics.linalg import add_multiple, clear, copy, fitted_values
from bqr_models.kernels.plumbing.prior import refresh_variances, sigma_prior
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.row_loss import RowLoss, loss_at
from bqr_models.kernels.plumbing.state import State
from bqr_models.kernels.random import uniform

_LEAST_CORRELATION = 0.25
_BRACKET = 8.0  # in the parameter's sds
_MOST_NARROWING = 0.2  # one window leaves at least this share of a bracket
_FIRST_LINE = 128  # sweeps of the warm-up, before which there are no lines
_SHARE_STEPPING = 0.0625  # of the later sweeps


@by_reference
class Lines(NamedTuple):
    """For each parameter, a direction among the coefficients and the earlier parameters."""

    current: Floats  # a view of the draw: the coefficients, then the parameters
    fixed_sigma: float
    least_spread: float  # about that of log σ, were all else known
    direction: Floats
    spread: Floats  # of each parameter
    sums: Floats  # over the window: of each entry times each parameter, itself, and its square
    step: Floats
    effect: Floats  # of that step on each fitted value
    location: Floats  # at the point being tried
    parameters: Floats  # likewise


def new_lines(current: Floats, free: int, weights: Floats, fixed_sigma: float) -> Lines:
    """Allocate one chain's lines, for `free` parameters."""
    return Lines(
        current=current,
        fixed_sigma=fixed_sigma,
        least_spread=weights.sum() ** -0.5,
        direction=np.zeros((free, len(current))),
        spread=np.ones(free),
        sums=np.zeros((free + 2, len(current))),
        step=np.empty_like(current),
        effect=np.empty(len(weights)),
        location=np.empty(len(weights)),
        parameters=np.empty(free),
    )


@kernel
def sigma_at(lines: Lines, parameters: Floats) -> float:
    """Return σ."""
    return lines.fixed_sigma if lines.fixed_sigma else math.exp(parameters[0])


@kernel
def move_parameters(state: State, lines: Lines, loss: RowLoss, tuned: int) -> None:
    """Move each parameter, after so many `tuned` sweeps. `loss.location` is kept current."""
    held = np.nan  # the log density, once it is known
    for index in range(len(loss.parameters)):
        stepping = tuned < _FIRST_LINE or uniform(state.stream) < _SHARE_STEPPING
        alone = stepping or (index == 0 and not lines.fixed_sigma)
        if alone:
            _aim(state, lines, loss, index, False)
            spread = max(lines.spread[index], lines.least_spread)
            held = _move(state, lines, loss, index, held, spread, stepping)
        if not alone or lines.direction[index].any():
            _aim(state, lines, loss, index, True)
            held = _move(state, lines, loss, index, held, lines.spread[index], False)


@kernel
def _aim(state: State, lines: Lines, loss: RowLoss, index: int, along_line: bool) -> None:
    """Set the step that goes with a unit change in the parameter, and its effect."""
    prior, size, step = state.prior, len(state.coefficients), lines.step
    for j in range(len(step)):
        step[j] = lines.direction[index, j] if along_line else 0.0
    for j in range(size):
        # A slope that its prior holds tight would block the move.
        variance = prior.variance[j]
        if j >= size - len(prior.relative):
            variance = prior.relative[j - size]
        if variance <= (2.0 * lines.direction[index, j] * lines.spread[index]) ** 2:
            step[j] = 0.0
    fitted_values(loss.columns, step[:size], lines.effect)


@kernel
def _move(
    state: State,
    lines: Lines,
    loss: RowLoss,
    index: int,
    held: float,
    spread: float,
    stepping: bool,
) -> float:
    """Move from where the log density is `held`, or NaN if that is unknown. Return the new one."""
    stream, origin, given = state.stream, loss.parameters[index], (state, lines, loss, index)
    if math.isnan(held):
        held = _log_density(origin, *given)
    trial = slicing.first_trial(stream, origin, held, _BRACKET * spread)
    if stepping:
        lower, upper, (below, above) = trial.lower, trial.upper, slicing.step_limits(stream)
        while below:
            lower, below = slicing.step_out(trial, lower, below, _log_density(lower, *given))
        while above:
            upper, above = slicing.step_out(trial, upper, above, _log_density(upper, *given))
        trial = slicing.trial_between(stream, trial, lower, upper)
    while True:
        reached = _log_density(trial.point, *given)
        if not slicing.fails(trial, reached):
            break
        trial = slicing.next_trial(stream, trial)
    add_multiple(trial.point - origin, lines.step, state.coefficients, len(state.coefficients))
    copy(lines.location, loss.location)
    copy(lines.parameters, loss.parameters)
    return reached


@kernel
def _log_density(point: float, state: State, lines: Lines, loss: RowLoss, index: int) -> float:
    """Evaluate the posterior at a point of the line, leaving that point in `lines`."""
    prior, coefficients = state.prior, state.coefficients
    size, distance = len(coefficients), point - loss.parameters[index]
    for i in range(len(lines.effect)):
        lines.location[i] = loss.location[i] + distance * lines.effect[i]
    for m in range(len(lines.parameters)):
        lines.parameters[m] = loss.parameters[m] + distance * lines.step[size + m]
    lines.parameters[index] = point
    sigma = sigma_at(lines, lines.parameters)
    refresh_variances(prior, sigma)
    total = -loss_at(loss, lines.location, lines.parameters)
    for j in range(size):
        if prior.variance[j] > 0.0:
            moved = coefficients[j] + distance * lines.step[j]
            total -= 0.5 * (moved - prior.mean[j]) ** 2 / prior.variance[j]
    if lines.fixed_sigma:
        return total
    return total - sigma_prior(prior, coefficients)[0] * math.log(sigma) - prior.sigma_rate / sigma


@kernel
def learn(lines: Lines, sweeps: int) -> None:
    """Regress the coefficients and the earlier parameters on each parameter."""
    free, size = len(lines.spread), len(lines.current) - len(lines.spread)
    products, totals, squares = lines.sums[:free], lines.sums[free], lines.sums[free + 1]
    for j, value in enumerate(lines.current):
        totals[j] += value
        squares[j] += value**2
        for m in range(free):
            products[m, j] += value * lines.current[size + m]
    count = closed_window(sweeps, FIRST_WINDOW)
    if not count:
        return
    for m in range(free):
        mean = totals[size + m] / count
        variance = max(squares[size + m] / count - mean**2, 1e-12)
        lines.spread[m] = max(math.sqrt(variance), _MOST_NARROWING * lines.spread[m])
        for j in range(size + m if sweeps >= _FIRST_LINE else 0):
            covariance = (products[m, j] - mean * totals[j]) / count
            own = squares[j] / count - (totals[j] / count) ** 2
            strong = covariance**2 > _LEAST_CORRELATION**2 * own * variance
            lines.direction[m, j] = covariance / variance if strong else 0.0
    clear(lines.sums)
