"""What a kernel knows of the priors.

Each coefficient is normal given its variance. Those with a fixed variance, such as the intercept,
come first. The slopes follow, and a prior's own compiled update redraws their variances.
"""

from collections.abc import Callable
from typing import NamedTuple

from numba import types

from bqr_models.kernels.compiling import Floats, by_address, kernel
from bqr_models.kernels.plumbing.references import by_reference

_VECTOR = types.float64[::1]
#: update(stream, slopes, variance, state, settings), and likewise
#: propose(stream, variance, log_odds, state, settings) and
#: log_density(stream, variance, out, state, settings)
UPDATE_SIGNATURE = types.void(types.uint64[::1], _VECTOR, _VECTOR, _VECTOR, _VECTOR)
call = by_address(UPDATE_SIGNATURE)


@by_reference
class PriorState(NamedTuple):
    """One chain's prior. `variance` and `state` change as it runs."""

    update: int  # address of the compiled update
    propose: int  # address of the compiled proposal of new variances, or 0
    spike: float  # the `relative` variance of an excluded slope, or -1 if none ever is
    settings: Floats  # its fixed hyperparameters
    state: Floats  # its sampled ones, with those that the model declares first
    recorded: int  # how many of those the model declares
    relative: Floats  # the slopes' variances; in units of σ if `follows_sigma`
    follows_sigma: bool
    mean: Floats  # of every coefficient
    variance: Floats  # of every coefficient
    scaled_slopes: Floats
    sigma_shape: float  # σ is inverse gamma
    sigma_rate: float
    log_density: int = 0  # address of the variances' compiled density under a global scale, or 0


type NewPrior = Callable[[], PriorState]


@kernel
def sigma_prior(prior: PriorState, coefficients: Floats) -> tuple[float, float]:
    """Return the shape and rate that the priors contribute to σ's inverse gamma conditional."""
    shape, rate = prior.sigma_shape, prior.sigma_rate
    if prior.follows_sigma:
        slopes = coefficients[len(coefficients) - len(prior.relative) :]
        for j in range(len(slopes)):
            if prior.relative[j] > 0.0:
                shape += 0.5
                rate += 0.5 * slopes[j] ** 2 / prior.relative[j]
    return shape, rate


@kernel
def refresh_variances(prior: PriorState, sigma: float) -> None:
    """Bring the slopes' variances in line with their relative variances and σ."""
    first = len(prior.variance) - len(prior.relative)
    unit = sigma if prior.follows_sigma else 1.0
    for j in range(len(prior.relative)):
        prior.variance[first + j] = prior.relative[j] * unit
