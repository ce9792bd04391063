"""What every chain has, and the steps that every sweep takes with it."""

import math
from typing import Any, NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, kernel
from bqr_models.kernels.numerics.linalg import copy
from bqr_models.kernels.plumbing.layout import Layout
from bqr_models.kernels.plumbing.prior import PriorState, call, refresh_variances, sigma_prior
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.random import Stream, gamma, new_stream


@by_reference
class State(NamedTuple):
    """One chain's random numbers, prior and current `draw`, of which the rest are views."""

    stream: Stream
    prior: PriorState
    draw: Floats
    coefficients: Floats
    hyperparameters: Floats


def new_state(rng: np.random.Generator, layout: Layout, prior: PriorState, **first: Any) -> State:
    """Start a chain with these values in the named blocks of its draw."""
    draw = np.zeros(layout.width)
    blocks = layout.split(draw)
    for name, values in first.items():
        blocks[name][...] = values
    return State(new_stream(rng), prior, draw, blocks["coefficients"], blocks["hyperparameters"])


@kernel
def draw_sigma(state: State, total_weight: float, loss: float) -> float:
    """Draw σ given the coefficients, under a likelihood σ^(-total_weight) exp(-loss / σ)."""
    shape, rate = sigma_prior(state.prior, state.coefficients)
    sigma = (rate + loss) / gamma(state.stream, shape + total_weight)
    refresh_variances(state.prior, sigma)
    return sigma


@kernel
def end_sweep(state: State, sigma: float, out: Floats) -> None:
    """Redraw the prior's hyperparameters and variances, then write the draw to `out`."""
    prior, slopes = state.prior, state.prior.scaled_slopes
    first = len(state.coefficients) - len(slopes)
    unit = sigma if prior.follows_sigma else 1.0
    for j in range(len(slopes)):
        slopes[j] = state.coefficients[first + j] / math.sqrt(unit)
    if len(slopes):
        call(prior.update, (state.stream, slopes, prior.relative, prior.state, prior.settings))
    refresh_variances(prior, sigma)
    copy(prior.state[: prior.recorded], state.hyperparameters)
    copy(state.draw, out)
