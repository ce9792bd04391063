"""The conjugate sweep for the asymmetric Laplace likelihood (Kozumi and Kobayashi 2011).

With v ~ Exponential(rate τ(1-τ)/σ), y | v is N(x'β + (1-2τ)v, 2σv). A sweep draws σ with v
integrated out, then v, then all the coefficients at once, then the prior's variances.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from bqr_models.kernels.approximation import dispersal
from bqr_models.kernels.chain import Chain, Starter
from bqr_models.kernels.compiling import Floats, kernel
from bqr_models.kernels.elementary import expit
from bqr_models.kernels.exchange import Exchange, new_exchange, start_sparse
from bqr_models.kernels.exchange_drivers import exchange_given_rows
from bqr_models.kernels.gaussian import GaussianBlock, draw_coefficients, gaussian_block
from bqr_models.kernels.level import Level, current, log_posterior, rise
from bqr_models.kernels.linalg import residuals
from bqr_models.kernels.prior import PriorState, draw_sigma, record, update_prior
from bqr_models.kernels.random import Stream, mixing_variable, new_stream, normal, uniform
from bqr_models.kernels.rows import Rows
from bqr_models.kernels.slicing import fails, first_trial, next_trial


def gibbs_starter(rows: Rows, level: Level, new_prior: Callable[[], PriorState]) -> Starter:
    """Prepare chains of conjugate sweeps."""
    size, count = rows.columns.shape
    disperse = dispersal(rows, level.value, new_prior())
    # With few rows to a column the prior dominates, and there over-relaxing would slow the tails.
    relaxation = -0.8 if count >= 4 * size else 0.0

    def start(rng: np.random.Generator) -> Chain:
        prior, coefficients = new_prior(), disperse(rng)
        start_sparse(rng, prior, coefficients, count)
        moves = gaussian_block(size, count), new_exchange(prior, count), relaxation
        state = coefficients, level.first_parameters(rng, coefficients), np.empty(count)
        arguments = new_stream(rng), rows, level, prior, *moves, *state
        return Chain(functools.partial(_run, *arguments), watched=slice(size + 2 * level.unknown))

    return start


@kernel
def check_loss(residual: Floats, weights: Floats, level: float) -> float:
    """Return Σ wᵢ ρ(rᵢ), where ρ(r) = r (τ - 1[r < 0])."""
    total = 0.0
    for i in range(len(residual)):
        total += weights[i] * residual[i] * (level - (residual[i] < 0.0))
    return total


@kernel
def draw_mixing(
    stream: Stream, residual: Floats, weights: Floats, sigma: float, block: GaussianBlock
) -> None:
    """Draw each row's v into ``block.target``, and set the precision that it implies."""
    mixing, root = block.target, block.root_precision
    for i in range(len(residual)):  # drawn first, so that the arithmetic below vectorises
        mixing[i], root[i] = normal(stream), uniform(stream)
    for i in range(len(residual)):
        scale = sigma / weights[i]
        mixing[i] = mixing_variable(abs(residual[i]), scale, mixing[i], root[i])
        root[i] = 1.0 / math.sqrt(2.0 * scale * mixing[i])


@kernel
def _run(
    stream: Stream,
    rows: Rows,
    level: Level,
    prior: PriorState,
    block: GaussianBlock,
    exchange: Exchange,
    relaxation: float,
    coefficients: Floats,
    parameters: Floats,
    residual: Floats,
    out: Floats,
    tuning: bool,
) -> None:
    total_weight = rows.weights.sum()
    for draw in range(len(out)):
        residuals(rows.columns, 0, rows.response, coefficients, residual)
        if level.unknown:
            _move_level(stream, rows.weights, level, prior, coefficients, parameters, residual)
        tau = current(level, parameters)
        loss = check_loss(residual, rows.weights, tau)
        sigma = parameters[0] = draw_sigma(stream, prior, coefficients, total_weight, loss)
        draw_mixing(stream, residual, rows.weights, sigma, block)
        for i in range(len(residual)):
            block.target[i] = rows.response[i] - (1.0 - 2.0 * tau) * block.target[i]
        exchange_given_rows(stream, exchange, block, rows.columns, prior, sigma, coefficients)
        draw_coefficients(stream, block, rows.columns, prior, relaxation, coefficients)
        update_prior(stream, prior, coefficients, sigma)
        record(coefficients, parameters, prior, out[draw])


@kernel
def _move_level(
    stream: Stream,
    weights: Floats,
    level: Level,
    prior: PriorState,
    coefficients: Floats,
    parameters: Floats,
    residual: Floats,
) -> None:
    origin, lift, given = parameters[1], 0.0, (level, prior, coefficients, weights.sum())
    loss = check_loss(residual, weights, expit(origin))
    trial = first_trial(stream, origin, log_posterior(*given, origin, 0.0, loss), level.width)
    while True:
        previous, lift = lift, rise(level, origin, trial.point)
        for i in range(len(residual)):
            residual[i] -= lift - previous
        loss = check_loss(residual, weights, expit(trial.point))
        if not fails(trial, log_posterior(*given, trial.point, lift, loss)):
            break
        trial = next_trial(stream, trial)
    coefficients[0] += lift
    parameters[1] = trial.point
