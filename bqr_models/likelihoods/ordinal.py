"""The asymmetric Laplace likelihood of ordered categories, with its cut points."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np

from bqr_models.distributions.observed import DeclaredErrors, Observed
from bqr_models.inputs.design import Design
from bqr_models.inputs.observations import Observations
from bqr_models.kernels.compiling import Floats
from bqr_models.kernels.ordinal.loss import Ratings
from bqr_models.kernels.ordinal.sweep import ordinal_sampler, width_names
from bqr_models.kernels.plumbing.chain import Sampler
from bqr_models.kernels.plumbing.prior import NewPrior
from bqr_models.kernels.structured.structure import Structure
from bqr_models.lazy import pm, pt
from bqr_models.likelihoods.laplace import AsymmetricLaplace
from bqr_models.responses.ordinal import Ordinal
from bqr_models.terms.predictor import Draws, LinearPredictor

# A category's width is log-normal. At the prior's median all the categories span this many of the
# errors' sds, and it reaches a factor of 20 either way.
_TYPICAL_SPAN, _LOG_WIDTH_SD = 4.0, 1.5


@dataclass(frozen=True)
class CutLaplace(AsymmetricLaplace):
    """Rahman's (2016) model, in which cut points divide a latent response with σ = 1."""

    title = "Ordinal quantile regression"
    vectors: ClassVar[Mapping[str, str]] = {"cut_point": "cut"}
    is_described_by_draws = True
    response: Ordinal = field(default_factory=Ordinal, kw_only=True)

    def for_data(self, data: Observations, sigma_prior: Any) -> Self:
        found = super().for_data(data, sigma_prior)
        return replace(found, categories=self.response.categories(data.design))

    @property
    def _names(self) -> tuple[str, ...]:
        return self.categories.names if self.categories else ()

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("cut_point",) if len(self._names) > 2 else ()

    @property
    def adjusted_parameters(self) -> tuple[str, ...]:
        return self.parameters

    def variables(self) -> dict[str, tuple[str, ...]]:
        if not self.parameters:
            return {}
        return {"category_width": ("inner_category",), "cut_point": ("cut",)}

    def coords(self) -> dict[str, tuple[Any, ...]]:
        cuts = tuple(f"{lower}|{upper}" for lower, upper in pairwise(self._names[1:]))
        own = {"inner_category": self._names[1:-1], "cut": cuts}
        return super().coords() | (own if cuts else {})

    def needs_adjusting(self, design: Design) -> bool:
        return True

    def _width_prior(self, level: Any) -> tuple[Any, float]:
        """Return the mean and the sd of a category's log width."""
        errors_sd = np.sqrt(1 - 2 * level * (1 - level)) / (level * (1 - level))
        return np.log(_TYPICAL_SPAN * errors_sd / len(self._names)), _LOG_WIDTH_SD

    def declare(self, predictor: LinearPredictor, data: Observations) -> None:
        from bqr_models.distributions.ald_variables import ALD

        sigma, cuts = pt.constant(np.float64(1)), [np.float64(0)]
        mu = predictor.declare(self.batch, sigma)(data.design.columns)
        if self.parameters:
            prior, dims = self._width_prior(self.level), (*self.batch, "inner_category")
            widths = pm.LogNormal("category_width", *prior, dims=dims)
            free = pm.Deterministic("cut_point", widths.cumsum(-1), dims=(*self.batch, "cut"))
            cuts += [free[..., at, None] for at in range(len(self._names) - 2)]
        errors = DeclaredErrors(ALD.dist, (pt.shape_padright(sigma), self.level))
        family = Observed(self.response, errors, len(cuts))
        self.declare_observed(
            data, family, *family.given(mu, self.rate * data.design.weights, cuts)
        )

    def sampler(
        self, name: str, rows: Any, new_prior: NewPrior, data: Observations, structure: Structure
    ) -> Sampler:
        (level,), origin = self.levels, data.working(np.zeros(len(data.observed)))
        given = origin, rows.weights, level, data.scale, self._width_prior(level)
        ratings = Ratings(data.observed, len(self._names), *given)
        return ordinal_sampler(rows.columns, ratings, new_prior, structure)

    def unpack(self, blocks: Draws, predictor: LinearPredictor) -> dict[str, Floats]:
        variables = super().unpack(blocks, predictor)
        if names := width_names(len(self._names)):
            widths = np.exp(np.stack([blocks[name] for name in names], axis=-1))
            variables |= {"category_width": widths, "cut_point": widths.cumsum(axis=-1)}
        return variables

    def row_density(
        self, draws: Draws, data: Observations, rows: slice | np.ndarray
    ) -> Callable[[Floats], Floats]:
        errors, ends = self.conditional(draws), category_ends(draws)
        codes = data.observed[rows].astype(int)
        lower, upper = ends[..., codes], ends[..., codes + 1]
        return lambda location: errors.log_between(lower - location, upper - location)

    def for_row_scores(self, draws: Draws) -> Draws:
        """Hold the cut points at their means, and regress them out of the other variables.

        Much of μ's spread is shared with the cut points, and that part moves no row's likelihood.
        """
        if not self.parameters:
            return draws
        cuts = draws["cut_point"]
        axes, found = np.linalg.qr(cuts - cuts.mean(axis=0))[0], dict(draws)
        widening = math.sqrt(len(cuts) / max(len(cuts) - axes.shape[1], 1))
        for name, values in draws.items():
            if values.dtype.kind == "f":
                mean = values.mean(axis=0)
                centred = (values - mean).reshape(len(cuts), -1)
                left = centred - axes @ (axes.T @ centred)
                found[name] = mean + widening * left.reshape(values.shape)
        return found


def category_ends(draws: Draws) -> Floats:
    """Return -∞, every cut point and ∞ along the last axis, for some draws or for their means."""
    free = draws.get("cut_point", np.empty(0))
    first, last = (np.broadcast_to(x, (*free.shape[:-1], len(x))) for x in ([-np.inf, 0], [np.inf]))
    return np.concatenate([first, free, last], axis=-1)


def place_on_scale(location: Floats, ends: Floats, level: float) -> Floats:
    """Return the quantile of a row's code plus uniform noise from -½ to ½, given its μ.

    That is continuous in μ, and rounds to the quantile's category. `location` has the shape
    (..., row), and `ends` are the `category_ends` for the same leading axes.
    """
    ends = np.broadcast_to(ends, (*location.shape[:-1], ends.shape[-1]))
    codes = np.zeros(location.shape, np.intp)
    for cut in np.moveaxis(ends[..., 1:-1], -1, 0):
        codes += location > cut[..., None]
    lower, upper = (np.take_along_axis(ends, codes + side, axis=-1) for side in (0, 1))
    below = level * np.expm1((1 - level) * (lower - location))
    above = (1 - level) * np.expm1(level * (location - upper))
    return codes - 0.5 + below / (below + above)
