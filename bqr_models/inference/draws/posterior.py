"""One posterior of a fit, as plain arrays."""

import functools
import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import xarray as xr
from scipy import sparse

from bqr_models.distributions.conditional import Conditional
from bqr_models.inference.draws.influence import Influence
from bqr_models.inference.draws.listed import Listed
from bqr_models.inference.draws.partialling import Partialling, partial_out
from bqr_models.inputs.design import Design
from bqr_models.inputs.points import Points
from bqr_models.inputs.ties import Ties
from bqr_models.kernels.compiling import Floats
from bqr_models.likelihoods.base import Likelihood
from bqr_models.models.regression import Regression
from bqr_models.models.row_scores import (
    RowScores,
    draws_for,
    has_normal_fits,
    normal_scores,
    row_scores,
)
from bqr_models.sampling.blas import single_threaded_blas
from bqr_models.sampling.mixing import convergence_columns
from bqr_models.terms.added import Added
from bqr_models.terms.combinations import Combinations
from bqr_models.terms.gradients import combinations_of
from bqr_models.terms.predictor import Draws

_DIGESTED_DRAWS = 100
_DRAWS_FOR_TIES = 1000
_CELLS = 8_000_000  # draws times new rows of a computed term, at once


@dataclass(frozen=True)
class Posterior:
    """The draws of one of a model's separate regressions, in each of the units that are needed."""

    regression: Regression
    draws: Draws
    extended: bool  # whether the user added to the model's density in its context
    has_siblings: bool  # whether it is one of several levels
    stored: Influence | None = None  # that of partitioned rows, which are read only once
    seed: int = 0  # for random numbers that the levels of a fit share, and other fits do not
    added: tuple[Listed, ...] = ()  # the user's variables
    #: Every level's posterior, if one of those variables lacks ``tau`` and so may depend on any.
    family: Sequence["Posterior"] = field(default=(), compare=False, repr=False)

    @property
    def design(self) -> Design:
        """The rows and columns that were fitted."""
        return self.regression.design

    @property
    def likelihood(self) -> Likelihood:
        """The likelihood, at this posterior's level."""
        return self.regression.likelihood

    @property
    def level(self) -> float | None:
        """The posterior's fixed quantile level, if it has one."""
        return next(iter(self.likelihood.levels), None)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of chains, and of draws in each."""
        return next(iter(self.draws.values())).shape[:2]

    @property
    def count(self) -> int:
        """The number of draws, in all the chains."""
        return math.prod(self.shape)

    @functools.cached_property
    def conditional(self) -> Conditional:
        """The distribution of the latent response about μ, in each draw."""
        return self.likelihood.conditional(self.draws)

    def errors_at(self, points: Points) -> Conditional:
        """Return the distribution of the latent response about μ at some points, in each draw."""
        return self.conditional.at(points.columns)

    @property
    def affordable_draws(self) -> int:
        """How many draws a predictive distribution should average over."""
        return self.conditional.affordable_draws

    @functools.cached_property
    def coefficients(self) -> Floats:
        """The user's coefficients, of shape (coefficient, chain, draw)."""
        return self.regression.predictor.reported(self.draws)

    @functools.cached_property
    def standardised(self) -> Floats:
        """The multiples of the design's columns that give μ, as (chain, draw, column)."""
        return self.regression.predictor.standardised(self.draws)

    @functools.cached_property
    def working(self) -> Floats:
        """The coefficients that the kernels and the prior see, as (draw, column)."""
        found = self.regression.predictor.working(self.draws)
        return found.reshape(self.count, len(self.design.names))

    @property
    def leading_draws(self) -> Floats:
        """The working coefficients that account for nearly all of the columns' part of μ."""
        return self.working

    def with_working(self, scores: Floats) -> Floats:
        """Return the sum over the draws of each of (draw, score) times each working coefficient."""
        return scores.T @ self.working

    @functools.cached_property
    def ties(self) -> Ties | None:
        """The ties at the fitted quantile, if any matter."""
        level = self.likelihood.level_of_location(self.draws)
        if self.likelihood.response.has_classes or level is None:
            return None
        if self.scores_rows_by_draws:
            return self.regression.grouped_ties(self.row_scores.leverage)
        draws = self.working[self.evenly_spaced(_DRAWS_FOR_TIES)]
        return self.regression.ties(level, np.mean(draws, axis=0), covariance_of(draws))

    @property
    def is_adjusted(self) -> bool:
        """Whether it has an adjustment."""
        return not self.latent and self.design.rules.version_of(needs_adjusting)(self)

    @property
    def latent(self) -> tuple[str, ...]:
        """The free variables of μ that have a value for each row."""
        return self.regression.predictor.user_variables.latent

    @property
    def has_own_parts(self) -> bool:
        """Whether the user's code changes its density, so that only the draws describe it."""
        return self.extended or bool(self.regression.predictor.computed)

    @property
    def is_described_by_draws(self) -> bool:
        """Whether it is adjusted through its draws, in place of the coefficients' covariance."""
        return self.has_own_parts or self.likelihood.is_described_by_draws

    @property
    def scores_rows_by_draws(self) -> bool:
        """Whether the checks of its rows read `row_scores`, in place of that covariance."""
        return self.design.is_structured

    @property
    def whole(self) -> "Posterior":
        """The posterior that was sampled, of which this may show one level."""
        return self

    def held_apart(self, points: Points, mean: bool = False) -> Floats | float:
        """Return the draws, or the `mean`, of what is added to μ to keep levels from crossing."""
        return 0.0

    @functools.cached_property
    @single_threaded_blas()
    def row_scores(self) -> RowScores:
        """Each row's score and curvature, from some of the draws or from their moments."""
        if has_normal_fits(self.regression):
            return normal_scores(self.regression, self.draws)
        few = self.thinned(draws_for(len(self.design.weights)))
        return row_scores(self.regression, {name: values[0] for name, values in few.draws.items()})

    @functools.cached_property
    def row_curvature(self) -> Floats:
        """The curvature of each of the design's rows, with its weight and those it stands for."""
        design = self.design
        if design.source.is_whole:
            return design.weights * self.row_scores.curvature[: len(design.weights)]
        # Few of a sample's rows lie as near the fit as the posterior is wide, so look as far as
        # the sample's own posterior would.
        growth = design.total_weight / design.weights.sum()
        scores = normal_scores(self.regression, self.draws, growth)
        return growth * design.weights * scores.curvature

    @functools.cached_property
    def overconfidence(self) -> float | None:
        """The rows' sampling variance over their posterior variance, and at least one.

        It widens the intervals of group effects and their sds. None leaves those as they are.
        """
        return self.design.rules.version_of(overconfidence_of)(self)

    @functools.cached_property
    @single_threaded_blas()
    def partialling(self) -> Partialling:
        """The working columns, with the index terms regressed out."""
        return partial_out(self.regression, self.draws, self.row_scores.curvature)

    @property
    def free_columns(self) -> Floats:
        """The part of the design's columns that the index terms leave unexplained."""
        return self.design.rules.version_of(unexplained_columns)(self)

    @functools.cached_property
    @single_threaded_blas()
    def term_rows(self) -> dict[str, Floats]:
        """Draws of each row that the terms add to a summary.

        They round alike on any number of cores, as their R-hat needs: the two middle draws are
        equally far from the median, and the last digit decides their folded ranks.
        """
        return self.regression.predictor.summaries(self)

    @functools.cached_property
    def means(self) -> Draws:
        """Each variable's posterior mean."""
        return {name: x.mean(axis=(0, 1), dtype=np.float64) for name, x in self.draws.items()}

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the `coefficients`."""
        return self.regression.predictor.names

    def location(self, points: Points) -> Floats:
        """Return the draws of μ, as (chain, draw, row)."""
        return self.regression.predictor.fitted(self.draws, self.standardised)(points)

    def mean_location(self, points: Points | None = None) -> Floats:
        """Return the posterior mean of μ, by default for the fitted rows."""
        predictor, points = self.regression.predictor, points or self.design.points
        found = predictor.fitted(self.means)(points._replace(table=None))
        if points.table is None:
            return found
        # A computed term's mean is not its value at its variables' means.
        parts = (self.computed(part) for part in points.parts(_CELLS // self.count))
        return found + np.hstack([part.mean(axis=0) for part in parts])

    def of_draws(self, draws: Floats) -> Combinations:
        """Return anything that has a value in each draw, as (draw, quantity), as combinations."""
        return Combinations(np.zeros((len(self.design.names), draws.shape[1])), None, draws)

    def each_coefficient(self) -> Iterator[tuple[np.ndarray, Combinations]]:
        """Yield the positions and combinations of the `coefficients`, but for any that are zero."""
        size = len(self.names)
        yield np.arange(size), combinations_of(self.regression.predictor, sparse.eye_array(size))

    def combined(self, combinations: Combinations) -> Floats:
        """Return the draws of some combinations, but for a constant, as (draw, combination)."""
        found = self.working @ combinations.dense
        if combinations.effects is not None:
            for term, places in self.regression.predictor.effect_places.items():
                if (multiples := combinations.effects[places]).count_nonzero():
                    found += term.effects(self.draws).reshape(self.count, -1) @ multiples
        return found if combinations.drawn is None else found + combinations.drawn

    def computed(self, points: Points) -> Floats:
        """Return the draws of the computed terms' part of μ, as (draw, row)."""
        found = np.zeros((*self.shape, points.rows))
        for term in self.regression.predictor.computed:
            found += term.values(self.draws, points)
        return found.reshape(self.count, points.rows)

    @functools.cached_property
    def reported(self) -> tuple[list[str], Floats]:
        """The names and draws of the coefficients, then of the other parameters."""
        own = self.likelihood.parameters
        # Backquotes tell a column called sigma from the parameter.
        taken = {*own, *(each.about.name for each in self.added)}
        names = [f"`{name}`" if name in taken else name for name in self.names]
        blocks = [self.coefficients]
        for name in own:
            names += self.likelihood.row_names(name)
            blocks.append(np.moveaxis(np.atleast_3d(self.draws[name]), 2, 0))
        names += self.term_rows
        blocks += [values[None] for values in self.term_rows.values()]
        for each in self.added:
            names += each.shown
            blocks.append(each.draws(self.draws)[: len(each.shown)])
        return names, np.concatenate(blocks)

    @functools.cached_property
    def convergence(self) -> dict[str, Floats]:
        """The effective sample sizes and R-hat of what is `reported`."""
        return convergence_columns(self.reported[1])

    def subset(self, pick: Callable[[Floats], Floats]) -> Self:
        """Return the posterior with only some draws, which `pick` takes from each variable."""
        return replace(self, draws={name: pick(values) for name, values in self.draws.items()})

    def evenly_spaced(self, count: int) -> np.ndarray:
        """Return the positions of up to `count` draws, with the chains end to end."""
        return np.linspace(0, self.count - 1, min(count, self.count)).astype(int)

    def thinned(self, count: int) -> Self:
        """Keep up to `count` evenly spaced draws, as one chain."""
        picks = self.evenly_spaced(count)
        return self.subset(lambda values: values[np.divmod(picks, values.shape[1])][None])


