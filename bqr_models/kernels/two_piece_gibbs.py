"""The sweep for an asymmetric Laplace likelihood whose level γ is unknown.

It moves γ and the plane together with the mixing variables and σ integrated out, then draws σ,
the mixing variables and the coefficients as at a fixed level.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy.special import expit

from bqr_models.kernels.ald_gibbs import check_loss, draw_mixing
from bqr_models.kernels.approximation import approximate
from bqr_models.kernels.chain import Chain, Rows, Starter
from bqr_models.kernels.compiling import Floats, kernel
from bqr_models.kernels.gaussian import GaussianBlock, draw_coefficients, gaussian_block
from bqr_models.kernels.linalg import copy, residuals
from bqr_models.kernels.prior import PriorState
from bqr_models.kernels.random import Stream, gamma, new_stream
from bqr_models.kernels.two_piece_ridge import (
    Powers,
    Ridges,
    best_log_odds,
    reflect,
    slide,
    trace_ridges,
)


def two_piece_starter(
    rows: Rows,
    skew_prior: tuple[float, float, float, float],
    has_intercept: bool,
    new_prior: Callable[[], PriorState],
) -> Starter:
    """Prepare chains, under the prior with this power, left, right and bend."""
    size, count = rows.columns.shape
    power, left, right, bend = skew_prior
    powers = Powers(count + left + power - 1, count + right + power - 1, count + power - 1, bend)
    pilot = approximate(rows, 0.5, new_prior())
    for _ in range(2):
        log_odds = best_log_odds(rows, pilot, trace_ridges(rows, pilot, has_intercept), powers)
        pilot = approximate(rows, expit(log_odds), new_prior())
    model = rows, has_intercept, powers, trace_ridges(rows, pilot, has_intercept)
    relaxation = -0.8 if count >= 4 * size else 0.0

    def start(rng: np.random.Generator) -> Chain:
        odds = np.array([log_odds + 8 * rng.standard_normal() / math.sqrt(count)])
        state = pilot.dispersed(rng), odds, np.empty(count), gaussian_block(size, count)
        arguments = new_stream(rng), *model, new_prior(), relaxation, *state
        return Chain(functools.partial(_run, *arguments), watched=slice(size + 2))

    return start


@kernel
def _run(
    stream: Stream,
    rows: Rows,
    has_intercept: bool,
    powers: Powers,
    ridges: Ridges,
    prior: PriorState,
    relaxation: float,
    coefficients: Floats,
    log_odds: Floats,
    residual: Floats,
    block: GaussianBlock,
    out: Floats,
    tuning: bool,
) -> None:
    size = len(coefficients)
    for draw in range(len(out)):
        residuals(rows.columns, 0, rows.response, coefficients, residual)
        for ridge in range(len(ridges.lift)):
            log_odds[0] = slide(
                stream, powers, ridges, ridge, prior, coefficients, residual, log_odds[0]
            )
        if has_intercept:
            log_odds[0] = reflect(
                stream, powers, prior, rows.columns[0], coefficients, residual, log_odds[0]
            )
        level = 1.0 / (1.0 + math.exp(-log_odds[0]))
        sigma = check_loss(residual, rows.weights, level) / gamma(stream, powers.loss)
        draw_mixing(stream, residual, rows.weights, sigma, block)
        for i in range(len(residual)):
            block.target[i] = rows.response[i] - (1.0 - 2.0 * level) * block.target[i]
        draw_coefficients(stream, block, rows.columns, prior, relaxation, coefficients)
        copy(coefficients, out[draw])
        out[draw, size], out[draw, size + 1] = sigma, level
