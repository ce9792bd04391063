"""Conditional quantiles for new rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bqr_models.errors import InputError
from bqr_models.inference.adjustment.choice import adjustment_of
from bqr_models.inference.adjustment.covariance import NO_ADJUSTMENT, adjust
from bqr_models.inference.adjustment.drawn import drawn_adjustment_of
from bqr_models.inference.adjustment.shaped import within_inequalities
from bqr_models.inference.cautions.censoring import warn_if_hidden
from bqr_models.inference.draws.intervals import envelope, equal_tailed, highest_density
from bqr_models.inference.draws.levels import at_levels
from bqr_models.inference.draws.new_groups import new_group_draws, new_group_variance
from bqr_models.inference.draws.posterior import Posterior
from bqr_models.inference.draws.predictive import warn_if_far
from bqr_models.inference.predictions.categories import category_chances, category_probabilities
from bqr_models.inputs import options
from bqr_models.inputs.points import Points
from bqr_models.kernels.compiling import Floats
from bqr_models.likelihoods.ordinal import category_ends, place_on_scale
from bqr_models.terms.gradients import gradients_at

_CHUNK_CELLS = 4_000_000
MOST_DRAWN_CELLS = 500_000_000


@dataclass(frozen=True)
class _Quantile:
    """Draws of one conditional quantile. The latent response's is linear in the columns."""

    posterior: Posterior
    offset: Floats | float = 0.0  # from μ

    def latent_mean(self, points: Points) -> Floats:
        added = self.posterior.held_apart(points, mean=True) + np.mean(self.offset)
        return self.posterior.mean_location(points) + added

    def mean(self, points: Points) -> Floats:
        response = self.posterior.likelihood.response
        if response.is_continuous or response.has_steps:
            return response.continuous(self.latent_mean(points))
        parts = (response.inverse_link(self.latent(part)) for part in self.parts(points))
        return np.hstack([part.mean(axis=(0, 1)) for part in parts])

    def latent(self, points: Points) -> Floats:
        added = self.posterior.held_apart(points) + np.asarray(self.offset)[..., None]
        return self.posterior.location(points) + added

    def continuous(self, latent: Floats) -> Floats:
        """Return the response's quantile, before any steps."""
        return self.posterior.likelihood.response.continuous(latent)

    def draws(self, points: Points) -> Floats:
        return self.continuous(self.latent(points) + new_group_draws(self.posterior, points))

    def parts(self, points: Points) -> list[Points]:
        """Return a few rows at a time, so that their draws stay small."""
        return points.parts(_CHUNK_CELLS // self.posterior.count)

    def interval(self, points: Points, prob: float, kind: str | None) -> Floats:
        if kind == "hdi" or not self.posterior.is_adjusted:
            if kind == "adjusted":
                raise InputError(f'{NO_ADJUSTMENT} Use kind="hdi".')
            return self.hdi(points, prob)
        if self.posterior.is_described_by_draws:
            return np.hstack([self._interval_from_draws(x, prob) for x in self.parts(points)])
        predictor, adjustment = self.posterior.regression.predictor, adjustment_of(self.posterior)
        gradients = gradients_at(predictor, points)
        if np.ndim(self.offset) or not adjustment:
            adjustment = adjust(self.posterior, np.asarray(self.offset))
            adjustment = within_inequalities(self.posterior, adjustment)
            dense = np.vstack([gradients.dense, np.full(points.rows, predictor.response_scale)])
            gradients = gradients._replace(dense=dense)
        unknown = new_group_variance(self.posterior, points)
        latent = adjustment.spread(self.latent_mean(points), gradients, prob, unknown)[1:]
        ends = self.continuous(latent)
        return envelope(ends, self.hdi(points, prob)) if adjustment.tied else ends

    def _interval_from_draws(self, points: Points, prob: float) -> Floats:
        posterior, adjustment = self.posterior, drawn_adjustment_of(self.posterior)
        draws = self.latent(points).reshape(posterior.count, -1)
        unknown = new_group_variance(posterior, points)
        latent = adjustment.spread(draws.mean(axis=0), posterior.of_draws(draws), prob, unknown)[1:]
        ends = self.continuous(latent)
        return envelope(ends, self.hdi(points, prob)) if adjustment.tied else ends

    def hdi(self, points: Points, prob: float) -> Floats:
        # Rows that share their predictors, as those of a factor do, share one sort of the draws.
        points, places = points.distinct()
        chunks = (np.moveaxis(self.draws(part), 2, 0) for part in self.parts(points))
        ends = equal_tailed if self.posterior.regression.predictor.cone else highest_density
        return np.hstack([ends(chunk, prob) for chunk in chunks])[:, places]


class _OrdinalQuantile(_Quantile):
    """A place among the categories' codes, which depends on the cut points as well as on μ."""

    def mean(self, points: Points) -> Floats:
        return self.continuous(self.latent_mean(points))

    def latent(self, points: Points) -> Floats:
        """Return μ less the error in the nearest cut point, so that the means can stand for all."""
        posterior = self.posterior
        cuts, means = (category_ends(x)[..., 1:-1] for x in (posterior.draws, posterior.means))
        nearest = np.abs(self.latent_mean(points)[:, None] - means).argmin(axis=1)
        return posterior.location(points) - (cuts - means)[..., nearest]

    def continuous(self, latent: Floats) -> Floats:
        (level,) = self.posterior.likelihood.levels
        return place_on_scale(latent, category_ends(self.posterior.means), level)

    def draws(self, points: Points) -> Floats:
        posterior, (level,) = self.posterior, self.posterior.likelihood.levels
        location = posterior.location(points) + new_group_draws(posterior, points)
        return place_on_scale(location, category_ends(posterior.draws), level)


def chance_draws(posterior: Posterior, points: Points) -> Floats:
    """Return the draws of the chance of a 1, as (chain, draw, row)."""
    if not posterior.likelihood.response.has_classes:
        raise InputError(
            'predict_proba needs a fit with response="binary" or "ordinal". Use predict.'
        )
    return np.exp(posterior.conditional.log_above(-posterior.location(points)))


def class_chances(posterior: Posterior, points: Points) -> Floats:
    """Return the posterior mean chance of each class, as (row, class)."""
    if posterior.likelihood.categories:
        return category_chances(posterior, points)
    parts = _Quantile(posterior).parts(points)
    ones = np.hstack([chance_draws(posterior, part).mean(axis=(0, 1)) for part in parts])
    return np.column_stack([1 - ones, ones])


def class_probabilities(posteriors: list[Posterior], data: Any) -> pd.DataFrame:
    """Return the posterior mean chance of a 1 under each posterior, or of each category."""
    if categories := posteriors[0].likelihood.categories:
        return category_probabilities(posteriors, categories, data)
    index, points = posteriors[0].design.points_of(data)
    table = {
        each.level or "probability": np.hstack(
            [chance_draws(each, part).mean(axis=(0, 1)) for part in _Quantile(each).parts(points)]
        )
        for each in posteriors
    }
    return pd.DataFrame(table, index).rename_axis(columns="tau" if posteriors[0].level else None)


class Prediction:
    """The requested quantiles of some rows.

    Quantiles fitted at different levels can cross. Where they do, a row's estimates are put back in
    order (Chernozhukov, Fernández-Val and Galichon 2010), and its draws and intervals follow.
    Without `groups`, they are the quantiles of a group whose effects are zero. A response
    that has steps is put on them last of all, unless its `continuous` quantiles are asked for. An
    ordinal response is then given its labels, unless its `codes` are asked for.
    """

    def __init__(
        self,
        posteriors: list[Posterior],
        data: Any,
        quantile: Any,
        groups: bool = True,
        codes: bool = False,
    ) -> None:
        shown = posteriors
        if quantile is not None:
            posteriors = at_levels(shown, options.levels("quantile", quantile))
        fitted = tuple(level for each in posteriors for level in each.likelihood.levels)
        self.levels = options.fitted_levels(quantile, fitted)
        if quantile is not None:
            warn_if_hidden(shown, self.levels)
        self.index, self._points = posteriors[0].design.points_of(data, groups)
        if groups:
            warn_if_far(posteriors[0].whole, data, self.index, self._points)
        ordered = fitted or self.levels
        sources = posteriors if fitted else posteriors * len(ordered)
        categories = posteriors[0].likelihood.categories
        kind = _OrdinalQuantile if categories else _Quantile
        self._categories = None if codes else categories
        self._quantiles = [
            kind(each, each.likelihood.quantile_offset(each.draws, level))
            for each, level in zip(sources, ordered, strict=True)
        ]
        self._on_steps = posteriors[0].likelihood.response.on_steps
        self._means = np.array([each.mean(self._points) for each in self._quantiles])
        self._wanted = [ordered.index(level) for level in self.levels]
        self._source = np.argsort(self._means, axis=0)[self._wanted]

    def mean(self, continuous: bool = False) -> pd.DataFrame:
        """Return the posterior means, with a column for each level."""
        means = np.take_along_axis(self._means, self._source, axis=0)
        return self._table(means, pd.Index(self.levels, name="tau"), continuous)

    def at_latent_means(self) -> Floats:
        """Return what is observed of each latent quantile's posterior mean, as (row, level)."""
        found = [
            each.posterior.likelihood.response.inverse_link(each.latent_mean(self._points))
            for each in self._quantiles
        ]
        return np.sort(found, axis=0)[self._wanted].T

    def interval(self, prob: float, kind: str | None, continuous: bool = False) -> pd.DataFrame:
        """Return the intervals, with the columns (level, "lower") and (level, "upper")."""
        ends = np.array([each.interval(self._points, prob, kind) for each in self._quantiles])
        if self._quantiles[0].posterior.regression.predictor.cone:
            # Sorted ends stay monotone, where those that follow the estimates would jump.
            ends = np.sort(ends, axis=0)[self._wanted]
        else:
            ends = np.take_along_axis(ends, self._source[:, None], axis=0)
        columns = pd.MultiIndex.from_product(
            [self.levels, ["lower", "upper"]], names=["tau", "end"]
        )
        return self._table(ends.reshape(len(columns), -1), columns, continuous)

    def draws(self, continuous: bool = False) -> xr.DataArray:
        """Return every draw, with the dimensions (chain, draw, obs, tau)."""
        chains, length = self._quantiles[0].posterior.shape
        if (cells := chains * length * self._means.size) > MOST_DRAWN_CELLS:
            raise InputError(
                f"That would be {cells:,} draws, past the limit of {MOST_DRAWN_CELLS:,}. Pass "
                "fewer rows at a time, or use predict_interval."
            )
        draws = np.stack([each.draws(self._points) for each in self._quantiles], axis=-1)
        coords = {
            "chain": np.arange(chains),
            "draw": np.arange(length),
            "obs": self.index.to_flat_index().to_numpy(),
            "tau": list(self.levels),
        }
        ordered = np.take_along_axis(draws, self._source.T[None, None], axis=-1)
        ordered = self._shown(ordered, continuous)
        if self._categories:
            ordered = self._categories.numbers(ordered)
        return xr.DataArray(ordered, coords, tuple(coords), name="conditional_quantile")

    def _table(self, values: Floats, columns: pd.Index, continuous: bool) -> pd.DataFrame:
        """Lay out (column, row) as it is shown."""
        values = self._shown(values, continuous)
        if not self._categories:
            return pd.DataFrame(values.T, self.index, columns)
        show = self._categories.numbers if continuous else self._categories.labelled
        return pd.DataFrame(dict(enumerate(map(show, values))), self.index).set_axis(
            columns, axis=1
        )

    def _shown(self, values: Floats, continuous: bool) -> Floats:
        return values if options.flag("continuous", continuous) else self._on_steps(values)
