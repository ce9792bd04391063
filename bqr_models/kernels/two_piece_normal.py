"""The sweep for a two-piece normal likelihood, and for Student's t as a gamma mixture of those.

As the mass w on one side nears zero, the rows wall the plane in. NUTS diverges at that wall, and
slice sampling does not mind it. A sweep moves w and the plane together, then draws the total scale,
the plane along each of a set of orthogonal axes, and the rows' weights.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from bqr_models.kernels.chain import Chain, Starter
from bqr_models.kernels.compiling import Floats, kernel
from bqr_models.kernels.linalg import copy, residuals
from bqr_models.kernels.prior import PriorState
from bqr_models.kernels.random import Stream, exponential, gamma, new_stream, uniform
from bqr_models.kernels.rows import Rows
from bqr_models.kernels.two_piece_moves import (
    KNOTS,
    Plane,
    Ridges,
    Skew,
    loss,
    move_skew,
    prior_cost,
    shift,
    trace_ridges,
)
from bqr_models.kernels.two_piece_student import draw_weights

_PILOT_STEPS = 30
_PILOT_MASS = (0.05, 0.95)
_NEWTON_STEPS = 3
_WINDOW = 10.0  # in conditional standard deviations


def normal_starter(
    rows: Rows, skew: Skew, has_intercept: bool, new_prior: Callable[[], PriorState], nu: float
) -> Starter:
    """Prepare chains. `nu` is infinite for the normal."""
    size, count = rows.columns.shape
    pilot, total, mass = _pilot(rows, nu)
    sides = np.where(pilot.residual < 0, mass, 1 - mass)
    tilt = _regress(rows, np.abs(pilot.residual) / sides, pilot.weights / sides**2)
    ridges = trace_ridges(rows.columns, has_intercept, tilt, functools.partial(_positions, pilot))
    basis, triangle = np.linalg.qr(rows.columns.T)
    axes, lifts = np.linalg.inv(triangle).T.copy(), basis.T.copy()

    def start(rng: np.random.Generator) -> Chain:
        spread = 2 * total * math.sqrt(mass * (1 - mass))
        coefficients = pilot.coefficients + spread * rng.standard_normal(size) @ axes
        plane = Plane(coefficients, np.empty(count), pilot.weights.copy())
        odds = np.array([math.log(mass / (1 - mass)) + 8 * rng.standard_normal() / count**0.5])
        arguments = new_stream(rng), rows, skew, nu, ridges, axes, lifts, new_prior(), plane, odds
        return Chain(functools.partial(_run, *arguments), watched=slice(size + 2))

    return start


def _regress(rows: Rows, target: Floats, weights: Floats) -> Floats:
    weighted = rows.columns * weights
    return np.linalg.lstsq(weighted @ rows.columns.T, weighted @ target)[0]


def _pilot(rows: Rows, nu: float) -> tuple[Plane, float, float]:
    """Climb the likelihood a little way, and return the plane, the total scale and w."""
    weights = sides = np.ones_like(rows.response)
    for _ in range(_PILOT_STEPS):
        coefficients = _regress(rows, rows.response, weights / sides**2)
        residual = rows.response - coefficients @ rows.columns
        left, right = np.cbrt([weights @ np.maximum(sign * residual, 0) ** 2 for sign in (-1, 1)])
        mass = float(np.clip(left / (left + right), *_PILOT_MASS))
        sides = np.where(residual < 0, mass, 1 - mass)
        total = math.sqrt(np.mean(weights * (residual / sides) ** 2))
        weights = (1 + 1 / nu) / (1 + (residual / (total * sides)) ** 2 / nu)
    return Plane(coefficients, residual, weights), total, mass


def _positions(pilot: Plane, lift: Floats) -> Floats:
    """Minimise the loss along `lift` at each knot, by Newton steps outwards from the middle."""
    positions, middle = np.zeros_like(KNOTS), len(KNOTS) // 2
    if not lift.any():
        return positions
    pull, stiffness = pilot.weights * lift * pilot.residual, pilot.weights * lift**2
    for knots in (range(middle, len(KNOTS)), range(middle, -1, -1)):
        step = positions[middle]
        for knot in knots:
            for _ in range(_NEWTON_STEPS):
                factors = np.where(pilot.residual < step * lift, 1.0, math.exp(2 * KNOTS[knot]))
                positions[knot] = step = factors @ pull / (factors @ stiffness)
    return positions


@kernel
def _slice_axis(
    stream: Stream,
    prior: PriorState,
    plane: Plane,
    axis: Floats,
    lift: Floats,
    log_odds: float,
    variance: float,
    window: float,
) -> None:
    """Slice-sample the plane along one axis, under the likelihood exp(-loss / (2·variance))."""
    ceiling = loss(2, plane, lift, 0.0, log_odds) / (2.0 * variance) + exponential(stream)
    lower = -window * uniform(stream)
    upper = lower + window
    while upper - lower > 1e-14 * window:
        step = lower + (upper - lower) * uniform(stream)
        cost = prior_cost(prior, plane, axis, step)
        if loss(2, plane, lift, step, log_odds) / (2.0 * variance) + cost < ceiling:
            shift(plane, axis, lift, step)
            return
        lower, upper = (step, upper) if step < 0.0 else (lower, step)


@kernel
def _run(
    stream: Stream,
    rows: Rows,
    skew: Skew,
    nu: float,
    ridges: Ridges,
    axes: Floats,
    lifts: Floats,
    prior: PriorState,
    plane: Plane,
    log_odds: Floats,
    out: Floats,
    tuning: bool,
) -> None:
    size, count = lifts.shape
    for draw in range(len(out)):
        residuals(rows.columns, 0, rows.response, plane.coefficients, plane.residual)
        log_odds[0] = odds = move_skew(stream, skew, ridges, prior, plane, log_odds[0])
        mass, rest = 1.0 / (1.0 + math.exp(-odds)), 1.0 / (1.0 + math.exp(odds))
        variance = loss(2, plane, lifts[0], 0.0, odds) / (2.0 * gamma(stream, skew.m / 2.0))
        total = math.sqrt(variance) / (mass * rest)
        window = _WINDOW * total * math.sqrt(mass * rest + 1.0 / count)
        for j in range(size):
            _slice_axis(stream, prior, plane, axes[j], lifts[j], odds, variance, window)
        copy(plane.coefficients, out[draw])
        out[draw, size], out[draw, size + 1] = total, mass
        if nu < math.inf:
            log_odds[0] = draw_weights(stream, skew, nu, ridges, prior, plane, total, odds)
