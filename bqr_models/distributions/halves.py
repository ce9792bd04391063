"""Standard distributions on z ≥ 0, from which the two sides of a skewed distribution are made.

``switch`` evaluates and differentiates both of its branches, so each formula below is given an
argument held inside its own range. Otherwise a NaN in the unused branch would reach the gradient.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pytensor.tensor as pt

_NEGLIGIBLE = 1e-20


class Half(Protocol):
    """The distribution of |Z|, for a symmetric Z."""

    def log_density(self, z: Any) -> Any:
        """Return the log density."""

    def log_tail(self, z: Any) -> Any:
        """Return log P(|Z| > z), for a finite z."""

    def inverse_tail(self, chance: Any) -> Any:
        """Return the z that is exceeded with this chance."""


@dataclass(frozen=True)
class HalfPower:
    """The density exp(-z^p) / Γ(1 + 1/p), under which z^p is gamma with shape 1/p."""

    power: Any

    def _raised(self, z: Any) -> Any:
        at_zero = pt.eq(z, 0)
        return pt.switch(at_zero, 0.0, pt.switch(at_zero, 1.0, z) ** self.power)

    def log_density(self, z: Any) -> Any:
        return -self._raised(z) - pt.gammaln(1 + 1 / self.power)

    def log_tail(self, z: Any) -> Any:
        shape, x = 1 / self.power, self._raised(z)
        is_near, is_far = x < _NEGLIGIBLE, x > 500 + 2 * shape
        near = pt.log1p(-pt.switch(is_near, z, 0.0) * pt.exp(-pt.gammaln(1 + shape)))
        middle = pt.log(pt.gammaincc(shape, pt.switch(is_near | is_far, 1.0, x)))
        far = _log_gamma_tail(shape, pt.switch(is_far, x, 500 + 2 * shape))
        return pt.switch(is_near, near, pt.switch(is_far, far, middle))

    def inverse_tail(self, chance: Any) -> Any:
        shape = 1 / self.power
        x = pt.gammainccinv(shape, chance)
        return pt.switch(x < _NEGLIGIBLE, (1 - chance) * pt.gamma(1 + shape), x**shape)


def _log_gamma_tail(shape: Any, x: Any) -> Any:
    """Legendre's continued fraction for log Q(shape, x), which holds where Q underflows."""
    fraction = x + 9 - shape
    for k in (4, 3, 2, 1):
        fraction = x + 2 * k - 1 - shape - k * (k - shape) / fraction
    return shape * pt.log(x) - x - pt.gammaln(shape) - pt.log(fraction)


class HalfLaplace:
    """The density exp(-z)."""

    def log_density(self, z: Any) -> Any:
        return -z

    def log_tail(self, z: Any) -> Any:
        return -z

    def inverse_tail(self, chance: Any) -> Any:
        return -pt.log(chance)


class HalfNormal:
    """The density √(2/π) exp(-z²/2)."""

    def log_density(self, z: Any) -> Any:
        return 0.5 * np.log(2 / np.pi) - 0.5 * z**2

    def log_tail(self, z: Any) -> Any:
        return pt.log(pt.erfcx(z / np.sqrt(2))) - 0.5 * z**2

    def inverse_tail(self, chance: Any) -> Any:
        return np.sqrt(2) * pt.erfcinv(chance)


@dataclass(frozen=True)
class HalfStudent:
    """Twice the density of Student's t with `nu` degrees of freedom."""

    nu: Any

    def log_density(self, z: Any) -> Any:
        nu = self.nu
        constant = pt.gammaln((nu + 1) / 2) - pt.gammaln(nu / 2) - 0.5 * pt.log(nu * np.pi / 4)
        return constant - (nu + 1) / 2 * pt.log1p(z**2 / nu)

    def log_tail(self, z: Any) -> Any:
        is_near, is_far = z < 1e-4, z > 35
        inner = pt.switch(is_near, z, 0.0)
        mass = pt.exp(self.log_density(0.0)) * inner * (1 - (1 + 1 / self.nu) * inner**2 / 6)
        square = pt.switch(is_near | is_far, 1.0, z) ** 2
        middle = pt.log(pt.betainc(self.nu / 2, 0.5, self.nu / (self.nu + square)))
        far = self._log_far_tail(pt.switch(is_far, z, 35.0))
        return pt.switch(is_near, pt.log1p(-mass), pt.switch(is_far, far, middle))

    def _log_far_tail(self, z: Any) -> Any:
        """The density times the series of Mills' ratio, which holds where the tail underflows."""
        series = 1.0
        for k in (5, 4, 3, 2, 1):
            series = 1 - series * (2 * k - 1) * self.nu / (self.nu + 2 * k) / z**2
        return self.log_density(z) + pt.log((z / self.nu + 1 / z) * series)

    def inverse_tail(self, chance: Any) -> Any:
        # ν/(ν + z²) and its complement each keep their digits only while they are small.
        outer = pt.betaincinv(self.nu / 2, 0.5, chance)
        inner = pt.betaincinv(0.5, self.nu / 2, 1 - chance)
        return pt.sqrt(self.nu * pt.switch(chance < 0.5, 1 / outer - 1, inner / (1 - inner)))
