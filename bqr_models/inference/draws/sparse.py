"""A posterior of thousands of slopes, nearly all of which are zero in any one draw.

Nothing here has an entry for each pair of columns, and the draws are copied in full only once.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from operator import itemgetter

import numpy as np
from scipy import sparse

from bqr_models.inference.draws.posterior import Posterior
from bqr_models.inputs.limits import MANY_COLUMNS
from bqr_models.inputs.points import Points
from bqr_models.kernels.compiling import Floats
from bqr_models.terms.combinations import Combinations
from bqr_models.terms.predictor import Draws

_CELLS_AT_ONCE = 1_000_000
# A slope leads if this share of the draws include it, and each that leads needs so many draws.
_LEAST_LEADING_SHARE, _DRAWS_PER_LEADING = 0.02, 10
_MOST_SINGLE_SDS = 1e4  # from zero, within which single precision keeps three digits of an sd


@dataclass(frozen=True)
class SparsePosterior(Posterior):
    """Holds its coefficients as sparse arrays, and describes the rows' fits by their draws."""

    @property
    def is_described_by_draws(self) -> bool:
        return True

    @property
    def scores_rows_by_draws(self) -> bool:
        return True

    @functools.cached_property
    def _working(self) -> sparse.csr_array:
        return self._gathered(self.regression.predictor.working)

    @functools.cached_property
    def _standardised(self) -> sparse.csr_array:
        return self._gathered(self.regression.predictor.standardised)

    def _gathered(self, convert: Callable[[Draws], Floats]) -> sparse.csr_array:
        """Convert a few draws at a time, and return them all as (draw, column)."""
        (chains, length), blocks = self.shape, []
        step = 1 + _CELLS_AT_ONCE // len(self.design.names)
        for chain in range(chains):
            for start in range(0, length, step):
                some = self.subset(itemgetter((chain, slice(start, start + step))))
                blocks.append(sparse.csr_array(convert(some.draws)))
        return sparse.vstack(blocks, "csr")

    @property
    def leading_draws(self) -> Floats:
        counts = np.bincount(self._working.indices, minlength=self._working.shape[1])
        commonest = np.argsort(-counts, kind="stable")[: 1 + self.count // _DRAWS_PER_LEADING]
        leading = commonest[counts[commonest] >= _LEAST_LEADING_SHARE * self.count]
        return self._working[:, leading].toarray()

    def with_working(self, scores: Floats) -> Floats:
        return (self._working.T @ scores).T

    def location(self, points: Points) -> Floats:
        found = (self._standardised @ points.columns).reshape(*self.shape, points.rows)
        return points.with_offset(found)

    def combined(self, combinations: Combinations) -> Floats:
        found = self._working @ combinations.dense
        return found if combinations.drawn is None else found + combinations.drawn

    def each_coefficient(self) -> Iterator[tuple[np.ndarray, Combinations]]:
        by_draw = self.coefficients.reshape(len(self.names), self.count)
        included = np.flatnonzero(by_draw.any(axis=1))
        for some in np.array_split(included, 1 + len(included) * self.count // _CELLS_AT_ONCE):
            yield some, self.of_draws(by_draw[some].T.astype(float))

    @functools.cached_property
    def coefficients(self) -> Floats:
        return self.reported[1][: len(self.names)]

    @functools.cached_property
    def reported(self) -> tuple[list[str], Floats]:
        """The intercept, the slopes and σ, in single precision if the slopes are and that does."""
        slopes, sigma = self.draws["beta"], self.draws["sigma"]
        first = [self.draws["intercept"]] if self.design.has_intercept else []
        is_kept = all(np.abs(x).max() < _MOST_SINGLE_SDS * x.std() for x in [*first, sigma])
        found = np.empty((len(self.names) + 1, *self.shape), slopes.dtype if is_kept else float)
        blocks = [*(x[None] for x in first), np.moveaxis(slopes, 2, 0), sigma[None]]
        names = [f"`{name}`" if name == "sigma" else name for name in self.names]
        return [*names, "sigma"], np.concatenate(blocks, out=found)


def is_sparse(posterior: Posterior) -> bool:
    """Return whether it is a plain quantile regression on very many columns, under a point mass."""
    regression, design = posterior.regression, posterior.design
    predictor, (size, rows) = regression.predictor, design.columns.shape
    if regression.prior.excluded_variance != 0 or len(design.terms) <= MANY_COLUMNS or size < rows:
        return False
    if not design.is_plain or len(predictor.names) != size:
        return False
    if posterior.has_own_parts or posterior.added:
        return False
    return posterior.likelihood.has_check_loss and regression.response.conjugate


def sparse_if_wide(posterior: Posterior) -> Posterior:
    """Return the posterior in the form that suits its draws."""
    if not posterior.design.rules.version_of(is_sparse)(posterior):
        return posterior
    fields = dataclasses.fields(posterior)
    return SparsePosterior(**{field.name: getattr(posterior, field.name) for field in fields})
