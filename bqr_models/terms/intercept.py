"""The intercept."""

import math
from dataclasses import dataclass
from typing import Any, Self

from bqr_models.inputs import options
from bqr_models.inputs.observations import Observations
from bqr_models.lazy import pm
from bqr_models.terms.base import Term


@dataclass(frozen=True, eq=False)
class Intercept(Term):
    """The fitted value at the other columns' centre has the prior N(mean, sd²), perhaps flat.

    That is the working coefficient, so the prior does not depend on where their zero lies.
    """

    name = "intercept"
    dims = ()
    rebuilt = ("first_levels",)
    mean: float
    sd: float
    spread: float  # the working response's sd, which is the scale that NUTS moves on
    #: If the user gave its prior, the factors at whose first level that applies.
    first_levels: tuple[str, ...] = ()

    @classmethod
    def with_prior(cls, data: Observations, prior: Any, default_sds: float) -> Self:
        """Read the option ``intercept_prior``. By default its sd is so many of the response's."""
        mean, sd, coded = 0.0, default_sds * data.spread, []
        if prior is not None:
            mean, sd = options.pair("intercept_prior", prior, "mean, sd")
            mean = (options.number("intercept_prior's mean", mean) - data.centre) / data.scale
            sd = options.number("intercept_prior's sd", sd, above=0) / data.scale
            coded = [each.name for each in data.design.encoder.indexed if each.has_base_level]
        block = slice(0, data.design.has_intercept)
        return cls.of(data, block, mean=mean, sd=sd, spread=data.spread, first_levels=tuple(coded))

    def prior_facts(self) -> list[str]:
        if not (self.labels and self.first_levels):
            return []
        return [f"intercept_prior is for the first level of {' and '.join(self.first_levels)}"]

    def normal_prior(self) -> tuple[float, float]:
        return self.mean, self.sd**2

    def declare(self, batch: tuple[str, ...], sigma: Any, origin: Any = 0.0) -> Any:
        """Declare the intercept, given the value at which the working coefficient is zero."""
        from bqr_models.distributions.improper import Flat
        from bqr_models.distributions.transforms import Standardised

        unit = float(self.unit[0])
        given = {"dims": batch or None, "default_transform": Standardised(self.spread * unit)}
        if math.isinf(self.sd):
            return Flat(self.name, origin, self.spread * unit, **given)
        return pm.Normal(self.name, origin + self.mean * unit, self.sd * unit, **given)
