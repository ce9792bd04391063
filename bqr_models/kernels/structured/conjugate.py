"""The asymmetric Laplace Gibbs sweep with index terms and smooths, at a cost linear in the rows.

Given the mixing variables the model is a linear mixed one. Each grouping in turn is integrated
out, which leaves the Schur complement for the dense coefficients, and then drawn again. Where
smooths make up most of the columns, the sums over the rows are made in their sparse `local` form.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.ald import gibbs
from bqr_models.kernels.ald.exposed import expose_conjugate
from bqr_models.kernels.ald.level import Level, current
from bqr_models.kernels.compiling import Floats, kernel
from bqr_models.kernels.moves import gaussian, swap_likelihoods, variance_swap
from bqr_models.kernels.numerics import approximation, linalg
from bqr_models.kernels.plumbing.chain import Chain, Sampler
from bqr_models.kernels.plumbing.layout import Layout
from bqr_models.kernels.plumbing.prior import NewPrior
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.rows import Rows
from bqr_models.kernels.plumbing.state import State, draw_sigma, end_sweep, new_state
from bqr_models.kernels.structured import collapsed, local, smoothing
from bqr_models.kernels.structured.shifts import (
    Shifts,
    ShiftSpace,
    find_shifts,
    new_shift_space,
    shift_all,
)
from bqr_models.kernels.structured.structure import (
    Structure,
    Terms,
    add_effects,
    factor_at,
    new_terms,
    set_curve_variances,
)

# Two strongly over-relaxed sweeps would return a group-level slope nearly to where it began.
_RELAXATION = -0.7


@by_reference
class _Sweep(NamedTuple):
    plain: gibbs.Sweep
    terms: Terms
    sums: collapsed.Sums
    curve_space: smoothing.CurveSpace
    shifts: Shifts
    shift_space: ShiftSpace
    sparse: local.Local
    sparse_space: local.LocalSpace
    whole: Floats  # (X, y)'W(X, y), in its lower triangle
    gram: Floats  # the same with one grouping integrated out, in both triangles


def conjugate_sampler(
    rows: Rows,
    level: Level,
    new_prior: NewPrior,
    structure: Structure,
    bases: Sequence[local.LocalBasis] = (),
) -> Sampler:
    """Prepare chains. The `bases` may span some of the columns, and change only the speed."""
    sparse = local.local_form(rows.columns, bases)
    most_groups = max((each.term.levels for each in structure.groupings), default=0)
    size, count = rows.columns.shape
    disperse, shifts = (
        approximation.dispersal(rows, level.value, new_prior()),
        find_shifts(structure, rows.columns[:0]),
    )
    blocks = {**level.blocks(), "hyperparameters": new_prior().recorded, **structure.blocks()}
    layout = Layout(coefficients=size, **blocks)

    def start(rng: np.random.Generator) -> Chain:
        prior, coefficients = new_prior(), disperse(rng)
        variance_swap.start_sparse(rng, prior, coefficients, count)
        state = new_state(rng, layout, prior, **level.first_values(rng, coefficients))
        views = state.draw[layout.span("sigma")], state.draw[layout.span("logit_level")]
        block = gaussian.gaussian_block(rows.columns, _RELAXATION, tall=True)
        sweep = _Sweep(
            gibbs.Sweep(block, variance_swap.new_swap(prior, 0), np.empty(count), *views),
            new_terms(rng, structure, layout, state),
            collapsed.new_sums(structure, size),
            smoothing.new_curve_space(structure),
            shifts,
            new_shift_space(structure),
            sparse,
            local.new_local_space(sparse, most_groups),
            whole=np.zeros((size + 1, size + 1)),
            gram=np.zeros((size + 1, size + 1)),
        )
        run = functools.partial(_run, state, rows, level, sweep)
        expose = functools.partial(expose_conjugate, run, layout)
        return Chain(run, structure.watched(layout, "coefficients", "logit_level"), expose=expose)

    return Sampler(layout, start)


@kernel
def _run(state: State, rows: Rows, level: Level, sweep: _Sweep, out: Floats, tuning: bool) -> None:
    plain, terms = sweep.plain, sweep.terms
    block, residual, total_weight = plain.block, plain.residual, rows.weights.sum()
    for curve in range(len(terms.curve_scales)):
        set_curve_variances(terms, state, curve)
    for draw in range(len(out)):
        if len(sweep.sparse.starts):
            local.residuals(
                sweep.sparse, sweep.sparse_space, rows.response, state.coefficients, residual
            )
        else:
            linalg.residuals(rows.columns, 0, rows.response, state.coefficients, residual)
        for k in range(len(terms.codes)):
            add_effects(factor_at(terms, k), -1.0, residual)
        if level.unknown:
            gibbs.move_level(state, level, plain, rows.weights)
        tau = current(level, plain.logit_level)
        loss = gibbs.check_loss(residual, rows.weights, tau)
        sigma = plain.sigma[0] = draw_sigma(state, total_weight, loss)
        gibbs.draw_mixing(state.stream, residual, rows.weights, sigma, block)
        for i in range(len(residual)):
            block.target[i] = rows.response[i] - (1.0 - 2.0 * tau) * block.target[i]
        for k in range(1, len(terms.codes)):
            add_effects(factor_at(terms, k), -1.0, block.target)
        if len(sweep.sparse.starts):
            local.write_gram(sweep.sparse, sweep.sparse_space, block, sweep.whole)
            local.write_projections(sweep.sparse, sweep.sparse_space, block, sweep.whole[-1])
        else:
            for j in range(len(state.coefficients)):
                block.free[j] = j
            linalg.clear(sweep.whole)
            gaussian.add_gram(block, block.free, sweep.whole)
        for k in range(max(len(terms.codes), 1)):
            if k:
                _turn_to_grouping(sweep, k)
            _draw_with_grouping(state, sweep, k, sigma)
        shift_all(state, terms, sweep.shifts, sweep.shift_space, state, 0)
        end_sweep(state, sigma, out[draw])


@kernel
def _turn_to_grouping(sweep: _Sweep, k: int) -> None:
    """Take the last grouping's new effects out of the target, and put back those of grouping k."""
    block, weighted = sweep.plain.block, sweep.plain.residual
    add_effects(factor_at(sweep.terms, k - 1), -1.0, block.target)
    add_effects(factor_at(sweep.terms, k), 1.0, block.target)
    if len(sweep.sparse.starts):
        local.write_projections(sweep.sparse, sweep.sparse_space, block, sweep.whole[-1])
        return
    for i in range(len(weighted)):
        weighted[i] = block.root_precision[i] ** 2 * block.target[i]
    linalg.clear(sweep.whole[-1])
    linalg.add_projections(block.columns, 0, weighted, sweep.whole[-1][:-1])


