"""The design as X = ZT, where each row of Z has only a few runs of four adjacent entries.

A cubic B-spline has four functions at each point, and rows that share a value share one indicator
(compare Lang, Umlauf, Wechselberger, Harttgen and Kneib 2014). Sums over the rows are made in Z,
at a cost that does not grow with the size of a basis, and T then carries them over to X. The other
columns lie in runs that every row has.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bqr_models.kernels.compiling import Floats, Integers, kernel
from bqr_models.kernels.moves.gaussian import GaussianBlock
from bqr_models.kernels.numerics import linalg
from bqr_models.kernels.numerics.lanes import add_four
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.structured.collapsed import Sums
from bqr_models.kernels.structured.structure import Factor

RUN = 4
#: Each row's first function, and the values of the `RUN` from there, as (row, RUN).
type Runs = tuple[Integers, Floats]
_MOST_MISSED = 1e-10  # of a column's largest entry, by ZT
_LARGEST_MULTIPLE = 1e3  # in T, likewise; beyond it, T'(Z'WZ)T would lose too many digits
_ROWS_PER_FUNCTION = 2  # with fewer, T costs more than the rows
_MOST_FILLED = 0.6  # of a row of X, that the runs may amount to


class LocalBasis(NamedTuple):
    """Functions of which each row has `RUN` adjacent ones, and that span some of the `columns`."""

    columns: slice  # of the design, which may also need a constant
    starts: Integers  # each row's first function
    values: Floats  # (row, RUN)

    @property
    def size(self) -> int:
        """The number of its functions."""
        return int(self.starts.max()) + RUN


@by_reference
class Local(NamedTuple):
    """Z and T, which all chains share. They are empty if the design is better left dense."""

    starts: Integers  # (row, run), ascending in each row
    values: Floats  # (row, entry)
    transform: Floats  # T
    spans: Integers  # of the entries in each row of T that are not zero


@by_reference
class LocalSpace(NamedTuple):
    """One chain's workspace, in which q counts the columns of Z and p those of X."""

    vector: Floats  # q
    square: Floats  # (q, q)
    half: Floats  # (p, q)
    turned: Floats  # (q, p)
    by_group: Floats  # (group, q)
    by_function: Floats  # (q, group)


def local_form(columns: Floats, bases: Sequence[LocalBasis]) -> Local:
    """Write the design in terms of each of the `bases` that reproduces its columns."""
    size, count = columns.shape
    fits = [(each, _multiples(each, columns)) for each in bases if len(each.starts) == count]
    kept = [(basis, multiples) for basis, multiples in fits if multiples is not None]
    dense = np.ones(size, bool)
    for basis, _ in kept:
        dense[basis.columns] = False
    shared = RUN * math.ceil((1 + dense.sum()) / RUN)  # a constant, and then the other columns
    width, functions = shared + RUN * len(kept), shared + sum(basis.size for basis, _ in kept)
    if width > _MOST_FILLED * size or count < _ROWS_PER_FUNCTION * functions:
        none = np.zeros((0, 0), np.int64)
        return Local(none, np.zeros((0, 0)), np.zeros((0, 0)), none)
    starts, values = np.tile(np.arange(0, width, RUN), (count, 1)), np.zeros((count, width))
    transform, first = np.zeros((functions, size)), shared
    values[:, 0], values[:, 1 : 1 + dense.sum()] = 1.0, columns[dense].T
    transform[1 + np.arange(dense.sum()), np.flatnonzero(dense)] = 1.0
    for run, (basis, multiples) in enumerate(kept, shared // RUN):
        starts[:, run], values[:, RUN * run : RUN * (run + 1)] = first + basis.starts, basis.values
        transform[np.r_[0, first : first + basis.size], basis.columns] = multiples
        first += basis.size
    used = transform != 0
    spans = np.column_stack([used.argmax(axis=1), size - used[:, ::-1].argmax(axis=1)])
    return Local(starts, values, transform, spans * used.any(axis=1)[:, None])


def _multiples(basis: LocalBasis, columns: Floats) -> Floats | None:
    """Regress a basis's columns on a constant and its functions. Return None unless that fits."""
    own, count = columns[basis.columns].T, len(basis.starts)
    places = (basis.starts[:, None] + np.arange(RUN)).ravel()
    functions = sparse.csr_array((basis.values.ravel(), places, RUN * np.arange(count + 1)))
    functions = sparse.hstack([np.ones((count, 1)), functions], "csr")
    gram = (functions.T @ functions).toarray()
    units = 1 / np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), np.inf))
    scaling = np.outer(units, units)
    inverse = scaling * np.linalg.pinv(gram * scaling, rcond=1e-12, hermitian=True)
    found = inverse @ (functions.T @ own)
    found += inverse @ (functions.T @ (own - functions @ found))  # which regains the lost digits
    largest, missed = (np.abs(each).max(axis=0) for each in (own, own - functions @ found))
    is_exact = (missed <= _MOST_MISSED * largest).all()
    return found if is_exact and (np.abs(found) <= _LARGEST_MULTIPLE * largest).all() else None


