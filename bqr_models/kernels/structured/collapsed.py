"""A grouping's normal effects, integrated out of a normal likelihood.

Effects b with the prior N(0, LL') and the log likelihood r'b - ½b'Ab have RR' = I + L'AL, and

    b = L R'⁻¹ (R⁻¹L'r + e),

where e is standard normal and independent of everything that L and r depend on. So with e held
still, those can be drawn from their marginal distribution, and b then follows. No inverse of L
enters that marginal, so it mixes as well near an sd of zero as far from it.

The groups lie along the last axis of every array, so that their small matrix algebra vectorises.
"""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, inlined, kernel
from bqr_models.kernels.moves import slicing
from bqr_models.kernels.moves.gaussian import GaussianBlock
from bqr_models.kernels.numerics import elementary, linalg
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.state import State
from bqr_models.kernels.random import Stream, normal
from bqr_models.kernels.structured import structure
from bqr_models.kernels.structured.structure import Factor, Structure

_BRACKET = 3.0
_AT_ONCE = 6  # sums that one pass over the rows makes


@by_reference
class Sums(NamedTuple):
    """One chain's sums by group, and its workspace."""

    own: Floats  # A, as (effect, effect, group)
    cross: Floats  # Z'W(X, y), as (effect, column, group), and later R⁻¹L' times that
    score: Floats  # r
    noise: Floats  # e
    root: Floats  # L
    factor: Floats  # R
    inverse: Floats  # of R's diagonal
    vector: Floats  # R⁻¹L'r, as a matrix of one column
    totals: Floats  # of one pass, as (group, sum)


def new_sums(terms: Structure, size: int) -> Sums:
    """Allocate the sums for the largest grouping, beside `size` dense coefficients."""
    groups = max((each.term.levels for each in terms.groupings), default=0)
    depth = max((len(each.term.values) for each in terms.groupings), default=1)
    own, factor = np.zeros((2, depth, depth, groups))
    score, noise, inverse = np.zeros((3, depth, groups))
    vector, totals = np.zeros((depth, 1, groups)), np.zeros((groups, _AT_ONCE))
    cross, root = np.zeros((depth, size + 1, groups)), np.zeros((depth, depth))
    return Sums(own, cross, score, noise, root, factor, inverse, vector, totals)


@kernel
def sum_by_group(factor: Factor, block: GaussianBlock, sums: Sums) -> None:
    """Add up Z'W(Z, X, y) over each group's rows."""
    size, count = factor.size, factor.size + len(block.columns) + 1
    for a in range(size):
        for first in range(0, count, _AT_ONCE):
            _add_rows(factor, a, block, first, sums.totals[: factor.groups])
            for k in range(first, min(first + _AT_ONCE, count)):
                out = sums.own[a, k] if k < size else sums.cross[a, k - size]
                for g in range(factor.groups):
                    unit = factor.units[g * size + a]
                    out[g] = sums.totals[g, k - first] * (unit * unit if k < size else unit)


@kernel
def _add_rows(factor: Factor, a: int, block: GaussianBlock, first: int, out: Floats) -> None:
    """Sum the weighted products of effect a's values with six columns of (Z, X, y)."""
    codes, values, root = factor.codes, factor.values[a], block.root_precision
    p, q = _column(factor, block, first), _column(factor, block, first + 1)
    r, s = _column(factor, block, first + 2), _column(factor, block, first + 3)
    t, u = _column(factor, block, first + 4), _column(factor, block, first + 5)
    linalg.clear(out)
    for i in range(len(codes)):
        if codes[i] >= 0:
            weight, total = root[i] * root[i] * values[i], out[codes[i]]
            for k, entry in enumerate((p[i], q[i], r[i], s[i], t[i], u[i])):
                total[k] += weight * entry


@inlined
def _column(factor: Factor, block: GaussianBlock, k: int) -> Floats:
    if k < factor.size:
        return factor.values[k]
    return block.columns[k - factor.size] if k < factor.size + len(block.columns) else block.target


@kernel
def _factorise(factor: Factor, sums: Sums) -> None:
    """Write L, and each group's R."""
    size, groups, root = factor.size, factor.groups, sums.root
    structure.write_root(factor, root)
    for a in range(size):
        for b in range(a + 1):
            out, inverse = sums.factor[a, b][:groups], sums.inverse[b]
            linalg.clear(out)
            for c in range(a, size):
                for d in range(b, size):
                    linalg.add_multiple(root[c, a] * root[d, b], sums.own[c, d], out, groups)
            for c in range(b):
                linalg.add_products(-1.0, sums.factor[a, c], sums.factor[b, c], out)
            if b < a:
                linalg.multiply(inverse, out)
                continue
            for g in range(groups):
                out[g] = math.sqrt(1.0 + (out[g] if out[g] > 0.0 else 0.0))
                inverse[g] = 1.0 / out[g]


