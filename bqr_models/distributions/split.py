"""A symmetric distribution cut at its mode, with a scale of its own on each side."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters

from bqr_models.distributions.halves import Half


@dataclass(frozen=True)
class Split:
    """The density half(|y - mode| / scale) / (left + right), with the scale of y's own side.

    `valid` says whether the parameters are in range, and `requirement` says so in words.
    """

    mode: Any
    left: Any
    right: Any
    half: Half
    valid: Any
    requirement: str

    def logp(self, value: Any) -> Any:
        """Return the log density."""
        residual = value - self.mode
        distance = residual / pt.switch(residual < 0, -self.left, self.right)
        return self._checked(self.half.log_density(distance) - pt.log(self.left + self.right))

    def logcdf(self, value: Any) -> Any:
        """Return log P(Y ≤ value)."""
        return self._checked(self._log_below(value - self.mode, self.left, self.right))

    def logccdf(self, value: Any) -> Any:
        """Return log P(Y > value)."""
        return self._checked(self._log_below(self.mode - value, self.right, self.left))

    def icdf(self, chance: Any) -> Any:
        """Return the quantile."""
        quantile = check_icdf_value(self._quantile(chance), chance)
        return check_icdf_parameters(quantile, self.valid, msg=self.requirement)

    def draw(self, rng: Any, size: Any) -> tuple[Any, Any]:
        """Return the next generator and the draws."""
        rng, chance = pt.random.uniform(size=size, rng=rng, return_next_rng=True)
        return rng, check_icdf_parameters(self._quantile(chance), self.valid, msg=self.requirement)

    def _checked(self, log_chance: Any) -> Any:
        return check_parameters(log_chance, self.valid, msg=self.requirement)

    def _log_below(self, residual: Any, left: Any, right: Any) -> Any:
        # pm.Censored and pm.Truncated pass infinite bounds, and need a finite gradient there.
        below, infinite = residual < 0, pt.isinf(residual)
        own, other = pt.switch(below, left, right), pt.switch(below, right, left)
        distance = pt.switch(infinite, 0.0, pt.switch(below, -residual, residual)) / own
        beyond = self.half.log_tail(distance) - pt.log1p(other / own)
        finite = pt.switch(below, beyond, pt.log1mexp(beyond))
        return pt.switch(infinite, pt.switch(below, -np.inf, 0.0), finite)

    def _quantile(self, chance: Any) -> Any:
        total = self.left + self.right
        below = chance * total < self.left
        tail = total * pt.switch(below, chance / self.left, (1 - chance) / self.right)
        distance = self.half.inverse_tail(pt.clip(tail, 0, 1))
        return self.mode + pt.switch(below, -self.left, self.right) * distance
