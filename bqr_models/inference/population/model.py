"""A fit as a distribution for each row, with the uncertainty of anything linear in those."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from bqr_models.distributions.interpolated import Interpolated, Tail
from bqr_models.errors import InputError
from bqr_models.inference.adjustment.choice import side_by_side
from bqr_models.inference.adjustment.covariance import Adjustment, adjust, adjust_jointly
from bqr_models.inference.adjustment.scores import CheckLossScorer
from bqr_models.inference.analysis import Analysis
from bqr_models.inference.draws.grid import LEAST_GAP, GridPosterior
from bqr_models.inference.draws.influence import Influence
from bqr_models.inference.draws.levels import at_levels
from bqr_models.inference.draws.posterior import Posterior, covariance_of
from bqr_models.inference.draws.predictive import require_predictive
from bqr_models.inputs.options import GRID
from bqr_models.inputs.points import Points
from bqr_models.kernels.compiling import Floats
from bqr_models.kernels.numerics import tall
from bqr_models.terms.combinations import Combinations
from bqr_models.terms.gradients import gradients_at

_FAR_LEVELS = (0.0005, 0.003, 0.01, 0.025)
_JOINT_LEVELS = (*_FAR_LEVELS, *GRID, *(1 - level for level in reversed(_FAR_LEVELS)))
_MOST_COEFFICIENTS = 5000  # over all the levels, whose joint covariance is formed
_MOST_LEADING = 100  # columns, on which rows are balanced and checked
_AMPLE_ROWS = 1000  # for each column
_STEP = 1e-6  # of a difference in μ
_CELLS = 4_000_000  # draws times rows of a computed term, at once

#: Rows whose quantiles are a sum over some points, each times a number or one for each row.
type Blend = Sequence[tuple[Points, Floats | float]]


class RowDistributions(NamedTuple):
    """Some rows' distributions at the posterior mean, with what leads back to the coefficients."""

    blend: Blend
    sorted: Interpolated
    sources: np.ndarray  # the level that each of the sorted quantiles was fitted at
    slopes: Floats  # of each level's quantile in its μ, as (row, level)


