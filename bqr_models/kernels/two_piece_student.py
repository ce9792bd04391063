"""The rows' weights that make a two-piece normal likelihood a two-piece Student's t."""

import math

from bqr_models.kernels.compiling import kernel
from bqr_models.kernels.prior import PriorState
from bqr_models.kernels.random import Stream, exponential, gamma
from bqr_models.kernels.two_piece_moves import Plane, Ridges, Skew, mirror_step, prior_cost, shift


@kernel
def draw_weights(
    stream: Stream,
    skew: Skew,
    nu: float,
    ridges: Ridges,
    prior: PriorState,
    plane: Plane,
    total: float,
    log_odds: float,
) -> float:
    """Redraw the weights, given the total scale, and return logit w.

    Weights that suit one edge bar the way to the other, so the mirror move comes first, with them
    integrated out.
    """
    left, right = total / (1.0 + math.exp(-log_odds)), total / (1.0 + math.exp(log_odds))
    step = mirror_step(stream, ridges, plane, log_odds)
    if step != 0.0:
        direction = ridges.direction[-1]
        gain = (skew.right - skew.left) * log_odds - prior_cost(prior, plane, direction, step)
        for residual in plane.residual:
            ratio = _rate(nu, residual, left, right) / _rate(nu, residual - step, right, left)
            gain += 0.5 * (nu + 1.0) * math.log(ratio)
        if gain > -exponential(stream):
            shift(plane, direction, ridges.lift[-1], step)
            left, right, log_odds = right, left, -log_odds
    for i, residual in enumerate(plane.residual):
        plane.weights[i] = gamma(stream, 0.5 * (nu + 1.0)) / _rate(nu, residual, left, right)
    return log_odds


@kernel
def _rate(nu: float, residual: float, left: float, right: float) -> float:
    return 0.5 * (nu + (residual / (left if residual < 0.0 else right)) ** 2)
