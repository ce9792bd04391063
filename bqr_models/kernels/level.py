"""The asymmetric Laplace level τ, fixed or unknown.

An unknown level is slice-sampled on the log odds with σ and the mixing variables integrated out.
The plane lies near the τ-quantile, so the intercept moves with it, along the residuals' quantiles.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from bqr_models.kernels.approximation import approximate
from bqr_models.kernels.compiling import Floats, kernel
from bqr_models.kernels.elementary import expit
from bqr_models.kernels.prior import PriorState, sigma_terms
from bqr_models.kernels.rows import Rows

_KNOTS, _LAST_KNOT = 129, 8.0
_MOST_LOG_ODDS = 30.0


class Level(NamedTuple):
    """τ is `value`; or if `unknown` it is Beta(a, b) and lies near `value`."""

    value: float
    unknown: bool = False
    a: float = 0.0
    b: float = 0.0
    ridge: Floats = np.zeros(_KNOTS)  # the intercept's rise, at evenly spaced log odds
    width: float = 0.0  # of the slice sampler's bracket

    def first_parameters(self, rng: np.random.Generator, coefficients: Floats) -> Floats:
        """Return a chain's σ and, if unknown, its log odds, to which the intercept is moved."""
        if not self.unknown:
            return np.ones(1)
        origin = special.logit(self.value)
        log_odds = origin + min(self.width / 10, 0.5) * rng.standard_normal()
        coefficients[0] += rise(self, origin, log_odds)
        return np.array([1.0, log_odds])


def unknown_level(rows: Rows, a: float, b: float, has_intercept: bool, prior: PriorState) -> Level:
    """Find roughly where the level lies, and its ridge. A poor answer costs only speed."""
    size, count = rows.columns.shape
    value, residual = 0.5, np.zeros(1)  # with few rows to a column there is no ridge to speak of
    for _ in range(3 if 2 * size < count else 0):
        residual = rows.response - approximate(rows, value, prior).centre @ rows.columns
        value = _likeliest(np.sort(residual), size, has_intercept)
    knots = special.expit(np.linspace(-_LAST_KNOT, _LAST_KNOT, _KNOTS))
    ridge = np.quantile(residual, knots) * has_intercept
    return Level(value, True, a, b, ridge, min(60 / math.sqrt(count * value * (1 - value)), 12.0))


def _likeliest(ascending: Floats, size: int, has_intercept: bool) -> float:
    """Return the maximum likelihood level, with at least `size` rows on each side."""
    count, sums = len(ascending), np.cumsum(ascending)
    below = np.arange(1, count + 1) * ascending - sums
    roots = np.sqrt(np.maximum([below, sums[-1] - count * ascending + below], 1e-300))
    best = size + np.argmin(roots.sum(axis=0)[size : count - size])
    if not has_intercept:
        best = np.clip(np.searchsorted(ascending, 0.0), size, count - size - 1)
    return float(np.clip(roots[0, best] / roots[:, best].sum(), size / count, 1 - size / count))


@kernel
def current(level: Level, parameters: Floats) -> float:
    """Return a chain's τ."""
    return expit(parameters[1]) if level.unknown else level.value


@kernel
def _height(ridge: Floats, log_odds: float) -> float:
    place = min(max(0.5 + 0.5 * log_odds / _LAST_KNOT, 0.0), 1.0) * (_KNOTS - 1)
    knot = min(int(place), _KNOTS - 2)
    return ridge[knot] + (place - knot) * (ridge[knot + 1] - ridge[knot])


@kernel
def rise(level: Level, origin: float, log_odds: float) -> float:
    """Return how far the intercept moves between two log odds."""
    return _height(level.ridge, log_odds) - _height(level.ridge, origin)


@kernel
def log_posterior(
    level: Level,
    prior: PriorState,
    coefficients: Floats,
    total_weight: float,
    log_odds: float,
    lift: float,
    loss: float,
) -> float:
    """Return the density of the log odds, given the loss once the intercept has risen by `lift`."""
    if abs(log_odds) > _MOST_LOG_ODDS:
        return -np.inf
    shape, rate = sigma_terms(prior, coefficients)
    value = (total_weight + level.a) * log_odds - (shape + total_weight) * math.log(rate + loss)
    value -= (2.0 * total_weight + level.a + level.b) * math.log1p(math.exp(log_odds))
    if lift:
        value -= lift * (coefficients[0] - prior.mean[0] + 0.5 * lift) / prior.variance[0]
    return value
