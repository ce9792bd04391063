"""Moves of a grouping's Σ and of the coefficients, with its effects integrated out.

Each is a draw under the stand-in of `mixed`, with e held still so that the effects follow. That is
reversible under the parabolas, and one pass over the rows then tests what those missed, which makes
it exact (Christen and Fox 2005). Both moves need C, b and g up to date, and leave them so.
"""

import numpy as np

from bqr_models.kernels.compiling import Floats, Integers, kernel
from bqr_models.kernels.joint import mixed
from bqr_models.kernels.joint.mixed import MixedModel
from bqr_models.kernels.moves import slicing
from bqr_models.kernels.numerics import linalg
from bqr_models.kernels.plumbing.row_loss import RowLoss
from bqr_models.kernels.plumbing.state import State
from bqr_models.kernels.random import Stream, exponential, normal
from bqr_models.kernels.structured import shifts, structure
from bqr_models.kernels.structured.metropolis import Walk
from bqr_models.kernels.structured.structure import Factor, Structure

_BRACKET = 3.0
#: A coefficient moves with the effects integrated out if they leave under this share of its
#: column's sum of squares. At most so many do.
_MOST_LEFT, _MOST_LEANING = 0.25, 16
# Below this share of a coefficient's precision, what the effects leave of it is lost to rounding.
_LEAST_LEFT = 1e-9


def leaning_columns(terms: Structure, columns: Floats, is_free: np.ndarray) -> Integers:
    """Return the free columns for which some grouping's effects can nearly stand in."""
    left = np.ones(len(columns))
    for grouping in terms.groupings:
        index, solver = grouping.term, shifts.group_solver(grouping.term)
        for j in np.flatnonzero(is_free & columns.any(axis=1)):
            moments = [np.bincount(index.codes, z * columns[j], index.levels) for z in index.values]
            explained = np.einsum("gab,ag,bg->", solver, moments, moments)
            left[j] = min(left[j], 1 - explained / (columns[j] @ columns[j]))
    order = np.argsort(left.round(6), kind="stable")[:_MOST_LEANING]
    return np.sort(order[left[order] < _MOST_LEFT])


@kernel
def move_spread(
    stream: Stream, own: MixedModel, k: int, factor: Factor, entry: int, walk: Walk, rows: RowLoss
) -> None:
    """Offer one sd or partial correlation a slice update."""
    density = _log_marginal(own, factor, entry, own.noise)
    trial = slicing.first_trial(stream, factor.spread[entry], density, _BRACKET)
    while True:
        factor.spread[entry] = trial.point
        mixed.factorise(own, k, factor, walk)
        if not slicing.fails(trial, _log_marginal(own, factor, entry, own.change)):
            break
        trial = slicing.next_trial(stream, trial)
    for a in range(factor.size):
        for g in range(factor.groups):
            own.change[a, g] = own.noise[a, g] - own.change[a, g]
    mixed.solve_upper(own, factor, own.change)
    linalg.copy(rows.location, walk.trial)
    if not _confirm(stream, own, k, factor, walk, rows):
        factor.spread[entry] = trial.origin
        mixed.factorise(own, k, factor, walk)


@kernel
def _log_marginal(own: MixedModel, factor: Factor, entry: int, noise: Floats) -> float:
    """Write e, and return an entry's log density with the effects integrated out."""
    prior = structure.log_spread_prior(factor, entry)
    return prior + own.scalars.log_volume + mixed.standardise(own, factor, noise)


@kernel
def move_leaning(
    state: State, own: MixedModel, k: int, factor: Factor, walk: Walk, rows: RowLoss
) -> None:
    """Offer the leaning coefficients a draw from their normal marginal."""
    parabolas, prior, shift = own.parabolas, state.prior, own.shift
    size, groups, information = factor.size, factor.groups, own.scalars.information
    mixed.standardise(own, factor, own.noise)
    for m, j in enumerate(parabolas.leaning):
        whitened, is_free = own.whitened[m], prior.variance[j] > 0.0
        for a in range(size):
            linalg.copy(parabolas.cross[k, m, a], whitened[a])
            linalg.rescale(information, whitened[a])
        mixed.solve_lower(own, factor, whitened)
        shift[m] = -linalg.dot(rows.columns[j], own.approximate, len(own.approximate))
        for a in range(size):
            shift[m] += linalg.dot(whitened[a], own.noise[a], groups)
        for n in range(m + 1):
            entry = information * parabolas.gram[m, n]
            for a in range(size):
                entry -= linalg.dot(whitened[a], own.whitened[n, a], groups)
            both_free = is_free and prior.variance[parabolas.leaning[n]] > 0.0
            own.marginal[m, n] = entry if both_free else 0.0
        if not is_free:  # an excluded slope stays at zero
            own.marginal[m, m], shift[m] = 1.0, 0.0
            continue
        if own.marginal[m, m] < _LEAST_LEFT * information * parabolas.gram[m, m]:
            return
        own.marginal[m, m] += 1.0 / prior.variance[j]
        shift[m] -= (state.coefficients[j] - prior.mean[j]) / prior.variance[j]
    linalg.cholesky(own.marginal, len(shift))
    linalg.solve_lower(own.marginal, shift)
    for m, j in enumerate(parabolas.leaning):
        shift[m] += normal(state.stream) if prior.variance[j] > 0.0 else 0.0
    linalg.solve_upper(own.marginal, shift)
    linalg.clear(own.change)
    linalg.copy(rows.location, walk.trial)
    for m, j in enumerate(parabolas.leaning):
        linalg.add_multiple(shift[m], rows.columns[j], walk.trial, len(walk.trial))
        for a in range(size):
            linalg.add_multiple(-shift[m], own.whitened[m, a], own.change[a], groups)
    mixed.solve_upper(own, factor, own.change)
    if _confirm(state.stream, own, k, factor, walk, rows):
        for m, j in enumerate(parabolas.leaning):
            state.coefficients[j] += shift[m]
            linalg.add_multiple(shift[m], rows.columns[j], rows.location, len(rows.location))
            for a in range(size):
                cross = parabolas.cross[k, m, a]
                linalg.add_multiple(information * shift[m], cross, own.gradient[a], groups)


@kernel
def _confirm(
    stream: Stream, own: MixedModel, k: int, factor: Factor, walk: Walk, rows: RowLoss
) -> bool:
    """Test a proposal by what the parabolas miss, and change the effects if it passes."""
    mixed.try_change(own, factor, walk, rows)
    mixed.write_misses(own, walk, rows)
    missed, information = 0.0, own.scalars.information
    for i in range(len(own.loss)):
        missed += walk.direction[i]
    if not missed < exponential(stream):
        return False
    linalg.copy(rows.by_row, own.loss)
    linalg.copy(rows.derivative, own.derivative)
    linalg.add_multiple(1.0, own.moved, rows.offset, len(own.moved))
    for i in range(len(own.loss)):
        step = walk.trial[i] - rows.location[i]
        own.approximate[i] += information * own.parabolas.curvature[i] * step
    for a in range(factor.size):
        for g in range(factor.groups):
            own.present[a, g] += own.change[a, g]
            factor.effects[g * factor.size + a] = own.present[a, g]
        gradient = own.gradient[a][: factor.groups]
        for b in range(factor.size):
            linalg.add_products(information, own.parabolas.own[k, a, b], own.change[b], gradient)
    return True
