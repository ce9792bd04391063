"""A factor of many levels, whose coefficients are slopes like any other."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from bqr_models.inputs.formulas.factor_coding import FactorCoding
from bqr_models.inputs.observations import Observations
from bqr_models.kernels.compiling import Floats
from bqr_models.kernels.plumbing.rows import Index
from bqr_models.kernels.structured.structure import Grouping
from bqr_models.lazy import pm
from bqr_models.priors.base import Prior
from bqr_models.priors.normal import Normal
from bqr_models.terms.fitted import Draws
from bqr_models.terms.fixed_effects import fixed_effects_fact
from bqr_models.terms.indexed import IndexTerm, variable_keys


@dataclass(frozen=True, eq=False)
class LargeFactor(IndexTerm):
    """Each level's coefficient has the normal prior that its standardised dummy would have.

    That is the model's prior if it is normal, and otherwise the default one. The dummies are not
    centred, so the intercept's prior applies at the first level.
    """

    coding: FactorCoding
    labels: tuple[str, ...]
    places: slice  # of its slopes in ``beta``
    dummy_sd: Floats
    unit: Floats  # a standardised coefficient of one, in the user's units
    sd: float  # in those units
    has_own_prior: bool  # whether that is not the prior of the other slopes
    listed: bool  # whether its levels are among the slopes, as those of ``fe()`` are not

    @classmethod
    def of(
        cls,
        data: Observations,
        key: str,
        coding: FactorCoding,
        fitted: Index,
        places: slice,
        prior: Prior,
    ) -> Self:
        """Return the term beside a prior on the other slopes."""
        design = data.design
        shares = (
            np.bincount(fitted.codes + 1, design.weights, fitted.levels + 1)[1:]
            / design.total_weight
        )
        dummy_sd = np.sqrt(shares * (1 - shares))
        size = dummy_sd if design.has_intercept else np.sqrt(shares)
        unit = data.scale / np.where(design.standardized & (size > 0), size, 1.0)
        listed = not coding.coding.expression.is_fixed
        normal = prior if listed and isinstance(prior, Normal) else Normal()
        described = coding, tuple(coding.coefficients), places, dummy_sd
        return cls(key, fitted, *described, unit, normal.sd, listed and normal is not prior, listed)

    @property
    def name(self) -> str:
        """The name of its variable, which if it is `listed` is a part of ``beta``."""
        return f"beta_of_{self.key}" if self.listed else self.key

    def variables(self) -> dict[str, tuple[str, ...]]:
        return {self.name: tuple(self.coords())}

    def coords(self) -> dict[str, tuple[Any, ...]]:
        return {f"term_of_{self.key}": self.labels}

    def declare(self, batch: tuple[str, ...], sigma: Any) -> Any:
        from bqr_models.distributions.transforms import Standardised

        given = {"dims": (*batch, *self.coords()), "default_transform": Standardised(self.unit)}
        return pm.Normal(self.name, 0.0, self.sd * self.unit, **given)[..., None]

    def contrasts(self, slopes: int) -> tuple[list[str], sparse.csc_array]:
        """Name each later level's difference from the first, and give it in all the `slopes`."""
        coding = self.coding.coding
        names = [f"{coding.expression.bare_column}[T.{x}]" for x in (coding.levels or [])[1:]]
        multiples = sparse.eye_array(slopes, format="csc")[:, self.places]
        if not self.coding.has_base_level:
            multiples = multiples[:, 1:] - multiples[:, np.zeros(len(names), int)]
        return names, multiples

    def data_facts(self) -> list[str]:
        return [] if self.listed else [fixed_effects_fact(self.coding.coding)]

    def prior_facts(self) -> list[str]:
        if not self.has_own_prior:
            return []
        return [f"the levels of {self.coding.name} have the prior {Normal(self.sd)}"]

    def grouping(self, response_scale: float) -> Grouping:
        working = self.fitted._replace(values=self.fitted.values / response_scale)
        return Grouping(working, variance=(self.sd * self.unit) ** 2)

    def unpack(self, blocks: Draws) -> dict[str, Floats]:
        return {self.name: blocks["effects"]}

    def effects(self, draws: Draws) -> Floats:
        return draws[self.name][..., None]

    def prior_covariance(self, draws: Draws) -> Floats:
        return (self.sd * self.unit)[:, None, None] ** 2


def large_factors(data: Observations, prior: Prior) -> list[LargeFactor]:
    """Return a term for each factor that the design holds as codes."""
    design = data.design
    factors = [(x, index) for x, index in design.indexed if isinstance(x, FactorCoding)]
    keys = variable_keys([coding.name for coding, _ in factors])
    found, earlier = [], 0
    for key, (coding, fitted) in zip(keys, factors, strict=True):
        first = max(coding.position - design.slopes.start, 0) + earlier
        places = slice(first, first + fitted.levels)
        found.append(LargeFactor.of(data, key, coding, fitted, places, prior))
        earlier += fitted.levels
    return found
