"""What the asymmetric Laplace models share, whether the level is fixed or unknown."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bqr_models.distributions import ald
from bqr_models.kernels.ald_gibbs import gibbs_starter
from bqr_models.kernels.ald_screened import screened_starter
from bqr_models.kernels.chain import Starter
from bqr_models.kernels.compiling import Floats
from bqr_models.kernels.marginal_sweep import marginal_starter
from bqr_models.models.declaration import declare_coefficients, declare_sigma
from bqr_models.models.regression import Draws, Likelihood, Regression
from bqr_models.responses.continuous import Working

STARTERS = {"gibbs": gibbs_starter, "screened": screened_starter}


class LaplaceLikelihood(Likelihood):
    """An asymmetric Laplace latent response, seen as the regression's `response` type shows it."""

    @abstractmethod
    def level_of(self, draws: Draws, level: float | None) -> Any:
        """Return τ, shaped to broadcast against (..., row)."""

    def declare_at(self, regression: Regression, level: Any) -> None:
        """Declare everything but the level."""
        response, design = regression.response, regression.design
        if response.fixed_sigma:
            sigma = pt.constant(np.float64(response.fixed_sigma))
        else:
            sigma = declare_sigma(regression, typical=0.2)
        location, sigma = declare_coefficients(regression, sigma), pt.shape_padright(sigma)
        if response.fixed_sigma and not self.levels:
            sigma = _binary_sigma(level)
        batch = (len(self.levels),) * bool(regression.batch)

        family, *given = response.distribution(
            location(design.predictors), sigma, level, design.weights
        )
        family("y", *given, observed=regression.declared_response(), dims=regression.dims("y"))
        if past := regression.history:
            mu = location(past.columns[design.has_intercept :])
            family, *given = response.distribution(mu, sigma, level, past.weights)
            earlier = family.dist(*given, shape=(*batch, len(past.response)))
            pm.Potential("power_prior", pm.logp(earlier, past.response).sum())

    def samplers(self, regression: Regression) -> tuple[str, ...]:
        if regression.design.whole:
            return ("screened",)
        if not regression.response.conjugate:
            return ("gibbs", "nuts")
        size, rows = regression.design.columns.shape
        return ("screened", "gibbs", "nuts") if rows >= 4 * size else ("gibbs", "screened", "nuts")

    def marginal_starter(self, regression: Regression, level: Any) -> Starter:
        """Prepare chains for a response that is not conjugate."""
        rows = regression.rows()
        working = Working(rows, regression.all_observed(), regression.centre, regression.scale)
        return marginal_starter(
            regression.response.marginal(working, level), regression.prior_state
        )

    def unpack_sigma(self, regression: Regression, recorded: Floats) -> dict[str, Floats]:
        """Unpack the coefficients and σ, which a sweep that is not conjugate holds as log σ."""
        size, response = len(regression.design.columns), regression.response
        variables = regression.to_user_units(recorded[..., :size])
        if not response.fixed_sigma:
            sigma = recorded[..., size] if response.conjugate else np.exp(recorded[..., size])
            variables["sigma"] = sigma * regression.scale
        return variables

    def width(self, regression: Regression) -> int:
        return (
            len(regression.design.columns)
            + (not regression.response.fixed_sigma)
            + (not self.levels)
        )

    def error_log_density(self, draws: Draws, errors: Floats, level: float | None) -> Floats:
        return ald.log_density(errors, sigma_of(draws)[..., None], self.level_of(draws, level))

    def log_likelihood(
        self, regression: Regression, draws: Draws, location: Floats, part: slice, level: Any
    ) -> Floats:
        given = location, sigma_of(draws)[..., None], self.level_of(draws, level)
        density = regression.response.log_density(regression.observed[part], *given)
        return regression.design.weights[part] * density

    def chance_of_one(self, draws: Draws, location: Floats, level: float | None) -> Floats:
        """Return the probability that the latent response is positive."""
        return np.exp(
            ald.log_above(-location, sigma_of(draws)[..., None], self.level_of(draws, level))
        )

    def cautions(self, regression: Regression, posteriors: list[Draws]) -> list[str]:
        design, found = regression.design, []
        for draws in posteriors if not regression.response.conjugate else []:
            location = regression.mean_location(draws, design.predictors)
            found += regression.response.cautions(design, regression.observed, location)
        return list(dict.fromkeys(found))


def sigma_of(draws: Draws) -> Floats:
    """Return σ's draws, or the value at which a binary response fixes it."""
    if "sigma" in draws:
        return draws["sigma"]
    return _binary_sigma(draws["quantile_level"]) if "quantile_level" in draws else np.ones(())


def _binary_sigma(level: Any) -> Any:
    """Hold the errors' width, σ/(τ(1-τ)), at what σ = 1 gives at the median.

    At σ = 1 an extreme level would widen the errors, and the many large coefficients that then
    fit would push an unknown level to 0 or 1 whatever the data.
    """
    return 4 * level * (1 - level)
