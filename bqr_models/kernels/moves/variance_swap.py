"""Swapping one slope's prior variance for another, with the coefficients integrated out.

Under a quadratic log likelihood, -½β'Gβ + b'β, slope j has a normal marginal likelihood with some
precision d and score e. Its variance v then has the likelihood (1 + vd)^(-1/2) exp(½e²v/(1 + vd)).
With a candidate of zero this is stochastic search variable selection (George and McCulloch 1997);
with one drawn from the prior it lets a slope leave the funnel of a horseshoe in one step. When a
candidate is taken, the slope is redrawn and the others follow their regression on it.

Only the included slopes are integrated out, so a pass over p slopes costs O(p·included²). Under a
narrow spike, a slope is split into an anchor with the spike's variance, held fixed, and the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Integers, Scalars, kernel, named_scalars
from bqr_models.kernels.numerics.linalg import add_multiple, clear, copy
from bqr_models.kernels.plumbing.prior import PriorState, call
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.state import State
from bqr_models.kernels.random import Stream, exponential, normal

# Where no slope is ever excluded, a pass costs the cube of their number.
_MOST_WITHOUT_SPIKE = 100


@by_reference
class VarianceSwap(NamedTuple):
    """The normal distribution of the `members`, the coefficients not pinned to their anchors."""

    gram: Floats  # G: the diagonal, and the members' rows
    covariance: Floats
    score: Floats  # the log likelihood's gradient at the anchors
    anchor: Floats
    variance: Floats  # about the anchor
    mean: Floats  # from the anchors
    direction: Floats  # the members' regression on the slope under consideration
    candidate: Floats  # relative, for each slope
    log_odds: Floats  # of the candidate's prior Hastings ratio
    members: Integers
    place: Integers  # of each coefficient among the members, or -1
    row_values: Floats
    spike: float
    scalars: Scalars  # the members' count, the variances' unit, and that slope's d, e and new v


def new_swap(prior: PriorState, rows: int, wanted: bool = True) -> VarianceSwap:
    """Allocate one chain's swap, which is empty if the prior has no use for one."""
    size = len(prior.variance)
    affordable = prior.spike >= 0 or size <= _MOST_WITHOUT_SPIKE
    used = wanted and affordable and prior.propose and len(prior.relative)
    size, slopes, rows = (size, len(prior.relative), rows) if used else (0, 0, 0)
    return VarianceSwap(
        gram=np.empty((size, size)),
        covariance=np.empty((size, size)),
        score=np.zeros(size),
        anchor=np.zeros(size),
        variance=np.zeros(size),
        mean=np.zeros(size),
        direction=np.zeros(size),
        candidate=np.zeros(slopes),
        log_odds=np.zeros(slopes),
        members=np.zeros(size, np.int64),
        place=np.zeros(size, np.int64),
        row_values=np.empty(rows),
        spike=max(prior.spike, 0.0),
        scalars=named_scalars(count=0, unit=1.0, precision=0.0, score=0.0, variance=0.0),
    )


def start_sparse(rng: np.random.Generator, prior: PriorState, start: Floats, rows: int) -> None:
    """Exclude a random share of the slopes, if the prior can, so that chains start apart."""
    count = len(prior.relative)
    if prior.spike >= 0 and count:
        excluded = rng.random(count) > min(0.5, 0.1 * rows / count)
        prior.relative[excluded] = prior.spike
        start[-count:][excluded] = 0.0


@kernel
def offer(state: State, swap: VarianceSwap, sigma: float) -> None:
    """Draw the candidates and the anchors. The caller then fills in `gram` and `score`."""
    stream, prior, coefficients = state.stream, state.prior, state.coefficients
    copy(prior.relative, swap.candidate)
    call(prior.propose, (stream, swap.candidate, swap.log_odds, prior.state, prior.settings))
    unit = swap.scalars.unit = sigma if prior.follows_sigma else 1.0
    copy(prior.mean, swap.anchor)
    copy(prior.variance, swap.variance)
    first = len(coefficients) - len(prior.relative)
    if swap.spike > 0.0:
        for j in range(first, len(coefficients)):
            share = swap.spike / prior.relative[j - first]
            swap.variance[j] = (prior.relative[j - first] - swap.spike) * unit
            swap.anchor[j] = coefficients[j]
            if swap.variance[j] > 0.0:
                spread = math.sqrt(share * swap.variance[j])
                swap.anchor[j] = share * coefficients[j] + spread * normal(stream)


