"""Moves of a two-piece model's skewness together with its plane.

Let w be the mass below the mode, and P and N the sums of |r|^p above and below the plane, with
p = 1 on a Laplace base and p = 2 on a normal one. With the scale integrated out, the posterior of
β and logit w is proportional to

    π(β) w^(m+left) (1-w)^(m+right) √(1 + bend·w(1-w)) / (w^p P + (1-w)^p N)^(m/p),

where m = n + power - 1. The plane is near the w-quantile, so this is a narrow, curved ridge.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, kernel
from bqr_models.kernels.linalg import add_multiple
from bqr_models.kernels.prior import PriorState
from bqr_models.kernels.random import Stream, exponential, uniform

_LAST_KNOT = 10.0
#: The values of logit w at which a ridge is traced.
KNOTS = np.linspace(-_LAST_KNOT, _LAST_KNOT, 257)
_WINDOW = 12.0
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


class Plane(NamedTuple):
    """One chain's plane. Where p = 2, each row's term of P or N is multiplied by its weight."""

    coefficients: Floats
    residual: Floats
    weights: Floats


class Ridges(NamedTuple):
    """At each w, the best plane along a direction lies about `position` steps along it."""

    direction: Floats  # (ridge, coefficient)
    lift: Floats  # (ridge, row): what one step adds to each fitted value
    position: Floats  # (ridge, knot)
    mirrored: bool  # whether the last direction is the intercept's


def trace_ridges(
    columns: Floats, has_intercept: bool, tilt: Floats, positions: Callable[[Floats], Floats]
) -> Ridges:
    """Trace a ridge along `tilt` and one along the intercept. Poor ones cost only speed."""
    size = len(columns)
    direction = np.array([tilt] * (size > has_intercept) + [np.eye(size)[0]] * has_intercept)
    lift = direction @ columns
    return Ridges(direction, lift, np.array([positions(each) for each in lift]), has_intercept)


@kernel
def loss(p: int, plane: Plane, lift: Floats, step: float, log_odds: float) -> float:
    """Return w^p P + (1-w)^p N, for the plane raised by `step` times `lift`."""
    above = below = 0.0
    for i in range(len(lift)):
        moved = plane.residual[i] - step * lift[i]
        term = abs(moved) if p == 1 else plane.weights[i] * moved * moved
        above += term if moved > 0.0 else 0.0
        below += term if moved < 0.0 else 0.0
    odds = math.exp(log_odds)
    return (odds**p * above + below) / (1.0 + odds) ** p


@kernel
def log_density(skew: Skew, plane: Plane, lift: Floats, step: float, log_odds: float) -> float:
    """Return the log posterior without π(β), for the plane raised by `step` times `lift`."""
    rest = 1.0 / (1.0 + math.exp(log_odds))
    return (
        (skew.m + skew.left) * log_odds
        + (2.0 * skew.m + skew.left + skew.right) * math.log(rest)
        + 0.5 * math.log1p(skew.bend * (1.0 - rest) * rest)
        - skew.m / skew.p * math.log(loss(skew.p, plane, lift, step, log_odds))
    )


@kernel
def prior_cost(prior: PriorState, plane: Plane, direction: Floats, step: float) -> float:
    """Return how far log π(β) falls on this step."""
    total = 0.0
    for j in range(len(direction)):
        move = step * direction[j]
        total += move * (plane.coefficients[j] - prior.mean[j] + 0.5 * move) / prior.variance[j]
    return total


@kernel
def shift(plane: Plane, direction: Floats, lift: Floats, step: float) -> None:
    """Take the step."""
    add_multiple(step, direction, plane.coefficients, len(direction))
    add_multiple(-step, lift, plane.residual, len(lift))


@kernel
def move_skew(
    stream: Stream, skew: Skew, ridges: Ridges, prior: PriorState, plane: Plane, log_odds: float
) -> float:
    """Move the plane in place, and return the new logit w."""
    for ridge in range(len(ridges.lift)):
        log_odds = _slide(stream, skew, ridges, ridge, prior, plane, log_odds)
    step = mirror_step(stream, ridges, plane, log_odds)
    if step != 0.0:
        direction, lift = ridges.direction[-1], ridges.lift[-1]
        height = log_density(skew, plane, lift, 0.0, log_odds) - exponential(stream)
        cost = prior_cost(prior, plane, direction, step)
        if log_density(skew, plane, lift, step, -log_odds) - cost > height:
            shift(plane, direction, lift, step)
            return -log_odds
    return log_odds


@kernel
def _position(positions: Floats, log_odds: float) -> float:
    place = min(max(0.5 + 0.5 * log_odds / _LAST_KNOT, 0.0), 1.0) * (len(positions) - 1)
    knot = min(int(place), len(positions) - 2)
    return positions[knot] + (place - knot) * (positions[knot + 1] - positions[knot])


@kernel
def _slide(
    stream: Stream,
    skew: Skew,
    ridges: Ridges,
    ridge: int,
    prior: PriorState,
    plane: Plane,
    log_odds: float,
) -> float:
    """Slice-sample logit w (Neal 2003) while the plane follows a ridge, which keeps volumes."""
    direction, lift, positions = ridges.direction[ridge], ridges.lift[ridge], ridges.position[ridge]
    origin = _position(positions, log_odds)
    height = log_density(skew, plane, lift, 0.0, log_odds) - exponential(stream)
    lower = log_odds - _WINDOW * uniform(stream)
    lower, upper = max(lower, -_MOST_LOG_ODDS), min(lower + _WINDOW, _MOST_LOG_ODDS)
    while upper - lower > 1e-12:
        candidate = lower + (upper - lower) * uniform(stream)
        step = _position(positions, candidate) - origin
        cost = prior_cost(prior, plane, direction, step)
        if log_density(skew, plane, lift, step, candidate) - cost > height:
            shift(plane, direction, lift, step)
            return candidate
        lower, upper = (candidate, upper) if candidate < log_odds else (lower, candidate)
    return log_odds


@kernel
def mirror_step(stream: Stream, ridges: Ridges, plane: Plane, log_odds: float) -> float:
    """Return the step that mirrors the intercept in the residuals' range, or 0 if none is due.

    Errors with a sharp edge on both sides give a mode at each, and no ridge joins the two. This
    step, with 1 - w for w, is its own inverse and goes from one to the other. It is tried half
    the time, or a chain could alternate, and every second sweep would see only one mode.
    """
    if not ridges.mirrored or abs(log_odds) < _MIRROR_FROM or uniform(stream) < 0.5:
        return 0.0
    lowest = highest = plane.residual[0]
    for residual in plane.residual:
        lowest, highest = min(lowest, residual), max(highest, residual)
    return lowest + highest
