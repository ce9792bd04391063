"""The sweep for composite models.

After the Metropolis moves, asymmetric Laplace components (p = 1) get a Gibbs sweep (Huang and Chen
2015): labels, σ, mixing variables, then the intercepts and slopes in one block. The slopes also
move by split Hamiltonian Monte Carlo with the labels integrated out, their only move for other p.

A mixture raised to a row's weight is no longer a mixture, so weighted rows have no labels. They get
only the moves that integrate the labels out.
"""

import functools
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.ald.gibbs import draw_mixing
from bqr_models.kernels.compiling import Floats, Scalars, kernel
from bqr_models.kernels.mixture import moves
from bqr_models.kernels.mixture.density import (
    SIGMA,
    intercepts_of,
    loss_table,
    mixture_loss,
    point_blocks,
)
from bqr_models.kernels.mixture.moves import Mixture, MixturePrior
from bqr_models.kernels.moves import adaptive_hamiltonian as adaptive
from bqr_models.kernels.moves import gaussian, swap_likelihoods, variance_swap
from bqr_models.kernels.moves.hamiltonian import STATISTICS
from bqr_models.kernels.numerics import approximation, linalg
from bqr_models.kernels.plumbing.chain import Chain, Sampler
from bqr_models.kernels.plumbing.exposed import Exposed, for_own_state
from bqr_models.kernels.plumbing.layout import SCALAR, Layout
from bqr_models.kernels.plumbing.prior import NewPrior, refresh_variances, sigma_prior
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.row_loss import RowLoss, row_loss
from bqr_models.kernels.plumbing.rows import Rows, has_intercept
from bqr_models.kernels.plumbing.state import State, draw_sigma, end_sweep, new_state
from bqr_models.kernels.structured.metropolis import Walk, move_terms, new_walk, shift_terms
from bqr_models.kernels.structured.shifts import find_shifts
from bqr_models.kernels.structured.structure import Structure

_SUMMARIES = dict.fromkeys(["metropolis_acceptance_rate", "rough_median"], SCALAR)


@by_reference
class _Conjugate(NamedTuple):
    """The regression on the labels' indicators and the predictors. It has no rows unless p = 1."""

    state: State  # whose coefficients and prior begin with the components' intercepts
    block: gaussian.GaussianBlock
    swap: variance_swap.VarianceSwap


@by_reference
class _Sweep(NamedTuple):
    mixture: Mixture
    conjugate: _Conjugate
    loss: RowLoss
    move: adaptive.AdaptiveHamiltonian
    uses_labels: bool
    uses_hamiltonian: bool
    summaries: Scalars  # a view of the draw


def mixture_sampler(
    rows: Rows, mixture: MixturePrior, new_prior: NewPrior, structure: Structure
) -> Sampler:
    """Prepare chains. The components' intercepts take the place of column 0."""
    if not has_intercept(rows.columns):
        raise ValueError("A composite model's first column must be the intercept's.")
    predictors, components = rows.columns[1:], len(mixture.levels)
    (size, count), point = predictors.shape, point_blocks(components)
    centre, curvature, dispersed = approximation.first_guess(rows, 0.5, new_prior())
    uses_labels = bool((rows.weights == 1).all())
    is_laplace = mixture.lowest_power == mixture.highest_power == 1
    is_conjugate = uses_labels and is_laplace and not mixture.eta[0]
    # On wide data a trajectory costs far more than the conjugate block.
    uses_hamiltonian = size > 0 and not (is_conjugate and count < 4 * size)
    last = {"hyperparameters": new_prior().recorded, **(STATISTICS if uses_hamiltonian else {})}
    layout = Layout(**_SUMMARIES, coefficients=size, **point, **last, **structure.blocks())
    shifts = find_shifts(structure, rows.columns)

    def start(rng: np.random.Generator) -> Chain:
        prior, slopes, means = new_prior(), dispersed(rng)[1:], mixture.intercept_mean
        variance = np.append(np.full(components, mixture.intercept_sd**2), prior.variance[1:])
        joint = prior._replace(mean=np.append(means, prior.mean[1:]), variance=variance)
        prior = joint._replace(mean=joint.mean[components:], variance=variance[components:])
        if count < 2 * size:
            variance_swap.start_sparse(rng, prior, slopes, count)
        first = {
            "sigma": 0.3 * np.std(rows.response - slopes @ predictors) + 1e-9,
            "power": _first_power(rng, mixture.lowest_power, mixture.highest_power),
            "weight": rng.dirichlet(np.ones(components)),
            "component_intercept": means,
        }
        state = new_state(rng, layout, prior, coefficients=slopes, **first)
        current = state.draw[layout.span(*point)]
        used = count if is_conjugate else 0
        columns = np.vstack([np.zeros((components, used)), predictors[:, :used]])
        conjugate = _Conjugate(
            state._replace(prior=joint, coefficients=np.empty(components + size)),
            gaussian.gaussian_block(columns, relaxation=0.0),
            variance_swap.new_swap(joint, used, wanted=is_conjugate),
        )
        table = loss_table(rows, components)
        swap = variance_swap.new_swap(prior, 0, wanted=not is_conjugate)
        quadratic = centre[1:], curvature[1:, 1:]
        loss = row_loss(
            mixture_loss, current, table, mixture.levels, predictors, bool(structure.groupings)
        )
        sweep = _Sweep(
            moves.new_mixture(mixture, current, rows.weights),
            conjugate,
            loss,
            adaptive.new_adaptive(*quadratic, swap, layout.scalars(state.draw, STATISTICS), loss),
            uses_labels,
            uses_hamiltonian,
            layout.scalars(state.draw, _SUMMARIES),
        )
        own = rows._replace(response=rows.response.copy()) if structure else rows
        run = functools.partial(_run, state, own, sweep)
        if structure:
            walk = new_walk(rng, structure, shifts, layout, state, count, skipped=1)
            run = functools.partial(_run_with_terms, state, own, sweep, walk)
        watched = structure.watched(layout, "rough_median", "coefficients")
        exposed = Exposed(state, for_own_state(run), loss, (own.response, loss.table[0]))
        return Chain(run, watched, layout.span("diverging"), expose=lambda: exposed)

    return Sampler(layout, start)


