"""The coefficients' joint draw, given rows that are normal with known precisions."""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, kernel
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
    wide: bool
    weighted: Floats
    gram: Floats
    solution: Floats


def gaussian_block(size: int, rows: int) -> GaussianBlock:
    """Allocate a block for `size` coefficients."""
    wide = size > rows
    weighted = np.empty((size, rows) if wide else (size + 1, min(rows, _BATCH)))
    order = rows if wide else size + 1
    gram, solution = np.empty((order, order)), np.empty(min(size, rows))
    return GaussianBlock(np.empty(rows), np.empty(rows), wide, weighted, gram, solution)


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
    if block.wide:
        _draw_wide(stream, block, columns, prior, relaxation, coefficients)
    else:
        _draw_tall(stream, block, columns, prior, relaxation, coefficients)


@kernel
def _draw_tall(
    stream: Stream,
    block: GaussianBlock,
    columns: Floats,
    prior: PriorState,
    relaxation: float,
    coefficients: Floats,
) -> None:
    size, rows = columns.shape
    gram, solution = block.gram, block.solution
    clear(gram)
    for start in range(0, rows, _BATCH):
        root = block.root_precision[start : start + _BATCH]
        for j in range(size + 1):  # the target rides along, so the last row of `gram` is X'Wy
            source, out = (
                columns[j][start:] if j < size else block.target[start:],
                block.weighted[j],
            )
            for i in range(len(root)):
                out[i] = source[i] * root[i]
        add_row_products(block.weighted, size + 1, len(root), gram)
    for j in range(size):
        gram[j, j] += 1.0 / prior.variance[j]
        solution[j] = gram[size, j] + prior.mean[j] / prior.variance[j]
    cholesky(gram, size)
    solve_lower(gram, solution)
    noise = math.sqrt(1.0 - relaxation**2)
    for j in range(size):
        solution[j] = (1.0 - relaxation) * solution[j] + noise * normal(stream)
    solve_upper(gram, solution)
    for j in range(size):
        coefficients[j] = relaxation * coefficients[j] + solution[j]


@kernel
def _draw_wide(
    stream: Stream,
    block: GaussianBlock,
    columns: Floats,
    prior: PriorState,
    relaxation: float,
    coefficients: Floats,
) -> None:
    """Draw in O(n²p), after Bhattacharya, Chakraborty and Mallick (2016)."""
    size, rows = columns.shape
    gram, solution, root = block.gram, block.solution, block.root_precision
    noise = math.sqrt(1.0 - relaxation**2)
    clear(gram)
    for i in range(rows):
        gram[i, i] = 1.0
        solution[i] = (1.0 - relaxation) * block.target[i] + noise * normal(stream) / root[i]
    for j in range(size):
        sd, source, out = math.sqrt(prior.variance[j]), columns[j], block.weighted[j]
        for i in range(rows):
            out[i] = source[i] * root[i] * sd
        from_prior = (1.0 - relaxation) * prior.mean[j] + noise * sd * normal(stream)
        add_multiple(-from_prior, source, solution, rows)
        coefficients[j] = relaxation * coefficients[j] + from_prior
    for i in range(rows):
        solution[i] *= root[i]
    add_column_products(block.weighted, gram)
    cholesky(gram, rows)
    solve_lower(gram, solution)
    solve_upper(gram, solution)
    for j in range(size):
        coefficients[j] += math.sqrt(prior.variance[j]) * dot(block.weighted[j], solution, rows)
