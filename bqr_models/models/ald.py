"""Quantile regression on the asymmetric Laplace working likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bqr_models.distributions.weighted_ald import WeightedALD
from bqr_models.inputs import options
from bqr_models.inputs.design import build_design
from bqr_models.kernels.ald_gibbs import gibbs_starter
from bqr_models.kernels.ald_screened import screened_starter
from bqr_models.kernels.approximation import batches
from bqr_models.kernels.chain import Starter
from bqr_models.kernels.compiling import Floats
from bqr_models.models import cautions
from bqr_models.models.declaration import declare_location, declare_model, declare_sigma
from bqr_models.models.regression import Draws, Likelihood, Regression, build_regression
from bqr_models.priors.base import Prior, as_prior

_STARTERS = {"gibbs": gibbs_starter, "screened": screened_starter}


def ald(
    formula: str,
    data: Any,
    *,
    quantile: float | Sequence[float] = 0.5,
    prior: str | Prior = "normal",
    weights: Any = None,
    standardize: bool = True,
    intercept_prior: tuple[float, float] | None = None,
    sigma_prior: tuple[float, float] | None = None,
    na_action: str = "drop",
) -> pm.Model:
    """Build a Bayesian quantile regression (Yu and Moyeed 2001).

    The τ-quantile of y is μ = intercept + x'β, under the working likelihood
    τ(1-τ)/σ · exp(-ρ(y - μ)/σ), where ρ(r) = r (τ - 1[r < 0]).

    Parameters
    ----------
    formula : str
        A formulaic formula, such as ``"np.log(y) ~ x + C(g) + bs(z, df=5)"``.
    data : DataFrame
        Or a Polars or Arrow table, or a dict of arrays.
    quantile : float or sequence of float
        The level τ. Several levels are fitted independently, along the dimension ``tau``.
    prior : str or Prior
        The slopes' prior: a name, or an object from `bqr_models.priors`.
    weights : str or array_like, optional
        Case weights, or the column that holds them. A row's likelihood is raised to its weight,
        so the posterior counts a row of weight 2 twice. Adjusted intervals still take each row
        as one independent observation, which is right for survey weights.
    standardize : bool
        Whether `prior` applies to standardised predictors and response, or to the data as given.
    intercept_prior : (mean, sd), optional
        A normal prior on μ at the predictors' means, in the response's units. By default it has
        the response's mean and 100 times its sd.
    sigma_prior : (shape, rate), optional
        An inverse gamma prior on σ, in the response's units. The default is close to 1/σ.
    na_action : {"drop", "raise"}
        What to do with rows that have missing values.

    Returns
    -------
    pm.Model
        With the variables ``intercept``, ``beta`` and ``sigma`` in the data's units, and the
        observed ``y``.

    Examples
    --------
    >>> import bqr_models as bqr
    >>> model = bqr.models.ald("foodexp ~ income", bqr.load_dataset("engel"), quantile=0.9)
    >>> sorted(variable.name for variable in model.free_RVs)
    ['beta', 'intercept', 'sigma']
    """
    likelihood, prior = AsymmetricLaplace(options.levels("quantile", quantile)), as_prior(prior)
    design = build_design(
        formula, data, weights=weights, na_action=na_action, standardize=standardize
    )
    regression = build_regression(
        design, likelihood, prior, intercept_prior=intercept_prior, sigma_prior=sigma_prior
    )
    return declare_model(regression)


@dataclass(frozen=True)
class AsymmetricLaplace(Likelihood):
    """The asymmetric Laplace likelihood at fixed levels."""

    title = "Quantile regression"
    quantiles: tuple[float, ...]

    @property
    def levels(self) -> tuple[float, ...]:
        return self.quantiles

    def declare(self, regression: Regression) -> None:
        level = np.array(self.levels)[:, None] if regression.batch else np.float64(self.levels[0])
        sigma = declare_sigma(regression, typical=0.2)
        mu, sigma = declare_location(regression, sigma), pt.shape_padright(sigma)
        shape = (*np.shape(level)[:1], len(regression.observed))
        where = {
            "observed": np.broadcast_to(regression.observed, shape),
            "dims": (*regression.batch, "obs"),
        }
        if regression.design.weighted:
            WeightedALD("y", mu, sigma, level, regression.design.weights, **where)
        else:
            rate = np.sqrt(level * (1 - level)) / sigma
            pm.AsymmetricLaplace("y", mu=mu, b=rate, q=level, **where)

    def samplers(self, regression: Regression) -> tuple[str, ...]:
        size, rows = regression.design.columns.shape
        return ("screened", "gibbs", "nuts") if rows >= 4 * size else ("gibbs", "screened", "nuts")

    def starters(self, regression: Regression, sampler: str) -> list[Starter]:
        rows = regression.rows()
        return [_STARTERS[sampler](rows, level, regression.prior_state) for level in self.levels]

    def width(self, regression: Regression) -> int:
        return len(regression.design.columns) + 1

    def unpack(self, regression: Regression, recorded: Floats) -> dict[str, Floats]:
        sigma = recorded[..., -1] * regression.scale
        return regression.to_user_units(recorded[..., :-1]) | {"sigma": sigma}

    def quantile_offset(self, draws: Draws, level: float) -> float:
        return 0.0

    def error_log_density(self, draws: Draws, errors: Floats, level: Any) -> Floats:
        sigma = draws["sigma"][..., None]
        return np.log(level * (1 - level) / sigma) - errors * (level - (errors < 0)) / sigma

    def score_variance(self, regression: Regression, draws: Draws, level: float) -> Floats:
        weighted = (part.columns * part.weights for part in batches(regression.rows()))
        gram = np.sum([columns @ columns.T for columns in weighted], axis=0)
        return level * (1 - level) * gram / (draws["sigma"].mean() / regression.scale) ** 2

    def cautions(self, regression: Regression, posteriors: list[Draws]) -> list[str]:
        found = [cautions.thin_tail(regression.design, level) for level in self.levels]
        return [caution for caution in found if caution]
