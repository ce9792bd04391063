"""The coefficients' joint draw, given rows that are normal with known precisions."""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Integers, kernel
from bqr_models.kernels.linalg import (
    add_column_products,
    add_multiple,
    add_row_products,
    cholesky,
    clear,
    dot,
    solve_lower,
    solve_upper,
)
from bqr_models.kernels.prior import PriorState
from bqr_models.kernels.random import Stream, normal

# Rows are weighted in batches that stay in the processor's cache.
_BATCH = 512


class GaussianBlock(NamedTuple):
    """Row i says that ``target[i]`` is N(xᵢ'β, 1 / root_precision[i]²). The rest is workspace."""

    target: Floats
    root_precision: Floats
    free: Integers  # the coefficients whose variance is not zero
    weighted: Floats
    gram: Floats
    solution: Floats


def gaussian_block(size: int, rows: int) -> GaussianBlock:
    """Allocate a block for `size` coefficients."""
    weighted = np.empty((size + 1, rows if size > rows else min(rows, _BATCH)))
    order, free = min(size, rows) + 1, np.empty(size, dtype=np.int64)
    gram, solution = np.empty((order, order)), np.empty(order)
    return GaussianBlock(np.empty(rows), np.empty(rows), free, weighted, gram, solution)


@kernel
def draw_coefficients(
    stream: Stream,
    block: GaussianBlock,
    columns: Floats,
    prior: PriorState,
    relaxation: float,
    coefficients: Floats,
) -> None:
    """Replace β by m + relaxation·(β - m) + noise, which leaves its conditional N(m, V) intact.

    A negative relaxation (Adler 1981) offsets the positive correlation that the latent variables
    carry from one sweep to the next.
    """
    count = 0
    for j in range(len(coefficients)):
        if prior.variance[j] > 0.0:
            block.free[count] = j
            count += 1
    clear(block.gram)
    if count > columns.shape[1]:
        _draw_wide(stream, block, columns, block.free[:count], prior, relaxation, coefficients)
    else:
        _draw_tall(stream, block, columns, block.free[:count], prior, relaxation, coefficients)


@kernel
def _draw_tall(
    stream: Stream,
    block: GaussianBlock,
    columns: Floats,
    free: Integers,
    prior: PriorState,
    relaxation: float,
    coefficients: Floats,
) -> None:
    size, gram, solution = len(free), block.gram, block.solution[: len(free)]
    for start in range(0, columns.shape[1], _BATCH):
        root = block.root_precision[start : start + _BATCH]
        for a in range(size + 1):  # the target rides along, so the last row of `gram` is X'Wy
            source = columns[free[a]][start:] if a < size else block.target[start:]
            out = block.weighted[a]
            for i in range(len(root)):
                out[i] = source[i] * root[i]
        add_row_products(block.weighted, size + 1, len(root), gram)
    for a, j in enumerate(free):
        gram[a, a] += 1.0 / prior.variance[j]
        solution[a] = gram[size, a] + prior.mean[j] / prior.variance[j]
    cholesky(gram, size)
    solve_lower(gram, solution)
    noise = math.sqrt(1.0 - relaxation**2)
    for a in range(size):
        solution[a] = (1.0 - relaxation) * solution[a] + noise * normal(stream)
    solve_upper(gram, solution)
    for a, j in enumerate(free):
        coefficients[j] = relaxation * coefficients[j] + solution[a]


@kernel
def _draw_wide(
    stream: Stream,
    block: GaussianBlock,
    columns: Floats,
    free: Integers,
    prior: PriorState,
    relaxation: float,
    coefficients: Floats,
) -> None:
    """Draw in O(n²p), after Bhattacharya, Chakraborty and Mallick (2016)."""
    rows = columns.shape[1]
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
        add_multiple(-from_prior, source, solution, rows)
        coefficients[j] = relaxation * coefficients[j] + from_prior
    for i in range(rows):
        solution[i] *= root[i]
    add_column_products(block.weighted[: len(free)], gram)
    cholesky(gram, rows)
    solve_lower(gram, solution)
    solve_upper(gram, solution)
    for a, j in enumerate(free):
        coefficients[j] += math.sqrt(prior.variance[j]) * dot(block.weighted[a], solution, rows)
