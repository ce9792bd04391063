"""What a kernel knows of the priors.

The coefficients are the intercepts followed by the slopes. Each is normal given its variance,
and a prior's own compiled update redraws the slopes' variances.
"""

import math
from typing import NamedTuple

from numba import types

from bqr_models.kernels.compiling import Floats, by_address, kernel
from bqr_models.kernels.linalg import copy
from bqr_models.kernels.random import Stream, gamma

_VECTOR = types.float64[::1]
#: update(stream, slopes, variance, state, settings), and likewise
#: propose(stream, variance, log_odds, state, settings)
UPDATE_SIGNATURE = types.void(types.uint64[::1], _VECTOR, _VECTOR, _VECTOR, _VECTOR)
_call = by_address(UPDATE_SIGNATURE)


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


@kernel
def sigma_terms(prior: PriorState, coefficients: Floats) -> tuple[float, float]:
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
def draw_sigma(
    stream: Stream, prior: PriorState, coefficients: Floats, total_weight: float, loss: float
) -> float:
    """Draw σ given the coefficients, under a likelihood σ^(-total_weight) exp(-loss / σ)."""
    shape, rate = sigma_terms(prior, coefficients)
    sigma = (rate + loss) / gamma(stream, shape + total_weight)
    refresh_variances(prior, sigma)
    return sigma


@kernel
def refresh_variances(prior: PriorState, sigma: float) -> None:
    """Bring the slopes' variances in line with their relative variances and σ."""
    first = len(prior.variance) - len(prior.relative)
    unit = sigma if prior.follows_sigma else 1.0
    for j in range(len(prior.relative)):
        prior.variance[first + j] = prior.relative[j] * unit


@kernel
def update_prior(stream: Stream, prior: PriorState, coefficients: Floats, sigma: float) -> None:
    """Redraw the prior's hyperparameters, and refresh the variances that follow from them."""
    count = len(prior.relative)
    first = len(coefficients) - count
    unit = sigma if prior.follows_sigma else 1.0
    for j in range(count):
        prior.scaled_slopes[j] = coefficients[first + j] / math.sqrt(unit)
    if count:
        _call(
            prior.update, (stream, prior.scaled_slopes, prior.relative, prior.state, prior.settings)
        )
    refresh_variances(prior, sigma)


@kernel
def propose_variances(stream: Stream, prior: PriorState, variance: Floats, odds: Floats) -> None:
    """Write another relative variance for each slope, and the log of its prior Hastings ratio."""
    copy(prior.relative, variance)
    _call(prior.propose, (stream, variance, odds, prior.state, prior.settings))


@kernel
def record(coefficients: Floats, parameters: Floats, prior: PriorState, out: Floats) -> None:
    """Write one draw: the coefficients, the likelihood's parameters, then the prior's."""
    copy(coefficients, out)
    copy(parameters, out[len(coefficients) :])
    copy(prior.state[: prior.recorded], out[len(coefficients) + len(parameters) :])
