"""The sweep for a two-piece Laplace likelihood: the asymmetric Laplace at an unknown level w.

It moves w and the plane together with the mixing variables and σ integrated out, then draws σ, the
mixing variables and the coefficients as at a fixed level. It records the total scale σ/(w(1-w)).
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy.special import expit

from bqr_models.kernels.ald_gibbs import check_loss, draw_mixing
from bqr_models.kernels.approximation import approximate
from bqr_models.kernels.chain import Chain, Starter
from bqr_models.kernels.compiling import Floats, kernel
from bqr_models.kernels.gaussian import GaussianBlock, draw_coefficients, gaussian_block
from bqr_models.kernels.linalg import copy, residuals
from bqr_models.kernels.prior import PriorState
from bqr_models.kernels.random import Stream, gamma, new_stream
from bqr_models.kernels.rows import Rows
from bqr_models.kernels.two_piece_moves import (
    KNOTS,
    Plane,
    Ridges,
    Skew,
    log_density,
    move_skew,
    trace_ridges,
)


def laplace_starter(
    rows: Rows, skew: Skew, has_intercept: bool, new_prior: Callable[[], PriorState]
) -> Starter:
    """Prepare chains, from a pilot fit at the level that seems best."""
    size, count = rows.columns.shape
    log_odds = 0.0
    for last in (False, False, True):
        pilot = approximate(rows, expit(log_odds), new_prior())
        residual = rows.response - pilot.centre @ rows.columns
        # The loss's slope in w is Σr, so β follows w along its covariance times X'1.
        tilt = pilot.factor @ (pilot.factor.T @ rows.columns.sum(axis=1))
        positions = functools.partial(_positions, residual)
        ridges = trace_ridges(rows.columns, has_intercept, tilt, positions)
        if not last:
            log_odds = _best_knot(skew, Plane(pilot.centre, residual, rows.weights), ridges)
    relaxation = -0.8 if count >= 4 * size else 0.0

    def start(rng: np.random.Generator) -> Chain:
        odds = np.array([log_odds + 8 * rng.standard_normal() / math.sqrt(count)])
        plane = Plane(pilot.dispersed(rng), np.empty(count), rows.weights)
        state = new_prior(), gaussian_block(size, count), plane, odds
        arguments = new_stream(rng), rows, skew, ridges, relaxation, *state
        return Chain(functools.partial(_run, *arguments), watched=slice(size + 2))

    return start


def _positions(residual: Floats, lift: Floats) -> Floats:
    """Minimise Σρ(residual - t·lift) at each knot: a weighted quantile, interpolated."""
    moved = np.abs(lift) > 1e-9 * np.abs(lift).max()
    if not moved.any():
        return np.zeros_like(KNOTS)
    crossings, lift, levels = residual[moved] / lift[moved], lift[moved], expit(KNOTS)
    order = np.argsort(crossings)
    weights = np.abs(lift[order])
    wanted = levels * lift[lift > 0].sum() - (1 - levels) * lift[lift < 0].sum()
    return np.interp(wanted, np.cumsum(weights) - weights / 2, crossings[order])


def _best_knot(skew: Skew, plane: Plane, ridges: Ridges) -> float:
    """Return the log odds at the top of the last ridge, among levels with rows on both sides."""
    rows_each = len(plane.residual) / len(plane.coefficients)
    usable = np.abs(KNOTS) <= max(math.log(rows_each / 2), 0.0)
    heights = [
        log_density(skew, plane, ridges.lift[-1], step, log_odds)
        for step, log_odds in zip(ridges.position[-1, usable], KNOTS[usable], strict=True)
    ]
    return float(KNOTS[usable][np.argmax(heights)])


@kernel
def _run(
    stream: Stream,
    rows: Rows,
    skew: Skew,
    ridges: Ridges,
    relaxation: float,
    prior: PriorState,
    block: GaussianBlock,
    plane: Plane,
    log_odds: Floats,
    out: Floats,
    tuning: bool,
) -> None:
    coefficients, residual, size = plane.coefficients, plane.residual, len(rows.columns)
    for draw in range(len(out)):
        residuals(rows.columns, 0, rows.response, coefficients, residual)
        log_odds[0] = move_skew(stream, skew, ridges, prior, plane, log_odds[0])
        level = 1.0 / (1.0 + math.exp(-log_odds[0]))
        sigma = check_loss(residual, rows.weights, level) / gamma(stream, skew.m)
        draw_mixing(stream, residual, rows.weights, sigma, block)
        for i in range(len(residual)):
            block.target[i] = rows.response[i] - (1.0 - 2.0 * level) * block.target[i]
        draw_coefficients(stream, block, rows.columns, prior, relaxation, coefficients)
        copy(coefficients, out[draw])
        out[draw, size], out[draw, size + 1] = sigma / (level * (1.0 - level)), level
