"""A posterior whose slopes change with the level, seen at any level as a linear regression."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bqr_models.inference.draws.posterior import Posterior
from bqr_models.inputs.points import Points
from bqr_models.kernels.compiling import Floats
from bqr_models.kernels.shaped.cone import Cone
from bqr_models.likelihoods.base import Likelihood

_SCREENING_DRAWS = 100
_CELLS = 400_000  # draws times rows, at once


@dataclass(frozen=True, kw_only=True)
class LevelView(Posterior):
    """A posterior with the coefficients of one level, and otherwise the `source`'s draws."""

    source: Posterior

    @property
    def whole(self) -> Posterior:
        return self.source

    @property
    def ties(self) -> None:
        """None, since a density's ties spoil every level, and have a caution of their own."""
        return None

    @property
    def term_rows(self) -> dict[str, Floats]:
        """The draws of the summary's rows for the median's terms."""
        return self.source.term_rows

    def held_apart(self, points: Points, mean: bool = False) -> Floats | float:
        (level,) = self.likelihood.levels
        if points.columns is self.design.columns or level == 0.5:
            return 0.0
        rows = np.flatnonzero(_is_extrapolated(self.source, points))
        if not len(rows):
            return 0.0
        conditional, shape = self.source.conditional, self.standardised.shape[:2]
        found = np.zeros(points.rows if mean else (*shape, points.rows))
        for part in np.array_split(rows, 1 + len(rows) * shape[0] * shape[1] // _CELLS):
            added = conditional.held_apart(level, points.columns[:, part])
            found[..., part] = np.mean(added, axis=(0, 1)) if mean else added
        return found


def at_levels(posteriors: Sequence[Posterior], levels: Sequence[float]) -> list[Posterior]:
    """Return the posteriors whose coefficients give the quantiles at those levels.

    One whose slopes change with the level gives a view for each. Any other stands for itself.
    """
    sampled = {id(each.whole): each.whole for each in posteriors}.values()
    return [
        whole if likelihood is whole.likelihood else _view(whole, likelihood, len(levels) > 1)
        for whole in sampled
        for likelihood in whole.likelihood.at_levels(levels)
    ]


def _view(whole: Posterior, likelihood: Likelihood, has_siblings: bool) -> LevelView:
    regression, (level,) = whole.regression, likelihood.levels
    predictor = regression.predictor
    at_mu = whole.working.reshape(whole.standardised.shape)
    offsets = regression.level_offsets(whole.conditional, level)
    if predictor.cone:
        offsets = offsets + _lacking(whole, predictor.cone, at_mu + offsets, level)
    return LevelView(
        replace(regression, likelihood=likelihood),
        {**whole.draws, **predictor.unpack(at_mu + offsets)},
        whole.extended,
        has_siblings,
        seed=whole.seed,
        added=whole.added,
        source=whole,
    )


def _lacking(whole: Posterior, cone: Cone, working: Floats, level: float) -> Floats:
    """Return what brings a level's coefficients within the cone, in a tail where they leave it.

    The intercept makes sure that no fitted row moves toward the median, so levels do not cross.
    """
    lack, changes = np.maximum(-working @ cone.matrix.T, 0), cone.generators.copy()
    at_rows = changes @ whole.design.columns
    changes[:, 0] -= at_rows.max(axis=1) if level < 0.5 else at_rows.min(axis=1)
    return lack @ changes


def _is_extrapolated(whole: Posterior, points: Points) -> np.ndarray:
    few = whole.thinned(_SCREENING_DRAWS).conditional
    parts = points.parts(_CELLS // _SCREENING_DRAWS)
    return np.hstack([few.is_extrapolated(part.columns) for part in parts])