def _first_power(rng: np.random.Generator, lowest: float, highest: float) -> float:
    """Start from 1 to 1.25 if the prior allows. Near 0, a component locks on to a single row."""
    low = max(lowest, min(1.0, 0.5 * (lowest + highest)))
    return rng.uniform(low, min(highest, low + 0.25))


@kernel
def _run(state: State, rows: Rows, sweep: _Sweep, out: Floats, tuning: bool) -> None:
    stream, slopes, mixture, loss = state.stream, state.coefficients, sweep.mixture, sweep.loss
    for draw in range(len(out)):
        linalg.residuals(loss.columns, 0, rows.response, slopes, mixture.residual)
        accepted = moves.move_mixture(stream, mixture, tuning, *sigma_prior(state.prior, slopes))
        refresh_variances(state.prior, mixture.point[SIGMA])
        if sweep.uses_labels:
            moves.draw_labels_and_weights(stream, mixture)
        if len(sweep.conjugate.block.target):
            _conjugate_sweep(sweep.conjugate, rows, mixture, slopes)
        if sweep.uses_hamiltonian:
            adaptive.move_coefficients(state, sweep.move, loss, mixture.point[SIGMA], tuning)
        sweep.summaries.metropolis_acceptance_rate = accepted
        sweep.summaries.rough_median = moves.rough_median(mixture)
        end_sweep(state, mixture.point[SIGMA], out[draw])


@kernel
def _run_with_terms(
    state: State, rows: Rows, sweep: _Sweep, walk: Walk, out: Floats, tuning: bool
) -> None:
    """Sweep with index terms, which are subtracted from a copy of the response in `rows`."""
    loss, joint, intercepts = sweep.loss, sweep.conjugate.state, intercepts_of(sweep.mixture.point)
    for draw in range(len(out)):
        linalg.copy(intercepts, joint.coefficients)
        shift_terms(state, walk, joint)
        linalg.copy(joint.coefficients[: len(intercepts)], intercepts)
        move_terms(state, walk, loss, sweep.mixture.point[SIGMA], tuning)
        for i in range(len(loss.offset)):
            rows.response[i] = loss.table[0, i] - loss.offset[i]
        _run(state, rows, sweep, out[draw : draw + 1], tuning)


@kernel
def _conjugate_sweep(conjugate: _Conjugate, rows: Rows, mixture: Mixture, slopes: Floats) -> None:
    state, block, residual = conjugate.state, conjugate.block, mixture.residual
    levels, intercepts, loss = mixture.prior.levels, intercepts_of(mixture.point), 0.0
    linalg.clear(block.columns[: len(levels)])
    for i, label in enumerate(mixture.labels):
        block.columns[label, i] = 1.0
        residual[i] -= intercepts[label]
        loss += residual[i] * (levels[label] - (residual[i] < 0.0))
    linalg.copy(intercepts, state.coefficients)
    linalg.copy(slopes, state.coefficients[len(levels) :])
    sigma = mixture.point[SIGMA] = draw_sigma(state, float(len(residual)), loss)
    draw_mixing(state.stream, residual, rows.weights, sigma, block)
    for i in range(len(residual)):
        level = levels[mixture.labels[i]]
        block.target[i] = rows.response[i] - (1.0 - 2.0 * level) * block.target[i]
    swap_likelihoods.swap_given_rows(state, conjugate.swap, block, sigma)
    gaussian.draw_coefficients(state, block)
    linalg.copy(state.coefficients[: len(levels)], intercepts)
    linalg.copy(state.coefficients[len(levels) :], slopes)