@kernel
def _whiten(factor: Factor, sums: Sums, matrices: Floats, j: int) -> None:
    """Replace column j of each group's matrix by R⁻¹L' times it."""
    for a in range(factor.size):
        out = matrices[a, j][: factor.groups]
        linalg.rescale(sums.root[a, a], out)
        for c in range(a + 1, factor.size):
            linalg.add_multiple(sums.root[c, a], matrices[c, j], out, len(out))
        for c in range(a):
            linalg.add_products(-1.0, sums.factor[a, c], matrices[c, j], out)
        linalg.multiply(sums.inverse[a], out)


@kernel
def _whiten_score(factor: Factor, sums: Sums) -> None:
    for a in range(factor.size):
        linalg.copy(sums.score[a][: factor.groups], sums.vector[a, 0])
    _whiten(factor, sums, sums.vector, 0)


@kernel
def _write_score(factor: Factor, coefficients: Floats, sums: Sums) -> None:
    """Write ``sums.cross`` times (-β, 1)."""
    for a in range(factor.size):
        out = sums.score[a][: factor.groups]
        linalg.copy(sums.cross[a, -1][: len(out)], out)
        for j, coefficient in enumerate(coefficients):
            linalg.add_multiple(-coefficient, sums.cross[a, j], out, len(out))


@kernel
def standardise(factor: Factor, coefficients: Floats, sums: Sums) -> None:
    """Find each group's r and e."""
    size, groups = factor.size, factor.groups
    _factorise(factor, sums)
    _write_score(factor, coefficients, sums)
    _whiten_score(factor, sums)
    for a in range(size):  # L⁻¹b
        out = sums.noise[a][:groups]
        for g in range(groups):
            out[g] = factor.effects[g * size + a] / factor.units[g * size + a]
        for c in range(a):
            linalg.add_multiple(-sums.root[a, c], sums.noise[c], out, groups)
        linalg.rescale(1.0 / sums.root[a, a], out)
    for a in range(size):
        out = sums.noise[a][:groups]
        linalg.multiply(sums.factor[a, a], out)
        for c in range(a + 1, size):
            linalg.add_products(1.0, sums.factor[c, a], sums.noise[c], out)
        linalg.add_multiple(-1.0, sums.vector[a, 0], out, groups)


@kernel
def move_spread(stream: Stream, factor: Factor, sums: Sums) -> None:
    """Slice-sample each sd and partial correlation, with the effects integrated out.

    This follows `standardise`, and leaves each R up to date.
    """
    for entry, origin in enumerate(factor.spread):
        if structure.is_free(factor, entry):
            trial = slicing.first_trial(
                stream, origin, _log_marginal(factor, entry, sums), _BRACKET
            )
            while slicing.fails(trial, _log_spread(factor, entry, trial.point, sums)):
                trial = slicing.next_trial(stream, trial)


@kernel
def _log_spread(factor: Factor, entry: int, point: float, sums: Sums) -> float:
    """Move an entry of the spread to `point`, and return the marginal log density there."""
    factor.spread[entry] = point
    _factorise(factor, sums)
    _whiten_score(factor, sums)
    return _log_marginal(factor, entry, sums)


@kernel
def _log_marginal(factor: Factor, entry: int, sums: Sums) -> float:
    total = structure.log_spread_prior(factor, entry)
    for a in range(factor.size):
        whitened, diagonal = sums.vector[a, 0], sums.factor[a, a]
        for g in range(factor.groups):
            total += 0.5 * whitened[g] ** 2 - elementary.log(diagonal[g])
    return total


@kernel
def absorb(factor: Factor, sums: Sums, out: Floats) -> None:
    """Add what integrating out the effects takes from the lower triangle of (X, y)'W(X, y)."""
    for j in range(len(out)):
        _whiten(factor, sums, sums.cross, j)
    for a in range(factor.size):
        linalg.add_row_products(sums.cross[a], len(out), factor.groups, out)


@kernel
def draw_effects(state: State, factor: Factor, sums: Sums, relaxation: float) -> None:
    """Redraw e, over-relaxed, and rebuild the effects from it. This follows `absorb`."""
    size, groups, fresh = factor.size, factor.groups, math.sqrt(1.0 - relaxation**2)
    _write_score(factor, state.coefficients, sums)
    for a in range(size - 1, -1, -1):  # L⁻¹b
        out, noise = sums.score[a][:groups], sums.noise[a]
        for g in range(groups):
            out[g] += relaxation * noise[g] + fresh * normal(state.stream)
        for c in range(a + 1, size):
            linalg.add_products(-1.0, sums.factor[c, a], sums.score[c], out)
        linalg.multiply(sums.inverse[a], out)
    for a in range(size):
        out = sums.vector[a, 0][:groups]
        linalg.clear(out)
        for c in range(a + 1):
            linalg.add_multiple(sums.root[a, c], sums.score[c], out, groups)
        for g in range(groups):
            factor.effects[g * size + a] = out[g] * factor.units[g * size + a]
