"""The map from latent coefficients onto the cone Mβ ≥ 0.

The prior is stated on latent coefficients u, which are free. The fit uses β = u + N'max(-Mu, 0),
where MN' = I, so that Mβ = max(Mu, 0). An inequality that u breaks thus holds in β as an equality,
which has a positive probability: a monotone curve can be exactly flat. No prior is truncated, so
none has a normalising constant that depends on its learned sd.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from bqr_models.kernels.compiling import Floats, Integers, kernel
from bqr_models.kernels.numerics import linalg

_ROUNDING = 1e-10
_LEADING = 6
_LEAST_VARIANCE = 1e-9  # of a correlation matrix, in any direction
_ROUNDS = 50  # of the active-set method, for each inequality


class Inequalities(NamedTuple):
    """``matrix @ β[columns] >= 0``, for a matrix whose rows are linearly independent."""

    columns: slice  # of the design
    matrix: Floats


class Cone(NamedTuple):
    """All the inequalities of one vector of coefficients."""

    matrix: Floats  # M
    generators: Floats  # N, whose row j raises inequality j and changes no other
    spans: Integers  # the first and the last column, plus one, that each row involves

    @classmethod
    def of(cls, parts: Sequence[Inequalities], size: int) -> Self:
        """Join inequalities on separate columns, of `size` coefficients in all."""
        count = sum(len(part.matrix) for part in parts)
        matrix, generators = np.zeros((2, count, size))
        spans, first = np.zeros((count, 2), np.int64), 0
        for columns, own in parts:
            rows = slice(first, first := first + len(own))
            matrix[rows, columns] = own / np.linalg.norm(own, axis=1, keepdims=True)
            generators[rows, columns] = np.linalg.pinv(matrix[rows, columns]).T
            spans[rows] = columns.start, columns.stop
        return cls(matrix, generators, spans)

    @property
    def involved(self) -> np.ndarray:
        """Mark the coefficients that lie in some inequality's span."""
        places = np.arange(self.matrix.shape[1])
        return ((self.spans[:, :1] <= places) & (places < self.spans[:, 1:])).any(axis=0)

    @property
    def is_detail(self) -> np.ndarray:
        """Mark all but the first coefficients of each span, which carry nearly all of its fit.

        The others stray only now and then, when a short stretch flattens. Thinning a chain until
        they too mixed would cost much and change little.
        """
        leading = self._replace(spans=np.minimum(self.spans, self.spans[:, :1] + _LEADING))
        return self.involved & ~leading.involved

    def affects(self, combinations: Floats) -> np.ndarray:
        """Mark the columns of multiples that give any weight to a constrained coefficient."""
        sizes = np.abs(combinations[: len(self.involved)])
        return sizes[self.involved].max(axis=0) > _ROUNDING * sizes.max(axis=0)

    def within(self, columns: slice) -> Self:
        """Return the cone of some adjacent coefficients, which split no inequality."""
        rows = self.matrix[:, columns].any(axis=1)
        return self._replace(
            matrix=np.ascontiguousarray(self.matrix[rows, columns]),
            generators=np.ascontiguousarray(self.generators[rows, columns]),
            spans=self.spans[rows] - columns.start,
        )

    def rectified(self, latent: Any, xp: Any = np) -> Any:
        """Return β for each u along the last axis. `xp` is NumPy, or PyTensor's counterpart."""
        return latent + xp.maximum(-(latent @ self.matrix.T), 0) @ self.generators

    def nearest(self, points: Floats, covariance: Floats) -> Floats:
        """Project each row of `points` on the cone, in the metric that a covariance gives.

        By duality the projection is β + ΣM'λ, where λ ≥ 0 solves a least-squares problem. Each
        span is projected in turn, which is exact if they are uncorrelated, and far quicker.
        """
        found = points.copy()
        for start in np.unique(self.spans[:, 0]):
            _project(self.matrix[self.spans[:, 0] == start], covariance, found)
        return self.rectified(found)


def _project(matrix: Floats, covariance: Floats, points: Floats) -> None:
    from scipy.optimize import nnls

    pull, values = matrix @ covariance, points @ matrix.T
    sd = np.sqrt(np.maximum(np.einsum("ij,ij->i", pull, matrix), _ROUNDING**2))
    pull, values = pull / sd[:, None], values / sd
    variances, axes = np.linalg.eigh(pull @ matrix.T / sd)
    roots = np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
    root, targets = (axes * roots).T, -values @ axes / roots
    for at in np.flatnonzero((values < 0).any(axis=1)):
        points[at] += nnls(root, targets[at], maxiter=_ROUNDS * len(root))[0] @ pull


@kernel
def value_of(cone: Cone, rows: Floats, j: int, vector: Floats) -> float:
    """Return the product of a vector with row j of the cone's matrix or generators."""
    start, stop = cone.spans[j, 0], cone.spans[j, 1]
    return linalg.short_dot(rows[j][start:], vector[start:], stop - start)


@kernel
def add_row(cone: Cone, rows: Floats, j: int, factor: float, vector: Floats) -> None:
    """Add a multiple of row j of the cone's matrix or generators to a vector."""
    start, stop = cone.spans[j, 0], cone.spans[j, 1]
    linalg.add_multiple(factor, rows[j][start:], vector[start:], stop - start)


@kernel
def rectify(cone: Cone, latent: Floats, values: Floats, out: Floats) -> None:
    """Write β, and the `values` Mu."""
    linalg.copy(latent[: len(out)], out)
    for j in range(len(values)):
        values[j] = value_of(cone, cone.matrix, j, latent)
        if values[j] < 0.0:
            add_row(cone, cone.generators, j, -values[j], out)


@kernel
def pull_back(cone: Cone, values: Floats, gradient: Floats) -> None:
    """Turn a gradient in β into that in u, given the `values` that `rectify` wrote."""
    for j in range(len(values)):
        if values[j] < 0.0:
            add_row(cone, cone.matrix, j, -value_of(cone, cone.generators, j, gradient), gradient)
