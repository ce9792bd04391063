"""Trading a coefficient against the group effects that can stand in for it.

An intercept, a group-level predictor or an outer group's effect can rise while the inner effects
fall, and leave every fitted value as it was. Only the priors then vary, so the step is drawn from
a normal distribution. This is the centred half of interweaving (Yu and Meng 2011).
"""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Integers, kernel
from bqr_models.kernels.numerics.linalg import clear, solve_lower, solve_upper
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.rows import Index
from bqr_models.kernels.plumbing.state import State
from bqr_models.kernels.random import Stream, normal
from bqr_models.kernels.structured.structure import Factor, Structure, Terms, factor_at, write_root

_DENSE = -1


@by_reference
class Shifts(NamedTuple):
    """Each shift's inner grouping, outer grouping, position, and starts in the next two arrays."""

    table: Integers
    multiples: Floats  # of the step, by which each inner effect falls
    parents: Integers  # each inner group's outer one


@by_reference
class ShiftSpace(NamedTuple):
    """One chain's workspace."""

    root: Floats
    pull: Floats
    precision: Floats  # of each outer group's step
    step: Floats


def find_shifts(structure: Structure, columns: Floats) -> Shifts:
    """List what each grouping can stand in for, among the `columns` and the groupings round it."""
    learned = {k: each.term for k, each in enumerate(structure.groupings) if len(each.scales)}
    table, multiples, parents = [], [np.empty(0)], [np.empty(0, np.int64)]
    for k, inner in learned.items():
        candidates = [
            (_DENSE, j, x, np.zeros(inner.levels, np.int64)) for j, x in enumerate(columns)
        ]
        for m, outer in learned.items():
            if m != k and (within := inner.parents(outer.codes)) is not None:
                candidates += [(m, a, x, within) for a, x in enumerate(outer.values)]
        solver = group_solver(inner) if candidates else np.empty(0)
        for m, position, column, within in candidates:
            moments = np.array(
                [np.bincount(inner.codes, x * column, inner.levels) for x in inner.values]
            )
            fit = np.einsum("gab,bg->ga", solver, moments)
            missed = column - np.einsum("ia,ai->i", fit[inner.codes], inner.values)
            if column.any() and np.abs(missed).max() <= 1e-11 * np.abs(column).max():
                table.append([k, m, position, sum(map(len, multiples)), sum(map(len, parents))])
                multiples.append(fit.ravel())
                parents.append(within)
    return Shifts(
        np.array(table, np.int64).reshape(-1, 5), np.hstack(multiples), np.hstack(parents)
    )


def group_solver(index: Index) -> Floats:
    """Return the pseudoinverse of each group's Z'Z."""
    grams = [
        [np.bincount(index.codes, a * b, index.levels) for a in index.values] for b in index.values
    ]
    units = np.sqrt(np.mean(index.values**2, axis=1)) + 1e-300
    scaling = np.outer(units, units)
    return np.linalg.pinv(np.transpose(grams) / scaling, rcond=1e-12, hermitian=True) / scaling


def new_shift_space(structure: Structure) -> ShiftSpace:
    """Allocate one chain's workspace for the shifts."""
    size = max((len(each.term.values) for each in structure.groupings), default=1)
    count = max((each.term.levels for each in structure.groupings), default=1)
    return ShiftSpace(
        root=np.zeros((size, size)),
        pull=np.zeros(size),
        precision=np.zeros(count),
        step=np.zeros(count),
    )


@kernel
def shift_all(
    state: State, terms: Terms, shifts: Shifts, space: ShiftSpace, intercepts: State, skipped: int
) -> None:
    """Make every shift.

    If the first column is `skipped`, the leading coefficients of `intercepts` stand in for it.
    """
    for row in shifts.table:
        inner, position = factor_at(terms, row[0]), row[2]
        multiples, parents = shifts.multiples[row[3] :], shifts.parents[row[4] :]
        _inner_prior(inner, multiples, parents, space)
        if row[1] != _DENSE:
            _move_outer(state.stream, factor_at(terms, row[1]), position, space)
        elif position >= skipped:
            _move_dense(state, position - skipped, position - skipped + 1, space)
        else:
            _move_dense(
                intercepts, 0, len(intercepts.coefficients) - len(state.coefficients), space
            )
        for g in range(inner.groups):
            for at in range(g * inner.size, (g + 1) * inner.size):
                inner.effects[at] -= space.step[parents[g]] * multiples[at]


@kernel
def times_precision(root: Floats, vector: Floats) -> None:
    """Replace `vector` by (LL')⁻¹ times it."""
    solve_lower(root, vector)
    solve_upper(root, vector)


@kernel
def _inner_prior(inner: Factor, multiples: Floats, parents: Integers, space: ShiftSpace) -> None:
    """Write the precision and the score that the inner effects' prior gives each step."""
    clear(space.precision)
    clear(space.step)
    write_root(inner, space.root)
    pull = space.pull[: inner.size]
    for a in range(inner.size):
        clear(pull)
        pull[a] = 1.0
        times_precision(space.root, pull)
        for g in range(inner.groups):
            first, along = g * inner.size, 0.0
            for b in range(inner.size):
                along += pull[b] * multiples[first + b]
            space.precision[parents[g]] += along * multiples[first + a]
            space.step[parents[g]] += along * inner.effects[first + a]


@kernel
def _move_dense(state: State, start: int, stop: int, space: ShiftSpace) -> None:
    prior, precision, score = state.prior, space.precision[0], space.step[0]
    space.step[0] = 0.0
    for j in range(start, stop):
        if not prior.variance[j] > 0.0:  # an excluded slope stays at zero
            return
        precision += 1.0 / prior.variance[j]
        score -= (state.coefficients[j] - prior.mean[j]) / prior.variance[j]
    space.step[0] = score / precision + normal(state.stream) / math.sqrt(precision)
    for j in range(start, stop):
        state.coefficients[j] += space.step[0]


@kernel
def _move_outer(stream: Stream, outer: Factor, position: int, space: ShiftSpace) -> None:
    write_root(outer, space.root)
    pull = space.pull[: outer.size]
    clear(pull)
    pull[position] = 1.0
    times_precision(space.root, pull)
    for g in range(outer.groups):
        precision, score = space.precision[g] + pull[position], space.step[g]
        for a in range(outer.size):
            score -= pull[a] * outer.effects[g * outer.size + a]
        space.step[g] = score / precision + normal(stream) / math.sqrt(precision)
        outer.effects[g * outer.size + position] += space.step[g]
