"""The likelihood of the composite models (Huang and Chen 2015; Arnroth 2024)."""

from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np

from bqr_models.distributions.observed import DeclaredMixture
from bqr_models.distributions.sepd_arrays import ConditionalPowers
from bqr_models.inputs.observations import Observations
from bqr_models.kernels.compiling import Floats
from bqr_models.kernels.mixture.moves import MixturePrior
from bqr_models.kernels.mixture.sweep import mixture_sampler
from bqr_models.kernels.plumbing.chain import Sampler
from bqr_models.kernels.plumbing.exposed import Share
from bqr_models.kernels.plumbing.prior import NewPrior
from bqr_models.kernels.structured.structure import Structure
from bqr_models.lazy import pm, pt
from bqr_models.likelihoods.powers import WithPower
from bqr_models.terms.predictor import Draws, LinearPredictor


@dataclass(frozen=True)
class MixtureErrors(WithPower):
    """A Dirichlet-weighted mixture with a component for each level. μ is its median."""

    vectors = MappingProxyType({"weight": "component", "component_intercept": "component"})
    replaces = ("intercept",)
    learned = ("sigma_prior", "intercept_means", "intercept_sd")
    switches_labels = True
    components: tuple[float, ...]
    concentration: float
    intercept_means: tuple[float, ...] = ()  # on the working scale
    intercept_sd: float = 1.0

    @property
    def title(self) -> str:  # type: ignore[override]
        return f"Composite {'' if self._is_laplace else 'L^p-'}quantile regression"

    @property
    def parameters(self) -> tuple[str, ...]:
        return (*super().parameters, *self.vectors)

    @property
    def notes(self) -> list[str]:
        return [
            "Intercept is the mixture's median. Neighbouring components can stand in for each "
            "other, so read their weights and intercepts together, as the fitted density."
        ]

    @property
    def _is_laplace(self) -> bool:
        return self.power.lowest == self.power.highest == 1

    def coords(self) -> dict[str, tuple[Any, ...]]:
        return {"component": self.components}

    def declare(self, predictor: LinearPredictor, data: Observations) -> None:
        from bqr_models.distributions.ald_variables import ALD
        from bqr_models.distributions.sepd import SEPD
        from bqr_models.distributions.transforms import Standardised

        power, sigma = self.declare_power_and_sigma(data)
        origin, departure = predictor.declare_slopes((), sigma)
        levels, sd = np.array(self.components), self.intercept_sd * data.scale
        weight = pm.Dirichlet("weight", np.full(len(levels), self.concentration), dims="component")
        intercepts = pm.Normal(
            "component_intercept",
            origin + data.scale * np.array(self.intercept_means),
            sd,
            dims="component",
            default_transform=Standardised(sd),
        )
        centres, mu = intercepts - origin, data.centre + departure(data.design.columns)
        if self._is_laplace:
            errors = DeclaredMixture(ALD.dist, (weight, centres, sigma, levels))
        else:
            errors = DeclaredMixture(SEPD.dist, (weight, centres, sigma, levels, power))
        if self.response.is_continuous and not data.design.weighted:
            parts = errors.family(centres + pt.shape_padright(mu), *errors.parameters[2:])
            self.declare_observed(data, pm.Mixture, weight, parts)
        else:
            self.declare_response(data, mu, errors)

    def sampler(
        self, name: str, rows: Any, new_prior: NewPrior, data: Observations, structure: Structure
    ) -> Sampler:
        prior = MixturePrior(
            np.array(self.components),
            self.concentration,
            np.array(self.intercept_means),
            self.intercept_sd,
            self.power.lowest,
            self.power.highest,
            self.power.eta_settings(data),
        )
        return mixture_sampler(rows, prior, new_prior, structure)

    @property
    def shares(self) -> set[Share]:
        return {Share.OFFSET}

    def unpack(self, blocks: Draws, predictor: LinearPredictor) -> dict[str, Floats]:
        slopes, scale = blocks["coefficients"], predictor.response_scale
        variables = predictor.unpack(np.insert(slopes, 0, 0.0, axis=-1))
        intercepts = variables.pop("intercept")[..., None] + scale * blocks["component_intercept"]
        variables["sigma"] = blocks["sigma"] * scale
        if self.power.learned:
            variables["power"] = blocks["power"]
        return variables | {"weight": blocks["weight"], "component_intercept": intercepts}

    def derived(self, draws: Draws) -> dict[str, Floats]:
        if "intercept" in draws:
            return {}
        mixture = self._mixture(draws, draws["component_intercept"])
        return {"intercept": mixture.quantile(0.5)[..., 0]}

    def conditional(self, draws: Draws) -> ConditionalPowers:
        return self._mixture(draws, draws["component_intercept"] - draws["intercept"][..., None])

    def quantile_offset(self, draws: Draws, level: float) -> Floats | float:
        return 0.0 if level == 0.5 else super().quantile_offset(draws, level)

    def level_of_location(self, draws: Draws) -> float:
        return 0.5

    def _mixture(self, draws: Draws, centres: Floats) -> ConditionalPowers:
        levels, power = np.array(self.components), self.power.of(draws)
        return ConditionalPowers(draws["weight"], centres, draws["sigma"], levels, power)
