"""Slice sampling (Neal 2003) of a two-piece model's skewness together with its coefficients.

Let w be the mass below the mode, and P and N the sums of |r|^p over the positive and the negative
residuals, with p = 1 on a Laplace base and p = 2 on a normal one. With the scale integrated out,
the posterior of β and logit w is proportional to

    π(β) w^(m+left) (1-w)^(m+right) √(1 + bend·w(1-w)) / (w^p P + (1-w)^p N)^(m/p),

where m = n + power - 1. The mode is near the w-quantile, so the mass lies along a narrow curve.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Scalars, inlined, kernel
from bqr_models.kernels.moves.slicing import fails, first_trial_within, next_trial
from bqr_models.kernels.numerics import elementary, linalg
from bqr_models.kernels.plumbing.layout import SCALAR
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.state import State
from bqr_models.kernels.random import Stream, exponential, uniform

#: The blocks of a draw that follow the coefficients.
BLOCKS = dict.fromkeys(["total_scale", "mass_below"], SCALAR)
_LAST_KNOT = 10.0
#: The values of logit w at which a path is traced.
KNOTS = np.linspace(-_LAST_KNOT, _LAST_KNOT, 257)
_BRACKET = 12.0
_MIRROR_FROM = 2.0
# Beyond these log odds, 1 - w has hardly any digits left.
_MOST_LOG_ODDS = 30.0


class Skew(NamedTuple):
    """The constants of that posterior."""

    p: int
    m: float
    left: float
    right: float
    bend: float


@by_reference
class Paths(NamedTuple):
    """At each w, the best coefficients along a direction lie about `position` steps along it."""

    direction: Floats  # (path, coefficient)
    effect: Floats  # (path, row): what one step adds to each fitted value
    position: Floats  # (path, knot)
    mirrored: bool  # whether the last direction is the intercept's


@by_reference
class Errors(NamedTuple):
    """One chain's errors. Where p = 2, each row's part of P or N is multiplied by its weight."""

    skew: Skew
    paths: Paths
    residual: Floats
    weights: Floats
    scalars: Scalars  # logit w
    recorded: Scalars  # a view of the draw's `BLOCKS`


def trace_paths(
    columns: Floats, has_intercept: bool, trend: Floats, positions: Callable[[Floats], Floats]
) -> Paths:
    """Trace a path along β's `trend` in w, and one along the intercept. Poor ones cost speed."""
    size = len(columns)
    directions = []
    if size > 1 or not has_intercept:
        directions.append(trend)
    if has_intercept:
        directions.append(np.eye(size)[0])
    direction = np.array(directions)
    effect = direction @ columns
    return Paths(direction, effect, np.array([positions(each) for each in effect]), has_intercept)


@kernel
def loss(p: int, errors: Errors, effect: Floats, step: float, log_odds: float) -> float:
    """Return w^p P + (1-w)^p N, once `step` times `effect` is added to the fitted values."""
    odds = math.exp(log_odds)
    return _weighted_loss(p, errors, effect, step, odds / (1.0 + odds), 1.0 / (1.0 + odds))


@kernel
def _weighted_loss(
    p: int, errors: Errors, effect: Floats, step: float, mass: float, rest: float
) -> float:
    total = 0.0
    if p == 1:
        for i in range(len(effect)):
            moved = errors.residual[i] - step * effect[i]
            total += moved * (mass if moved > 0.0 else -rest)
    else:
        for i in range(len(effect)):
            moved = errors.residual[i] - step * effect[i]
            total += errors.weights[i] * (moved * (mass if moved > 0.0 else rest)) ** 2
    return total


@kernel
def log_density(errors: Errors, effect: Floats, step: float, log_odds: float) -> float:
    """Return the log posterior without π(β), once `step` times `effect` is added to the fit."""
    skew, odds = errors.skew, math.exp(log_odds)
    mass, rest = odds / (1.0 + odds), 1.0 / (1.0 + odds)
    return (
        (skew.m + skew.left) * log_odds
        + (2.0 * skew.m + skew.left + skew.right) * math.log(rest)
        + (0.5 * math.log1p(skew.bend * mass * rest) if skew.bend else 0.0)
        - skew.m / skew.p * math.log(_weighted_loss(skew.p, errors, effect, step, mass, rest))
    )


@inlined
def prior_cost(state: State, direction: Floats, step: float) -> float:
    """Return how far log π(β) falls on this step."""
    prior, total = state.prior, 0.0
    for j in range(len(direction)):
        move = step * direction[j]
        total += move * (state.coefficients[j] - prior.mean[j] + 0.5 * move) / prior.variance[j]
    return total


@kernel
def take_step(state: State, errors: Errors, direction: Floats, effect: Floats, step: float) -> None:
    """Move the coefficients, and the residuals with them."""
    linalg.add_multiple(step, direction, state.coefficients, len(direction))
    linalg.add_multiple(-step, effect, errors.residual, len(effect))


@kernel
def move_skew(state: State, errors: Errors) -> float:
    """Move logit w and the coefficients, and return the first."""
    for path in range(len(errors.paths.effect)):
        _follow_path(state, errors, path)
    step, log_odds = mirror_step(state.stream, errors), errors.scalars.log_odds
    if step != 0.0:
        direction, effect = errors.paths.direction[-1], errors.paths.effect[-1]
        threshold = log_density(errors, effect, 0.0, log_odds) - exponential(state.stream)
        cost = prior_cost(state, direction, step)
        if log_density(errors, effect, step, -log_odds) - cost > threshold:
            take_step(state, errors, direction, effect, step)
            errors.scalars.log_odds = -log_odds
    return errors.scalars.log_odds


@kernel
def _follow_path(state: State, errors: Errors, path: int) -> None:
    """Slice-sample logit w while the coefficients follow a path: a shear, of Jacobian one."""
    paths, log_odds = errors.paths, errors.scalars.log_odds
    direction, effect, positions = paths.direction[path], paths.effect[path], paths.position[path]
    origin = elementary.interpolate(positions, _LAST_KNOT, log_odds)
    current = log_density(errors, effect, 0.0, log_odds)
    trial = first_trial_within(state.stream, log_odds, current, _BRACKET, _MOST_LOG_ODDS)
    while True:
        step = elementary.interpolate(positions, _LAST_KNOT, trial.point) - origin
        cost = prior_cost(state, direction, step)
        if not fails(trial, log_density(errors, effect, step, trial.point) - cost):
            break
        trial = next_trial(state.stream, trial)
    take_step(state, errors, direction, effect, step)
    errors.scalars.log_odds = trial.point


@kernel
def mirror_step(stream: Stream, errors: Errors) -> float:
    """Return the step that mirrors the intercept in the residuals' range, or 0 if none is due.

    Errors with a sharp edge on both sides give a mode at each, and no path joins the two. This
    step, with 1 - w for w, is its own inverse and goes from one to the other. It is tried half
    the time, or a chain could alternate, and every second sweep would see only one mode.
    """
    skewed = abs(errors.scalars.log_odds) >= _MIRROR_FROM
    if not (errors.paths.mirrored and skewed) or uniform(stream) < 0.5:
        return 0.0
    lowest = highest = errors.residual[0]
    for residual in errors.residual:
        lowest, highest = min(lowest, residual), max(highest, residual)
    return lowest + highest