def once[T](compute: Callable[[Posterior], T]) -> Callable[[Posterior], T]:
    """Keep a function's result with the posterior, as a cached property does."""

    @functools.wraps(compute)
    def cached(posterior: Posterior) -> T:
        kept = vars(posterior)
        if compute.__name__ not in kept:
            kept[compute.__name__] = compute(posterior)
        return kept[compute.__name__]

    return cached


def covariance_of(draws: Floats) -> Floats:
    """Return the covariance of (draw, variable)."""
    centred = draws - draws.mean(axis=0)
    return centred.T @ centred / max(len(draws) - 1, 1)


def split_posterior(
    regression: Regression, group: xr.DataTree, own: tuple[Added, ...], extended: bool
) -> list[Posterior]:
    """Separate an ArviZ posterior group, after adding what is reported but not declared."""
    draws = {str(name): variable.values for name, variable in group.dataset.variables.items()}
    for name, values in regression.likelihood.derived(draws).items():
        group[name] = xr.DataArray(values, dims=("chain", "draw"))
    sampled = {n: v for n, v in group.dataset.variables.items() if v.dims[:2] == ("chain", "draw")}
    rows = len(regression.design.weights)
    added = tuple(Listed.of(x, group.dataset[x.name], rows) for x in own if x.name in sampled)
    posteriors, parts = list[Posterior](), regression.separate()
    is_shared = len(parts) > 1 and any("tau" not in sampled[x.about.name].dims for x in added)
    family = posteriors if is_shared else ()
    seed = _fingerprint(draws[str(next(iter([*regression.variables(), *sampled])))])
    for at, part in enumerate(parts):
        level = {str(n): v.isel(tau=at, missing_dims="ignore").values for n, v in sampled.items()}
        posteriors.append(
            Posterior(part, level, extended, len(parts) > 1, seed=seed, added=added, family=family)
        )
    return posteriors


def _fingerprint(draws: Floats) -> int:
    """Digest one chain's stored draws, which a saved fit keeps to the last bit."""
    return int.from_bytes(hashlib.sha256(draws[0, :_DIGESTED_DRAWS].tobytes()).digest())


def needs_adjusting(posterior: Posterior) -> bool:
    """Return whether its likelihood's intervals are adjusted for these rows."""
    return posterior.likelihood.needs_adjusting(posterior.design)


def overconfidence_of(posterior: Posterior) -> float | None:
    """Measure `Posterior.overconfidence`, which applies to sds of effects under the check loss."""
    design = posterior.design
    applies = posterior.regression.predictor.sd_rows() and posterior.likelihood.has_check_loss
    if not applies or not posterior.is_adjusted:
        return None
    return max(posterior.row_scores.excess(design.weights, design.is_frequency), 1.0)


def unexplained_columns(posterior: Posterior) -> Floats:
    """Regress out any index terms, which take up much of a column that is constant in a group."""
    design = posterior.design
    return posterior.partialling.columns if design.indices else design.columns
