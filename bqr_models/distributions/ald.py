"""The asymmetric Laplace distribution, on arrays or tensors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bqr_models.distributions.conditional import Conditional
from bqr_models.kernels.compiling import Floats

_LEAST_CHANCE = 1e-300  # of a range with no width


def log_density(error: Any, sigma: Any, level: Any, xp: Any = np) -> Any:
    """Return log of τ(1-τ)/σ · exp(-ρ(error)/σ). `xp` is NumPy or ``pytensor.tensor``."""
    return xp.log(level * (1 - level) / sigma) - error * (level - (error < 0)) / sigma


def log_below(error: Any, sigma: Any, level: Any, xp: Any = np) -> Any:
    """Return the log of the chance of a smaller error."""
    z = error / sigma
    upper = xp.log1p(-(1 - level) * xp.exp(-level * xp.where(z < 0, 0.0, z)))
    return xp.where(z < 0, xp.log(level) + (1 - level) * z, upper)


def log_above(error: Any, sigma: Any, level: Any, xp: Any = np) -> Any:
    """Return the log of the chance of a larger error."""
    return log_below(-error, sigma, 1 - level, xp)


def quantile(chance: Any, sigma: Any, level: Any, xp: Any = np) -> Any:
    """Return the error that has this `chance` of a smaller one."""
    below, above = xp.log(chance / level) / (1 - level), xp.log((1 - level) / (1 - chance)) / level
    return sigma * xp.where(chance < level, below, above)


@dataclass(frozen=True)
class ConditionalLaplace(Conditional):
    """Asymmetric Laplace errors, whose quantile at `level` is zero."""

    sigma: Any
    level: Any

    def log_density(self, errors: Floats) -> Floats:
        return log_density(errors, self.sigma, self.level)

    def log_below(self, errors: Floats) -> Floats:
        return log_below(errors, self.sigma, self.level)

    def log_above(self, errors: Floats) -> Floats:
        return log_above(errors, self.sigma, self.level)

    def cdf(self, errors: Floats) -> Floats:
        # One exponential, where going through `log_below` takes two and a logarithm.
        level, is_below = self.level, errors < 0
        tail = np.exp(errors * (is_below - level) / self.sigma)
        return np.where(is_below, level * tail, 1 - (1 - level) * tail)

    def log_between(self, lower: Floats, upper: Floats) -> Floats:
        # Each side of zero is exponential, so its part of the range has a closed form.
        level, rest, lower, upper = (
            self.level,
            1 - self.level,
            lower / self.sigma,
            upper / self.sigma,
        )
        start, top = np.maximum(lower, 0), np.minimum(upper, 0)
        below = np.expm1(rest * (np.minimum(lower, 0) - top))
        above = np.expm1(level * (start - np.maximum(upper, 0)))
        chance = np.maximum(-level * below - rest * above, _LEAST_CHANCE)
        return rest * top - level * start + np.log(chance)

    def quantile(self, level: float) -> Floats:
        return quantile(level, self.sigma, self.level)