@kernel
def _draw_with_grouping(state: State, sweep: _Sweep, k: int, sigma: float) -> None:
    """Draw the dense coefficients together with grouping k, if the model has any."""
    terms, block, sums, gram = sweep.terms, sweep.plain.block, sweep.sums, sweep.gram
    linalg.clear(gram)
    grouped = k < len(terms.codes)
    if grouped:
        factor = factor_at(terms, k)
        if len(sweep.sparse.starts):
            local.sum_by_group(sweep.sparse, sweep.sparse_space, factor, block, sums)
        else:
            collapsed.sum_by_group(factor, block, sums)
        collapsed.standardise(factor, state.coefficients, sums)
        collapsed.move_spread(state.stream, factor, sums)
        collapsed.absorb(factor, sums, gram)
    for a in range(len(gram)):
        for b in range(a + 1):
            gram[a, b] = gram[b, a] = sweep.whole[a, b] - gram[a, b]
    for curve in range(len(terms.curve_scales)):
        smoothing.move_curve(state, terms, curve, gram, sweep.curve_space)
    swap_likelihoods.swap_given_gram(state, sweep.plain.swap, gram, sigma)
    gaussian.draw_given_gram(state, block, gram)
    if grouped:
        collapsed.draw_effects(state, factor_at(terms, k), sums, block.relaxation)