def new_local_space(local: Local, groups: int) -> LocalSpace:
    """Allocate one chain's workspace, for groupings of up to so many `groups`."""
    q, p = local.transform.shape
    return LocalSpace(
        vector=np.zeros(q),
        square=np.zeros((q, q)),
        half=np.zeros((p, q)),
        turned=np.zeros((q, p)),
        by_group=np.zeros((groups, q)),
        by_function=np.zeros((q, groups)),
    )


@kernel
def residuals(
    local: Local, space: LocalSpace, response: Floats, coefficients: Floats, out: Floats
) -> None:
    """Write `response` minus Xβ."""
    multiples = space.vector
    for a in range(len(multiples)):
        first, stop = local.spans[a, 0], local.spans[a, 1]
        multiples[a] = linalg.dot(local.transform[a][first:], coefficients[first:], stop - first)
    for i in range(len(out)):
        total, values = response[i], local.values[i]
        for run in range(local.starts.shape[1]):
            at, own = np.uint64(local.starts[i, run]), np.uint64(RUN * run)
            for k in range(RUN):
                total -= values[own + np.uint64(k)] * multiples[at + np.uint64(k)]
        out[i] = total


@kernel
def write_projections(local: Local, space: LocalSpace, block: GaussianBlock, out: Floats) -> None:
    """Write X'Wy, for the `block`'s precisions and target."""
    linalg.clear(space.vector)
    for i in range(len(block.target)):
        weighted = block.root_precision[i] ** 2 * block.target[i]
        for run in range(local.starts.shape[1]):
            add_four(weighted, local.values[i], RUN * run, space.vector, local.starts[i, run])
    linalg.clear(out)
    for a, total in enumerate(space.vector):
        linalg.add_multiple(total, local.transform[a], out, local.transform.shape[1])


@kernel
def write_gram(local: Local, space: LocalSpace, block: GaussianBlock, out: Floats) -> None:
    """Write X'WX in the leading rows and columns of `out`."""
    square = space.square
    linalg.clear(square)
    for i in range(len(block.target)):
        weight, starts, values = block.root_precision[i] ** 2, local.starts[i], local.values[i]
        for run in range(len(starts)):
            at, own = starts[run], RUN * run
            p, q, r, s = square[at], square[at + 1], square[at + 2], square[at + 3]
            a, b = weight * values[own], weight * values[own + 1]
            c, d = weight * values[own + 2], weight * values[own + 3]
            for other in range(run + 1):
                to = starts[other]
                add_four(a, values, RUN * other, p, to)
                add_four(b, values, RUN * other, q, to)
                add_four(c, values, RUN * other, r, to)
                add_four(d, values, RUN * other, s, to)
    for j in range(len(square)):
        for k in range(j):
            square[k, j] = square[j, k]
    _carry_over(local, square, len(square), space.half)
    _transpose(space.half, space.turned)
    _carry_over(local, space.turned, len(space.half), out)


@kernel
def sum_by_group(
    local: Local, space: LocalSpace, factor: Factor, block: GaussianBlock, sums: Sums
) -> None:
    """Write what `collapsed.sum_by_group` does."""
    size, groups = factor.size, factor.groups
    for a in range(size):
        own, cross, totals = sums.own[a], sums.cross[a], space.by_group[:groups]
        linalg.clear(totals)
        linalg.clear(own)
        linalg.clear(cross[-1])
        for i, g in enumerate(factor.codes):
            if g >= 0:
                unit = factor.units[g * size + a]
                weight = block.root_precision[i] ** 2 * factor.values[a, i] * unit
                cross[-1, g] += weight * block.target[i]
                for b in range(size):
                    own[b, g] += weight * factor.values[b, i] * unit
                for run in range(local.starts.shape[1]):
                    add_four(weight, local.values[i], RUN * run, totals[g], local.starts[i, run])
        _transpose(totals, space.by_function)
        _carry_over(local, space.by_function, groups, cross)


@kernel
def _carry_over(local: Local, matrix: Floats, length: int, out: Floats) -> None:
    """Write T' times the first `length` columns of `matrix`."""
    for j in range(local.transform.shape[1]):
        linalg.clear(out[j][:length])
    for a in range(len(local.transform)):
        for j in range(local.spans[a, 0], local.spans[a, 1]):
            linalg.add_multiple(local.transform[a, j], matrix[a], out[j], length)


@kernel
def _transpose(matrix: Floats, out: Floats) -> None:
    for j in range(matrix.shape[1]):
        for i in range(len(matrix)):
            out[j, i] = matrix[i, j]
