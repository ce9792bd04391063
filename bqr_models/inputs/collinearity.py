"""Finding columns whose coefficients the data cannot tell apart."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack, solve_triangular

from bqr_models.errors import DataWarning, listing, warn
from bqr_models.kernels.compiling import Floats


def warn_if_redundant(columns: Floats, names: Sequence[str], factors: Sequence[str]) -> None:
    """Name the constant and the exactly collinear columns of a design, once centred.

    `factors` are those that have a single level.
    """
    labels, varying = np.array(names, dtype=object), columns.any(axis=1)
    if constant := [*labels[~varying], *factors]:
        warn(
            f"These columns are constant, so the data say nothing about their coefficients: "
            f"{listing(constant)}. Drop them from the formula.",
            DataWarning,
        )
    if not varying.all():
        columns, labels = columns[varying], labels[varying]
    if (collinear := _collinear(columns)).any():
        warn(
            f"These columns are exactly collinear, so only the prior separates their coefficients: "
            f"{listing(labels[collinear], most=12)}. Drop one from each related set.",
            DataWarning,
        )


def _collinear(columns: Floats) -> np.ndarray:
    size, rows = columns.shape
    involved = np.zeros(size, dtype=bool)
    if size > rows:  # some always are, so look only for copies
        unit = columns / np.linalg.norm(columns, axis=1, keepdims=True)
        probe = np.abs(unit @ np.sin(np.arange(1.0, rows + 1) ** 2))
        order = np.argsort(probe)
        copies = np.diff(probe[order]) < 1e-13
        involved[order[:-1][copies]] = involved[order[1:][copies]] = rows > 2
    elif size > 1:
        gram = columns @ columns.T
        norms = np.sqrt(np.diag(gram))
        factor, order, rank, _ = lapack.dpstrf(gram / np.outer(norms, norms), tol=1e-12)
        if rank < size:
            recipe = solve_triangular(factor[:rank, :rank], factor[:rank, rank:])
            involved[order[:rank] - 1] = np.abs(recipe).max(axis=1) > 1e-6
            involved[order[rank:] - 1] = True
    return involved
