"""The sweep for a two-piece normal likelihood, and for Student's t as a mixture (Geweke 1993).

As the mass w on one side nears zero, each row becomes a hard bound on the coefficients. NUTS
diverges there, and slice sampling (Neal 2003) does not. A sweep moves w with the coefficients, then
draws the total scale, the coefficients along each of a set of orthogonal axes, and the weights.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, kernel, named_scalars
from bqr_models.kernels.moves.slicing import fails, first_trial_within, next_trial
from bqr_models.kernels.numerics.linalg import copy, residuals
from bqr_models.kernels.plumbing.chain import Chain, Sampler
from bqr_models.kernels.plumbing.layout import Layout
from bqr_models.kernels.plumbing.prior import NewPrior
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.rows import Rows
from bqr_models.kernels.plumbing.state import State, new_state
from bqr_models.kernels.random import exponential, gamma
from bqr_models.kernels.two_piece import moves
from bqr_models.kernels.two_piece.exposed import expose_two_piece
from bqr_models.kernels.two_piece.moves import BLOCKS, KNOTS, Errors, Skew

_PILOT_STEPS = 30
_PILOT_MASS = (0.05, 0.95)
_NEWTON_STEPS = 3
_BRACKET = 10.0  # in conditional standard deviations


@by_reference
class _Sweep(NamedTuple):
    errors: Errors
    nu: float
    axes: Floats
    effects: Floats  # of each axis on the fitted values, which are orthonormal


def normal_sampler(
    rows: Rows, skew: Skew, has_intercept: bool, new_prior: NewPrior, nu: float
) -> Sampler:
    """Prepare chains. `nu` is infinite for the normal."""
    size, count = rows.columns.shape
    layout = Layout(coefficients=size, **BLOCKS, hyperparameters=new_prior().recorded)
    centre, weights, total, mass = _pilot(rows, nu)
    residual = rows.response - centre @ rows.columns
    sides = np.where(residual < 0, mass, 1 - mass)
    trend = _regress(rows, np.abs(residual) / sides, weights / sides**2)
    positions = functools.partial(_positions, residual, weights)
    paths = moves.trace_paths(rows.columns, has_intercept, trend, positions)
    basis, triangle = np.linalg.qr(rows.columns.T)
    axes, effects = np.linalg.inv(triangle).T.copy(), basis.T.copy()

    def start(rng: np.random.Generator) -> Chain:
        spread = 2 * total * math.sqrt(mass * (1 - mass))
        coefficients = centre + spread * rng.standard_normal(size) @ axes
        log_odds = math.log(mass / (1 - mass)) + 8 * rng.standard_normal() / count**0.5
        state = new_state(rng, layout, new_prior(), coefficients=coefficients)
        scalars = named_scalars(log_odds=log_odds), layout.scalars(state.draw, BLOCKS)
        errors = Errors(skew, paths, np.empty(count), weights.copy(), *scalars)
        run = functools.partial(_run, state, rows, _Sweep(errors, nu, axes, effects))
        expose = functools.partial(expose_two_piece, run, errors)
        return Chain(run, watched=layout.span("coefficients", *BLOCKS), expose=expose)

    return Sampler(layout, start)


def _regress(rows: Rows, target: Floats, weights: Floats) -> Floats:
    weighted = rows.columns * weights
    return np.linalg.lstsq(weighted @ rows.columns.T, weighted @ target)[0]


def _pilot(rows: Rows, nu: float) -> tuple[Floats, Floats, float, float]:
    """Climb the likelihood a little way. Return the coefficients, weights, total scale and w."""
    weights = sides = np.ones_like(rows.response)
    for _ in range(_PILOT_STEPS):
        coefficients = _regress(rows, rows.response, weights / sides**2)
        residual = rows.response - coefficients @ rows.columns
        left, right = np.cbrt([weights @ np.maximum(sign * residual, 0) ** 2 for sign in (-1, 1)])
        mass = float(np.clip(left / (left + right), *_PILOT_MASS))
        sides = np.where(residual < 0, mass, 1 - mass)
        total = math.sqrt(np.mean(weights * (residual / sides) ** 2))
        weights = (1 + 1 / nu) / (1 + (residual / (total * sides)) ** 2 / nu)
    return coefficients, weights, total, mass


def _positions(residual: Floats, weights: Floats, effect: Floats) -> Floats:
    """Minimise the loss along `effect` at each knot, by Newton steps outwards from the middle."""
    positions, middle = np.zeros_like(KNOTS), len(KNOTS) // 2
    if not effect.any():
        return positions
    products, squares = weights * effect * residual, weights * effect**2
    for knots in (range(middle, len(KNOTS)), range(middle, -1, -1)):
        step = positions[middle]
        for knot in knots:
            for _ in range(_NEWTON_STEPS):
                factors = np.where(residual < step * effect, 1.0, math.exp(2 * KNOTS[knot]))
                positions[knot] = step = factors @ products / (factors @ squares)
    return positions


@kernel
def _move_along_axis(state: State, sweep: _Sweep, j: int, variance: float, width: float) -> None:
    """Slice-sample the coefficients along axis j, under the likelihood exp(-loss / 2 variance)."""
    errors, axis, effect = sweep.errors, sweep.axes[j], sweep.effects[j]
    log_odds = errors.scalars.log_odds
    current = -moves.loss(2, errors, effect, 0.0, log_odds) / (2.0 * variance)
    trial = first_trial_within(state.stream, 0.0, current, width, math.inf)
    while True:
        cost = moves.loss(2, errors, effect, trial.point, log_odds) / (2.0 * variance)
        if not fails(trial, -cost - moves.prior_cost(state, axis, trial.point)):
            break
        trial = next_trial(state.stream, trial)
    moves.take_step(state, errors, axis, effect, trial.point)


@kernel
def _run(state: State, rows: Rows, sweep: _Sweep, out: Floats, tuning: bool) -> None:
    errors, nu, axes, effects = sweep
    for draw in range(len(out)):
        residuals(rows.columns, 0, rows.response, state.coefficients, errors.residual)
        log_odds = moves.move_skew(state, errors)
        mass, rest = 1.0 / (1.0 + math.exp(-log_odds)), 1.0 / (1.0 + math.exp(log_odds))
        loss = moves.loss(2, errors, effects[0], 0.0, log_odds)
        variance = loss / (2.0 * gamma(state.stream, errors.skew.m / 2.0))
        total = math.sqrt(variance) / (mass * rest)
        width = _BRACKET * total * math.sqrt(mass * rest + 1.0 / len(rows.response))
        for j in range(len(axes)):
            _move_along_axis(state, sweep, j, variance, width)
        errors.recorded.total_scale, errors.recorded.mass_below = total, mass
        copy(state.draw, out[draw])
        if nu < math.inf:
            _draw_weights(state, errors, nu)


@kernel
def _draw_weights(state: State, errors: Errors, nu: float) -> None:
    """Redraw the gamma weights that make the errors Student's t, given the total scale.

    Weights that suit one edge bar the way to the other, so the mirror move comes first, with them
    integrated out.
    """
    stream, total, log_odds = state.stream, errors.recorded.total_scale, errors.scalars.log_odds
    left, right = total / (1.0 + math.exp(-log_odds)), total / (1.0 + math.exp(log_odds))
    step = moves.mirror_step(stream, errors)
    if step != 0.0:
        skew, direction = errors.skew, errors.paths.direction[-1]
        gain = (skew.right - skew.left) * log_odds - moves.prior_cost(state, direction, step)
        for residual in errors.residual:
            ratio = _rate(nu, residual, left, right) / _rate(nu, residual - step, right, left)
            gain += 0.5 * (nu + 1.0) * math.log(ratio)
        if gain > -exponential(stream):
            moves.take_step(state, errors, direction, errors.paths.effect[-1], step)
            left, right, errors.scalars.log_odds = right, left, -log_odds
    for i, residual in enumerate(errors.residual):
        errors.weights[i] = gamma(stream, 0.5 * (nu + 1.0)) / _rate(nu, residual, left, right)


@kernel
def _rate(nu: float, residual: float, left: float, right: float) -> float:
    return 0.5 * (nu + (residual / (left if residual < 0.0 else right)) ** 2)
