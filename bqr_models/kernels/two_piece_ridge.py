"""Moves of an unknown asymmetric Laplace level γ together with the plane.

With the mixing variables and σ integrated out, the posterior of β and logit γ is proportional to
π(β) γ^(m+left) (1-γ)^(m+right) √(1 + bend·γ(1-γ)) / (Σρ)^m, where m = n + power - 1. The plane is
near the γ-quantile, so this is a narrow, curved ridge.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from bqr_models.kernels.approximation import Approximation
from bqr_models.kernels.chain import Rows
from bqr_models.kernels.compiling import Floats, kernel
from bqr_models.kernels.linalg import add_multiple
from bqr_models.kernels.prior import PriorState
from bqr_models.kernels.random import Stream, exponential, uniform

_KNOTS = 257
_LAST_KNOT = 10.0
_WINDOW = 12.0
# Beyond these log odds, 1 - γ has hardly any digits left.
_MOST_LOG_ODDS = 30.0


class Powers(NamedTuple):
    """The exponents of γ, 1 - γ and 1/Σρ in the posterior of logit γ, and the prior's bend."""

    level: float
    rest: float
    loss: float
    bend: float


class Ridges(NamedTuple):
    """At each level, the best plane along a direction lies about `position` steps along it."""

    direction: Floats  # (ridge, coefficient)
    lift: Floats  # (ridge, row): what one step adds to each fitted value
    position: Floats  # (ridge, knot), at evenly spaced log odds


def trace_ridges(rows: Rows, pilot: Approximation, has_intercept: bool) -> Ridges:
    """Trace the ridges from the fit at one level. Poor ones cost speed, never correctness."""
    size = len(rows.columns)
    # The loss's slope in γ is Σr, so the coefficients follow γ along their covariance times X'1.
    tilted = [pilot.factor @ (pilot.factor.T @ rows.columns.sum(axis=1))]
    direction = np.array(tilted + [np.eye(size)[0]] * (has_intercept and size > 1))
    lift, residual = direction @ rows.columns, rows.response - pilot.centre @ rows.columns
    return Ridges(direction, lift, np.array([_positions(residual, z) for z in lift]))


def _knots() -> Floats:
    return np.linspace(-_LAST_KNOT, _LAST_KNOT, _KNOTS)


def _positions(residual: Floats, lift: Floats) -> Floats:
    """Minimise Σρ(residual - t·lift) at each knot: a weighted quantile, interpolated."""
    moved = np.abs(lift) > 1e-9 * np.abs(residual).mean()
    if not moved.any():
        return np.zeros(_KNOTS)
    crossings, lift, levels = residual[moved] / lift[moved], lift[moved], expit(_knots())
    order = np.argsort(crossings)
    weights = np.abs(lift[order])
    wanted = levels * lift[lift > 0].sum() - (1 - levels) * lift[lift < 0].sum()
    return np.interp(wanted, np.cumsum(weights) - weights / 2, crossings[order])


def best_log_odds(rows: Rows, pilot: Approximation, ridges: Ridges, powers: Powers) -> float:
    """Return the log odds at the top of the last ridge, among levels with rows on both sides."""
    residual = rows.response - pilot.centre @ rows.columns
    usable = np.abs(_knots()) <= max(math.log(len(residual) / (2 * len(rows.columns))), 0.0)
    heights = [
        _log_density(powers, residual, ridges.lift[-1], step, log_odds)
        for step, log_odds in zip(ridges.position[-1, usable], _knots()[usable], strict=True)
    ]
    return float(_knots()[usable][np.argmax(heights)])


@kernel
def _log_density(
    powers: Powers, residual: Floats, lift: Floats, step: float, log_odds: float
) -> float:
    above = below = 0.0
    for i in range(len(residual)):
        moved = residual[i] - step * lift[i]
        above += moved if moved > 0.0 else 0.0
        below -= moved if moved < 0.0 else 0.0
    odds = math.exp(log_odds)
    level, rest = odds / (1.0 + odds), 1.0 / (1.0 + odds)
    return (
        powers.level * log_odds
        + (powers.level + powers.rest) * math.log(rest)
        + 0.5 * math.log1p(powers.bend * level * rest)
        - powers.loss * math.log(level * above + rest * below)
    )


@kernel
def _position(positions: Floats, log_odds: float) -> float:
    place = min(max(0.5 + 0.5 * log_odds / _LAST_KNOT, 0.0), 1.0) * (_KNOTS - 1)
    knot = min(int(place), _KNOTS - 2)
    return positions[knot] + (place - knot) * (positions[knot + 1] - positions[knot])


@kernel
def slide(
    stream: Stream,
    powers: Powers,
    ridges: Ridges,
    ridge: int,
    prior: PriorState,
    coefficients: Floats,
    residual: Floats,
    log_odds: float,
) -> float:
    """Slice-sample logit γ (Neal 2003) while the plane follows a ridge, which keeps volumes."""
    direction, lift, positions = ridges.direction[ridge], ridges.lift[ridge], ridges.position[ridge]
    slope = curvature = 0.0
    for j in range(len(coefficients)):
        slope += direction[j] * (coefficients[j] - prior.mean[j]) / prior.variance[j]
        curvature += direction[j] ** 2 / prior.variance[j]
    origin = _position(positions, log_odds)
    height = _log_density(powers, residual, lift, 0.0, log_odds) - exponential(stream)
    lower = log_odds - _WINDOW * uniform(stream)
    lower, upper = max(lower, -_MOST_LOG_ODDS), min(lower + _WINDOW, _MOST_LOG_ODDS)
    while upper - lower > 1e-12:
        candidate = lower + (upper - lower) * uniform(stream)
        step = _position(positions, candidate) - origin
        penalty = step * (slope + 0.5 * step * curvature)
        if _log_density(powers, residual, lift, step, candidate) - penalty > height:
            add_multiple(step, direction, coefficients, len(coefficients))
            add_multiple(-step, lift, residual, len(residual))
            return candidate
        lower, upper = (candidate, upper) if candidate < log_odds else (lower, candidate)
    return log_odds


@kernel
def reflect(
    stream: Stream,
    powers: Powers,
    prior: PriorState,
    ones: Floats,
    coefficients: Floats,
    residual: Floats,
    log_odds: float,
) -> float:
    """Propose 1 - γ, with the intercept mirrored in the middle of the residuals' range.

    Errors with a sharp edge on both sides give a mode at each, and no ridge joins the two.
    """
    lowest = highest = residual[0]
    for i in range(len(residual)):
        lowest, highest = min(lowest, residual[i]), max(highest, residual[i])
    step = lowest + highest
    gain = (
        _log_density(powers, residual, ones, step, -log_odds)
        - _log_density(powers, residual, ones, 0.0, log_odds)
        - step * (coefficients[0] - prior.mean[0] + 0.5 * step) / prior.variance[0]
    )
    if gain > -exponential(stream):
        coefficients[0] += step
        add_multiple(-step, ones, residual, len(residual))
        return -log_odds
    return log_odds
