"""The Gibbs sampler for the asymmetric Laplace likelihood (Kozumi and Kobayashi 2011).

With v ~ Exponential(rate τ(1-τ)/σ), y | v is N(x'β + (1-2τ)v, 2σv). A sweep draws σ with v
integrated out, then v, then all the coefficients at once, then the prior's variances.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.ald.exposed import expose_conjugate
from bqr_models.kernels.ald.level import Level, current, intercept_shift, log_posterior
from bqr_models.kernels.compiling import Floats, kernel
from bqr_models.kernels.moves import gaussian, slicing, swap_likelihoods, variance_swap
from bqr_models.kernels.numerics import approximation, elementary, linalg
from bqr_models.kernels.plumbing.chain import Chain, Sampler
from bqr_models.kernels.plumbing.layout import Layout
from bqr_models.kernels.plumbing.prior import NewPrior
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.rows import Rows
from bqr_models.kernels.plumbing.state import State, draw_sigma, end_sweep, new_state
from bqr_models.kernels.random import Stream, fill_chi_square, fill_uniform, mixing_variable


@by_reference
class Sweep(NamedTuple):
    """One chain's moves and workspace."""

    block: gaussian.GaussianBlock
    swap: variance_swap.VarianceSwap
    residual: Floats
    sigma: Floats  # a view of the draw
    logit_level: Floats  # likewise, and empty at a fixed level


def gibbs_sampler(rows: Rows, level: Level, new_prior: NewPrior) -> Sampler:
    """Prepare chains of conjugate sweeps."""
    size, count = rows.columns.shape
    disperse = approximation.dispersal(rows, level.value, new_prior())
    layout = Layout(coefficients=size, **level.blocks(), hyperparameters=new_prior().recorded)

    def start(rng: np.random.Generator) -> Chain:
        prior, coefficients = new_prior(), disperse(rng)
        variance_swap.start_sparse(rng, prior, coefficients, count)
        state = new_state(rng, layout, prior, **level.first_values(rng, coefficients))
        sweeps = functools.partial(run, state, rows, level, new_sweep(state, rows, layout))
        expose = functools.partial(expose_conjugate, sweeps, layout)
        return Chain(sweeps, watched=layout.span("coefficients", "logit_level"), expose=expose)

    return Sampler(layout, start)


def new_sweep(state: State, rows: Rows, layout: Layout, swaps: bool = True) -> Sweep:
    """Allocate one chain's sweep, with or without the `swaps` of the slopes' variances."""
    count = len(rows.response)
    views = state.draw[layout.span("sigma")], state.draw[layout.span("logit_level")]
    moves = gaussian.gaussian_block(rows.columns), variance_swap.new_swap(state.prior, count, swaps)
    return Sweep(*moves, np.empty(count), *views)


@kernel
def check_loss(residual: Floats, weights: Floats, level: float) -> float:
    """Return Σ wᵢ ρ(rᵢ), where ρ(r) = r (τ - 1[r < 0])."""
    total = 0.0
    for i in range(len(residual)):
        total += weights[i] * residual[i] * (level - (residual[i] < 0.0))
    return total


@kernel
def draw_mixing(
    stream: Stream, residual: Floats, weights: Floats, sigma: float, block: gaussian.GaussianBlock
) -> None:
    """Draw each row's v into ``block.target``, and set the precision that it implies."""
    for start in range(0, len(residual), gaussian.BATCH):
        stop = start + gaussian.BATCH
        mixing, root = block.target[start:stop], block.root_precision[start:stop]
        errors, counts = residual[start:stop], weights[start:stop]
        fill_chi_square(stream, mixing[: len(errors)])
        fill_uniform(stream, root[: len(errors)])
        for i in range(len(errors)):
            scale = sigma / counts[i]
            mixing[i] = mixing_variable(abs(errors[i]), scale, mixing[i], root[i])
            root[i] = 1.0 / math.sqrt(2.0 * scale * mixing[i])


@kernel
def run(state: State, rows: Rows, level: Level, sweep: Sweep, out: Floats, tuning: bool) -> None:
    """Make a sweep for each row of `out`."""
    block, residual, total_weight = sweep.block, sweep.residual, rows.weights.sum()
    for draw in range(len(out)):
        linalg.residuals(rows.columns, 0, rows.response, state.coefficients, residual)
        if level.unknown:
            move_level(state, level, sweep, rows.weights)
        tau = current(level, sweep.logit_level)
        loss = check_loss(residual, rows.weights, tau)
        sigma = sweep.sigma[0] = draw_sigma(state, total_weight, loss)
        draw_mixing(state.stream, residual, rows.weights, sigma, block)
        for i in range(len(residual)):
            block.target[i] = rows.response[i] - (1.0 - 2.0 * tau) * block.target[i]
        swap_likelihoods.swap_given_rows(state, sweep.swap, block, sigma)
        gaussian.draw_coefficients(state, block)
        end_sweep(state, sigma, out[draw])


@kernel
def move_level(state: State, level: Level, sweep: Sweep, weights: Floats) -> None:
    """Slice-sample an unknown level, with the intercept and the residuals following it."""
    residual, logit_level = sweep.residual, sweep.logit_level
    stream, origin, shift, given = state.stream, logit_level[0], 0.0, (state, level, weights.sum())
    loss = check_loss(residual, weights, elementary.expit(origin))
    log_density = log_posterior(*given, origin, 0.0, loss)
    trial = slicing.first_trial(stream, origin, log_density, level.width)
    while True:
        previous, shift = shift, intercept_shift(level, origin, trial.point)
        for i in range(len(residual)):
            residual[i] -= shift - previous
        loss = check_loss(residual, weights, elementary.expit(trial.point))
        if not slicing.fails(trial, log_posterior(*given, trial.point, shift, loss)):
            break
        trial = slicing.next_trial(stream, trial)
    state.coefficients[0] += shift
    logit_level[0] = trial.point