@kernel
def assemble(swap: VarianceSwap) -> range:
    """Build the members' distribution, and return the slopes' positions among the coefficients."""
    size = len(swap.anchor)
    swap.scalars.count = 0
    for j in range(size):
        swap.place[j] = -1
        if swap.variance[j] > 0.0:
            _isolate(swap, j)
            _set_variance(swap, j, swap.variance[j])
    return range(size - len(swap.candidate), size)


@kernel
def consider(stream: Stream, swap: VarianceSwap, j: int, coefficients: Floats, out: Floats) -> bool:
    """Judge coefficient j's candidate. If it passes, write the coefficients that go with it."""
    _isolate(swap, j)
    precision, score = swap.scalars.precision, swap.scalars.score
    old, from_end = swap.variance[j], j - len(coefficients)
    new = swap.scalars.variance = (swap.candidate[from_end] - swap.spike) * swap.scalars.unit
    old_ratio, new_ratio = 1.0 + old * precision, 1.0 + new * precision
    deviance = score**2 * (new / new_ratio - old / old_ratio) - math.log(new_ratio / old_ratio)
    gain = swap.log_odds[from_end] + 0.5 * deviance
    if not gain > 0.0 and not gain > -exponential(stream):
        return False
    spread = new / new_ratio
    slope = swap.anchor[j] + spread * score + math.sqrt(spread) * normal(stream)
    change = slope - coefficients[j]
    copy(coefficients, out)
    for a in range(swap.scalars.count):
        out[swap.members[a]] += change * swap.direction[a]
    out[j] = slope
    return True


@kernel
def commit(swap: VarianceSwap, prior: PriorState, j: int) -> None:
    """Take the candidate that has just passed."""
    from_end = j - len(prior.variance)
    prior.relative[from_end] = swap.candidate[from_end]
    prior.variance[j] = swap.candidate[from_end] * swap.scalars.unit
    _set_variance(swap, j, swap.scalars.variance)


@kernel
def _isolate(swap: VarianceSwap, j: int) -> None:
    """Find coefficient j's marginal likelihood, and the members' regression on it."""
    count, place, direction = swap.scalars.count, swap.place[j], swap.direction
    if place >= 0:
        row = swap.covariance[place]
        for a in range(count):
            direction[a] = row[a] / row[place]
        # Summing G's row avoids subtracting the prior's precision, which may be vast.
        precision = 0.0
        for a in range(count):
            precision += swap.gram[j, swap.members[a]] * direction[a]
        score = swap.mean[place] / row[place]
    else:
        clear(direction[:count])
        precision, score = swap.gram[j, j], swap.score[j]
        for a in range(count):
            cross = swap.gram[swap.members[a], j]
            precision -= cross * (cross * swap.covariance[a, a] - 2.0 * direction[a])
            score -= cross * swap.mean[a]
            add_multiple(-cross, swap.covariance[a], direction, count)
    swap.scalars.precision, swap.scalars.score = max(precision, 0.0), score


@kernel
def _set_variance(swap: VarianceSwap, j: int, variance: float) -> None:
    """Give the isolated coefficient a new variance: a rank-one change to the distribution."""
    count, place, covariance = swap.scalars.count, swap.place[j], swap.covariance
    if place < 0:
        place, count = count, count + 1
        swap.members[place], swap.place[j] = j, place
        swap.mean[place], swap.direction[place] = 0.0, 1.0
        for a in range(count):
            covariance[a, place] = covariance[place, a] = 0.0
    spread = variance / (1.0 + variance * swap.scalars.precision)
    widening, direction = spread - covariance[place, place], swap.direction
    for a in range(count):
        add_multiple(widening * direction[a], direction, covariance[a], count)
    move = spread * swap.scalars.score - swap.mean[place]
    add_multiple(move, direction, swap.mean, count)
    for a in range(count):  # set afresh, since a small spread would be lost in the sums above
        covariance[a, place] = covariance[place, a] = spread * direction[a]
    swap.mean[place] = spread * swap.scalars.score
    if variance == 0.0:  # the last member fills the gap
        count -= 1
        copy(covariance[count][: count + 1], covariance[place])
        for a in range(count):
            covariance[a, place] = covariance[a, count]
        swap.mean[place], swap.members[place] = swap.mean[count], swap.members[count]
        swap.place[swap.members[place]] = place
        swap.place[j] = -1
    swap.scalars.count, swap.variance[j] = count, variance