@dataclass(frozen=True)
class LevelModel:
    """A whole distribution, as the quantile regressions at a fine set of `levels`."""

    analysis: Analysis
    levels: Sequence[Posterior]
    tails: tuple[Tail, Tail] = (Tail(), Tail())

    @classmethod
    def of(cls, analysis: Analysis, purpose: str) -> Self:
        """Describe a grid or a joint fit, and refuse any other."""
        require_predictive(whole := analysis.whole, purpose)
        if isinstance(whole, GridPosterior):
            return cls(analysis, whole.levels, whole.tails)
        if len(views := at_levels([whole], _JOINT_LEVELS)) == 1:
            raise InputError(
                f"{purpose} needs slopes that may change with the level, and this model has one "
                'set of them. Fit model="ald" with quantile="grid", or model="joint".'
            )
        return cls(analysis, views)

    @property
    def whole(self) -> Posterior:
        """The posterior of the whole distribution."""
        return self.analysis.whole

    @functools.cached_property
    def chances(self) -> Floats:
        """The levels' τ."""
        return np.array([each.level for each in self.levels])

    @functools.cached_property
    def leading(self) -> np.ndarray:
        """The positions of the design's columns, or of a hundred with the largest coefficients."""
        sizes = np.abs(self.whole.standardised.mean(axis=(0, 1)))
        sizes = sizes * self.whole.design.columns.std(axis=1)
        return np.sort(
            np.argsort(-sizes, kind="stable")[: min(_MOST_LEADING, np.count_nonzero(sizes))]
        )

    def quantiles(self, points: Points) -> tuple[Floats, Floats]:
        """Return the latent quantiles as (row, level), and their slopes in each level's μ."""
        found, slopes = np.empty((2, len(self.levels), points.rows))
        for at, level in enumerate(self.levels):
            shared, location = (
                level.likelihood.response.on_shared_scale,
                level.mean_location(points),
            )
            found[at] = own = shared(location)
            slopes[at] = 1.0 if own is location else (shared(location + _STEP) - own) / _STEP
        return found.T, slopes.T

    def rows(self, blend: Blend) -> RowDistributions:
        """Return the distribution in each of some rows."""
        found, slopes = zip(*(self.quantiles(points) for points, _ in blend), strict=True)
        parts = (
            x * np.asarray(times)[..., None] for x, (_, times) in zip(found, blend, strict=True)
        )
        total, data = np.ascontiguousarray(sum(parts)), self.whole.regression.data
        gap = LEAST_GAP * data.spread * data.scale
        distributions = Interpolated.rearranged(self.chances, total, gap, self.tails)
        sources = np.tile(np.arange(len(self.levels), dtype=np.int16), (len(total), 1))
        crossed = (total[:, 1:] < total[:, :-1]).any(axis=1)
        sources[crossed] = np.argsort(total[crossed], axis=1)
        return RowDistributions(blend, distributions, sources, slopes[0])

    def mean_chances(
        self, rows: RowDistributions, shares: Floats, values: Floats
    ) -> tuple[Floats, list[Combinations]]:
        """Return F(value | row) as (value, row), and the gradient of its mean for each value."""
        predictor, each_row = self.whole.regression.predictor, np.arange(len(shares))
        gradients = [gradients_at(predictor, points) for points, _ in rows.blend]
        chances, found = np.empty((len(values), len(shares))), []
        weights = np.zeros(rows.sources.shape)
        for at, value in enumerate(values):
            chances[at], places, slopes = rows.sorted.cdf_and_gradient(np.asarray(value))
            sources, parts = rows.sources[each_row, places], []
            slopes *= shares * rows.slopes[each_row, sources]
            for (points, times), gradient in zip(rows.blend, gradients, strict=True):
                weights[each_row, sources] = slopes * times
                parts.append(self._combination(points, gradient, weights))
            weights[each_row, sources] = 0.0
            found.append(Combinations._make(map(_total, zip(*parts, strict=True))))
        return chances, found

    def _combination(self, points: Points, gradient: Combinations, weights: Floats) -> Combinations:
        """Return the sum of μ times `weights` of (row, level), with the levels end to end."""
        effects = drawn = None
        if gradient.effects is not None:
            # Groups stand for a population of groups, whose mean is in the other coefficients.
            sums = gradient.effects @ weights
            sums[self.whole.design.is_random_effect] = 0.0
            effects = sparse.csc_array(sums.T.reshape(-1, 1))
        if self.whole.design.has_custom:
            size = 1 + _CELLS // self.whole.count
            parts = [slice(at, at + size) for at in range(0, points.rows, size)]
            drawn = np.hstack(
                [
                    sum(level.computed(points.part(part)) @ own[part] for part in parts)
                    for level, own in zip(self.levels, weights.T, strict=True)
                ]
            )[:, None]
        return Combinations((gradient.dense @ weights).T.reshape(-1, 1), effects, drawn)

    def influence(self, gradients: Sequence[Combinations]) -> Influence:
        """Return the covariance of some `mean_chances` that is due to the coefficients."""
        dense, effects, drawn = zip(*gradients, strict=True)
        joined = Combinations(
            np.hstack(dense),
            None if effects[0] is None else sparse.hstack(effects, "csc"),
            None if drawn[0] is None else np.hstack(drawn),
        )
        if self._has_ample_rows:
            return self._sandwich(joined.dense)
        if self.levels[0].whole is not self.whole or self.whole.is_adjusted:
            return self._adjustment.restricted(joined)
        # The joint model's own draws need no adjusting, and its groups are left out as above.
        draws = np.hstack([each.working for each in self.levels]) @ joined.dense
        if joined.drawn is not None:
            draws += joined.drawn.reshape(len(self.levels), *draws.shape).sum(axis=0)
        covariance = covariance_of(draws)
        return Influence(covariance, covariance[:, :0])

    @property
    def _has_ample_rows(self) -> bool:
        """Whether it is a grid on so many independent rows that no leverage or prior matters."""
        first, design = self.levels[0], self.whole.design
        regression, weights = first.regression, design.weights
        if not (first.likelihood.has_check_loss and first.likelihood.response.conjugate):
            return False
        if not design.is_plain or design.clustering or first.has_own_parts:
            return False
        if not regression.prior.is_weak or regression.predictor.linear.named:
            return False
        rows = float(weights.sum() ** 2 / (weights @ weights))
        return not regression.data.history and rows >= _AMPLE_ROWS * len(design.names)

    def _sandwich(self, multiples: Floats) -> Influence:
        """Sum each row's influence on the combinations, and not first on every coefficient."""
        columns, response, weights = self.levels[0].regression.rows()
        scorers = [CheckLossScorer.of(each) for each in self.levels]
        means = np.array([each.mean for each in scorers])
        scores = self.chances[:, None] - (response < means @ columns)
        steps = np.array([each.covariance / each.temperature for each in scorers])
        directions = steps @ multiples.reshape(*means.shape, -1)
        by_combination = np.transpose(directions)  # (combination, column, level)
        found = np.array([tall.column_dots(each @ scores, columns) for each in by_combination])
        found *= weights / np.sqrt(self.whole.design.copies)
        return Influence(found @ found.T, found[:, :0])

    @functools.cached_property
    def _adjustment(self) -> Adjustment:
        first = self.levels[0]
        size = len(self.levels) * len(first.design.names)
        if size > _MOST_COEFFICIENTS and not first.is_described_by_draws:
            raise InputError(
                f"That needs the joint distribution of {size:,} coefficients, past the limit of "
                f"{_MOST_COEFFICIENTS:,}. Use fewer terms."
            )
        if first.whole is not first:
            return side_by_side(self.levels, None)
        if first.is_adjusted or first.has_own_parts:
            return self.analysis.jointly()
        # Separate levels' draws are independent, so only the rows' influences can link them.
        return adjust_jointly(self.levels, [adjust(each) for each in self.levels], None)


def _total(parts: Sequence[Any]) -> Any:
    """Add arrays, dense or sparse, unless they are absent."""
    return None if parts[0] is None else sum(parts[1:], parts[0])
