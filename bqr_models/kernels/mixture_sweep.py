"""The sweep for composite models.

After the moves of `mixture_moves`, asymmetric Laplace components (p = 1) get the conjugate sweep:
labels, σ, mixing variables, then the intercepts and slopes in one block. The slopes also move by
Hamiltonian Monte Carlo with the labels integrated out, which is their only move for other p.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.ald_gibbs import draw_mixing
from bqr_models.kernels.approximation import first_guess
from bqr_models.kernels.chain import Chain, Starter
from bqr_models.kernels.compiling import Floats, kernel
from bqr_models.kernels.exchange import Exchange, new_exchange, start_sparse
from bqr_models.kernels.exchange_drivers import exchange_given_rows
from bqr_models.kernels.gaussian import GaussianBlock, draw_coefficients, gaussian_block
from bqr_models.kernels.linalg import clear, copy, residuals
from bqr_models.kernels.mixture_density import SIGMA, intercepts_of, mixture_loss
from bqr_models.kernels.mixture_moves import (
    Mixture,
    MixturePrior,
    draw_labels_and_weights,
    move_mixture,
    new_mixture,
    rough_centre,
)
from bqr_models.kernels.prior import (
    PriorState,
    draw_sigma,
    record,
    refresh_variances,
    sigma_terms,
    update_prior,
)
from bqr_models.kernels.random import Stream, new_stream
from bqr_models.kernels.row_loss import Mover, RowLoss, move_coefficients, new_mover, row_loss
from bqr_models.kernels.rows import Rows


class _Conjugate(NamedTuple):
    """The regression on the labels' indicators and the predictors. Empty unless p = 1."""

    columns: Floats
    coefficients: Floats
    prior: PriorState
    block: GaussianBlock
    exchange: Exchange


def mixture_starter(
    rows: Rows, mixture: MixturePrior, new_prior: Callable[[], PriorState]
) -> Starter:
    """Prepare chains. A draw holds `rough_centre`, the slopes, σ, p, weights and intercepts."""
    predictors, components = rows.columns[1:], len(mixture.levels)
    size, count = predictors.shape
    guess = first_guess(rows, 0.5, new_prior())
    is_conjugate = mixture.lowest_power == mixture.highest_power == 1 and not mixture.eta[0]
    # On wide data a trajectory costs far more than the conjugate block.
    hamiltonian = size > 0 and not (is_conjugate and count < 4 * size)

    def start(rng: np.random.Generator) -> Chain:
        first, spread = new_prior(), mixture.intercept_sd
        whole = first._replace(
            mean=np.concatenate([mixture.intercept_mean, first.mean[1:]]),
            variance=np.concatenate([np.full(components, spread**2), first.variance[1:]]),
        )
        prior = whole._replace(mean=whole.mean[components:], variance=whole.variance[components:])
        coefficients = np.concatenate([mixture.intercept_mean, guess.dispersed(rng)[1:]])
        slopes = coefficients[components:]
        if count < 2 * size:
            start_sparse(rng, prior, slopes, count)
        power = _first_power(rng, mixture.lowest_power, mixture.highest_power)
        weights, sigma = (
            rng.dirichlet(np.ones(components)),
            np.std(rows.response - slopes @ predictors),
        )
        point = np.concatenate([[0.3 * sigma + 1e-9, power], weights, mixture.intercept_mean])

        table = np.vstack([rows.response, np.empty((4 + components, count))])
        loss = row_loss(mixture_loss, point, table, mixture.levels, predictors)
        mover = new_mover(guess.centre[1:], guess.curvature[1:, 1:], count)
        exchange = new_exchange(prior, 0, wanted=not is_conjugate)
        used = count * is_conjugate
        conjugate = _Conjugate(
            np.vstack([np.zeros((components, used)), predictors[:, :used]]),
            coefficients,
            whole,
            gaussian_block(components + size, used),
            new_exchange(whole, used, wanted=is_conjugate),
        )
        moves = new_mixture(mixture, point, count), conjugate, hamiltonian, mover, exchange, loss
        arguments = new_stream(rng), rows, prior, *moves, slopes
        return Chain(functools.partial(_run, *arguments), watched=slice(size + 1))

    return start


def _first_power(rng: np.random.Generator, lowest: float, highest: float) -> float:
    """Start from 1 to 1.25 if the prior allows. Near 0, a component locks on to a single row."""
    low = max(lowest, min(1.0, 0.5 * (lowest + highest)))
    return rng.uniform(low, min(highest, low + 0.25))


@kernel
def _run(
    stream: Stream,
    rows: Rows,
    prior: PriorState,
    mixture: Mixture,
    conjugate: _Conjugate,
    hamiltonian: bool,
    mover: Mover,
    exchange: Exchange,
    loss: RowLoss,
    slopes: Floats,
    out: Floats,
    tuning: bool,
) -> None:
    point = mixture.point
    for draw in range(len(out)):
        residuals(loss.columns, 0, rows.response, slopes, mixture.residual)
        move_mixture(stream, mixture, tuning, *sigma_terms(prior, slopes))
        refresh_variances(prior, point[SIGMA])
        draw_labels_and_weights(stream, mixture)
        if conjugate.columns.shape[1]:
            _conjugate_sweep(stream, rows, mixture, conjugate)
        if hamiltonian:
            move_coefficients(stream, mover, exchange, loss, prior, point[SIGMA], slopes, tuning)
        update_prior(stream, prior, slopes, point[SIGMA])
        out[draw, 0] = rough_centre(mixture)
        record(slopes, point, prior, out[draw][1:])


@kernel
def _conjugate_sweep(stream: Stream, rows: Rows, mixture: Mixture, given: _Conjugate) -> None:
    point, residual, block, prior = mixture.point, mixture.residual, given.block, given.prior
    levels, labels, intercepts, loss = (
        mixture.prior.levels,
        mixture.labels,
        intercepts_of(point),
        0.0,
    )
    clear(given.columns[: len(levels)])
    for i, label in enumerate(labels):
        given.columns[label, i] = 1.0
        residual[i] -= intercepts[label]
        loss += residual[i] * (levels[label] - (residual[i] < 0.0))
    copy(intercepts, given.coefficients)
    sigma = point[SIGMA] = draw_sigma(stream, prior, given.coefficients, float(len(residual)), loss)
    draw_mixing(stream, residual, rows.weights, sigma, block)
    for i in range(len(residual)):
        block.target[i] = rows.response[i] - (1.0 - 2.0 * levels[labels[i]]) * block.target[i]
    exchange_given_rows(
        stream, given.exchange, block, given.columns, prior, sigma, given.coefficients
    )
    draw_coefficients(stream, block, given.columns, prior, 0.0, given.coefficients)
    copy(given.coefficients[: len(intercepts)], intercepts)
