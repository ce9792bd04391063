"""The coefficients' joint draw, given rows that are normal with known precisions.

It is over-relaxed (Adler 1981), which offsets the positive correlation that latent variables carry
from one sweep to the next. Wide data are drawn after Bhattacharya, Chakraborty and Mallick (2016).
"""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Integers, kernel
from bqr_models.kernels.numerics import linalg
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.state import State
from bqr_models.kernels.random import normal

#: Rows are taken in batches that stay in the processor's cache.
BATCH = 512


@by_reference
class GaussianBlock(NamedTuple):
    """Row i says that ``target[i]`` is N(xᵢ'β, 1 / root_precision[i]²). The rest is workspace."""

    columns: Floats
    target: Floats
    root_precision: Floats
    relaxation: float
    free: Integers  # the coefficients whose variance is not zero
    weighted: Floats
    gram: Floats
    solution: Floats


def gaussian_block(columns: Floats, relaxation: float = -0.8, tall: bool = False) -> GaussianBlock:
    """Allocate one chain's block. A `tall` one uses the Gram matrix even for wide data."""
    size, rows = columns.shape
    # With few rows to a column the prior dominates, and there over-relaxing would slow the tails.
    relaxation = relaxation if rows >= 4 * size else 0.0
    weighted = np.empty((size + 1, rows if size > rows and not tall else min(rows, BATCH)))
    order, free = (size if tall else min(size, rows)) + 1, np.empty(size, dtype=np.int64)
    workspace = free, weighted, np.empty((order, order)), np.empty(order)
    return GaussianBlock(columns, np.empty(rows), np.empty(rows), relaxation, *workspace)


@kernel
def draw_coefficients(state: State, block: GaussianBlock) -> None:
    """Replace β by m + relaxation·(β - m) + noise, which leaves its conditional N(m, V) intact."""
    free = block.free[: _list_free(state, block)]
    linalg.clear(block.gram)
    if len(free) > len(block.target):
        _draw_wide(state, block, free)
    else:
        add_gram(block, free, block.gram)
        _draw_tall(state, block, free)


@kernel
def draw_given_gram(state: State, block: GaussianBlock, gram: Floats) -> None:
    """Redraw β, over-relaxed, under a normal likelihood that is given as its (X, y)'W(X, y)."""
    free = block.free[: _list_free(state, block)]
    for a, j in enumerate(free):
        block.gram[len(free), a] = gram[-1, j]
        for b in range(a + 1):
            block.gram[a, b] = gram[j, free[b]]
    _draw_tall(state, block, free)


@kernel
def _list_free(state: State, block: GaussianBlock) -> int:
    count = 0
    for j in range(len(state.coefficients)):
        if state.prior.variance[j] > 0.0:
            block.free[count] = j
            count += 1
    return count


@kernel
def add_gram(block: GaussianBlock, free: Integers, gram: Floats) -> None:
    """Add (X, y)'W(X, y) to the lower triangle of `gram`, for the `free` columns."""
    columns, size = block.columns, len(free)
    for start in range(0, columns.shape[1], BATCH):
        root = block.root_precision[start : start + BATCH]
        for a in range(size + 1):
            source = columns[free[a]][start:] if a < size else block.target[start:]
            out = block.weighted[a]
            for i in range(len(root)):
                out[i] = source[i] * root[i]
        linalg.add_row_products(block.weighted, size + 1, len(root), gram)


@kernel
def _draw_tall(state: State, block: GaussianBlock, free: Integers) -> None:
    stream, prior, coefficients = state.stream, state.prior, state.coefficients
    size, gram, relaxation = len(free), block.gram, block.relaxation
    solution = block.solution[:size]
    for a, j in enumerate(free):
        gram[a, a] += 1.0 / prior.variance[j]
        solution[a] = gram[size, a] + prior.mean[j] / prior.variance[j]
    linalg.cholesky(gram, size)
    linalg.solve_lower(gram, solution)
    noise = math.sqrt(1.0 - relaxation**2)
    for a in range(size):
        solution[a] = (1.0 - relaxation) * solution[a] + noise * normal(stream)
    linalg.solve_upper(gram, solution)
    for a, j in enumerate(free):
        coefficients[j] = relaxation * coefficients[j] + solution[a]


@kernel
def _draw_wide(state: State, block: GaussianBlock, free: Integers) -> None:
    """Draw in O(n²p)."""
    stream, prior, coefficients = state.stream, state.prior, state.coefficients
    columns, relaxation, rows = block.columns, block.relaxation, len(block.target)
    gram, solution, root = block.gram, block.solution[:rows], block.root_precision
    noise = math.sqrt(1.0 - relaxation**2)
    for i in range(rows):
        gram[i, i] = 1.0
        solution[i] = (1.0 - relaxation) * block.target[i] + noise * normal(stream) / root[i]
    for a, j in enumerate(free):
        sd, source, out = math.sqrt(prior.variance[j]), columns[j], block.weighted[a]
        for i in range(rows):
            out[i] = source[i] * root[i] * sd
        from_prior = (1.0 - relaxation) * prior.mean[j] + noise * sd * normal(stream)
        linalg.add_multiple(-from_prior, source, solution, rows)
        coefficients[j] = relaxation * coefficients[j] + from_prior
    for i in range(rows):
        solution[i] *= root[i]
    linalg.add_column_products(block.weighted[: len(free)], gram)
    linalg.cholesky(gram, rows)
    linalg.solve_lower(gram, solution)
    linalg.solve_upper(gram, solution)
    for a, j in enumerate(free):
        projection = linalg.dot(block.weighted[a], solution, rows)
        coefficients[j] += math.sqrt(prior.variance[j]) * projection
