"""Exchanging one slope's prior variance for another, with the coefficients integrated out.

Under a quadratic log likelihood, -½β'Gβ + b'β, slope j has a normal marginal likelihood with some
precision d and score e. Its variance v then has the likelihood (1 + vd)^(-1/2) exp(½e²v/(1 + vd)).
With a candidate of zero this is stochastic search variable selection; with one drawn from the
prior it lets a slope leave the funnel of a horseshoe in one step. When a candidate is taken, the
slope is redrawn and the others follow their regression on it.

Only the included slopes are integrated out, so a pass over p slopes costs O(p·included²). Under a
narrow spike, a slope is split into an anchor with the spike's variance, held fixed, and the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Integers, kernel
from bqr_models.kernels.linalg import add_multiple, copy
from bqr_models.kernels.prior import PriorState, propose_variances
from bqr_models.kernels.random import Stream, exponential, normal

# Where no slope is ever excluded, a pass costs the cube of their number.
_MOST_WITHOUT_SPIKE = 100
_PRECISION, _SCORE, _UNIT = range(3)


class Exchange(NamedTuple):
    """The normal distribution of the `members`, the coefficients not pinned to their anchors."""

    gram: Floats  # G: the diagonal, and the members' rows
    score: Floats  # the log likelihood's gradient at the anchors
    anchor: Floats
    variance: Floats  # about the anchor
    candidate: Floats  # relative, for each slope
    log_odds: Floats
    members: Integers
    place: Integers  # of each coefficient among the members, or -1; then their number
    covariance: Floats
    mean: Floats  # from the anchors
    direction: Floats  # the members' regression on the slope under consideration
    spike: float
    scalars: Floats
    row_values: Floats


def new_exchange(prior: PriorState, rows: int, wanted: bool = True) -> Exchange:
    """Allocate one chain's exchange, which is empty if the prior has no use for one."""
    size = len(prior.variance)
    affordable = prior.spike >= 0 or size <= _MOST_WITHOUT_SPIKE
    used = wanted and affordable and prior.propose and len(prior.relative)
    size, slopes, rows = (size, len(prior.relative), rows) if used else (0, 0, 0)
    gram, covariance = np.empty((2, size, size))
    score, anchor, variance, mean, direction = np.zeros((5, size))
    candidate, log_odds = np.zeros((2, slopes))
    members, place = np.zeros((2, size + 1), dtype=np.int64)
    normal_part = covariance, mean, direction, max(prior.spike, 0.0), np.zeros(3), np.empty(rows)
    return Exchange(
        gram, score, anchor, variance, candidate, log_odds, members, place, *normal_part
    )


def start_sparse(
    rng: np.random.Generator, prior: PriorState, coefficients: Floats, rows: int
) -> None:
    """Exclude a random share of the slopes, if the prior can, so that chains start apart."""
    count = len(prior.relative)
    if prior.spike >= 0 and count:
        excluded = rng.random(count) > min(0.5, 0.1 * rows / count)
        prior.relative[excluded] = prior.spike
        coefficients[-count:][excluded] = 0.0


@kernel
def offer(
    stream: Stream, exchange: Exchange, prior: PriorState, sigma: float, coefficients: Floats
) -> None:
    """Draw the candidates and the anchors. The driver then fills in `gram` and `score`."""
    propose_variances(stream, prior, exchange.candidate, exchange.log_odds)
    unit = exchange.scalars[_UNIT] = sigma if prior.follows_sigma else 1.0
    copy(prior.mean, exchange.anchor)
    copy(prior.variance, exchange.variance)
    first = len(coefficients) - len(prior.relative)
    if exchange.spike > 0.0:
        for j in range(first, len(coefficients)):
            share = exchange.spike / prior.relative[j - first]
            exchange.variance[j] = (prior.relative[j - first] - exchange.spike) * unit
            exchange.anchor[j] = coefficients[j]
            if exchange.variance[j] > 0.0:
                spread = math.sqrt(share * exchange.variance[j])
                exchange.anchor[j] = share * coefficients[j] + spread * normal(stream)


@kernel
def assemble(exchange: Exchange) -> range:
    """Build the members' distribution, and return the slopes' positions among the coefficients."""
    size = len(exchange.anchor)
    for j in range(size):
        exchange.place[j] = -1
    exchange.place[size] = 0
    for j in range(size):
        if exchange.variance[j] > 0.0:
            _isolate(exchange, j)
            _set_variance(exchange, j, exchange.variance[j])
    return range(size - len(exchange.candidate), size)


@kernel
def consider(stream: Stream, exchange: Exchange, j: int, coefficients: Floats, out: Floats) -> bool:
    """Judge coefficient j's candidate. If it passes, write the coefficients that go with it."""
    _isolate(exchange, j)
    precision, score = exchange.scalars[_PRECISION], exchange.scalars[_SCORE]
    old, new = exchange.variance[j], _candidate_variance(exchange, j)
    old_ratio, new_ratio = 1.0 + old * precision, 1.0 + new * precision
    gain = exchange.log_odds[j - len(coefficients)] + 0.5 * (
        score**2 * (new / new_ratio - old / old_ratio) - math.log(new_ratio / old_ratio)
    )
    if not gain > 0.0 and not gain > -exponential(stream):
        return False
    spread = new / new_ratio
    slope = exchange.anchor[j] + spread * score + math.sqrt(spread) * normal(stream)
    change = slope - coefficients[j]
    copy(coefficients, out)
    for a in range(exchange.place[-1]):
        out[exchange.members[a]] += change * exchange.direction[a]
    out[j] = slope
    return True


@kernel
def commit(exchange: Exchange, prior: PriorState, j: int) -> None:
    """Take the candidate that has just passed."""
    from_end = j - len(prior.variance)
    prior.relative[from_end] = exchange.candidate[from_end]
    prior.variance[j] = exchange.candidate[from_end] * exchange.scalars[_UNIT]
    _set_variance(exchange, j, _candidate_variance(exchange, j))


@kernel
def _candidate_variance(exchange: Exchange, j: int) -> float:
    relative = exchange.candidate[j - len(exchange.anchor)]
    return (relative - exchange.spike) * exchange.scalars[_UNIT]


@kernel
def _isolate(exchange: Exchange, j: int) -> None:
    """Find coefficient j's marginal likelihood, and the members' regression on it."""
    count, place, direction = exchange.place[-1], exchange.place[j], exchange.direction
    if place >= 0:
        row = exchange.covariance[place]
        for a in range(count):
            direction[a] = row[a] / row[place]
        # Summing G's row avoids subtracting the prior's precision, which may be vast.
        precision = 0.0
        for a in range(count):
            precision += exchange.gram[j, exchange.members[a]] * direction[a]
        score = exchange.mean[place] / row[place]
    else:
        for a in range(count):
            direction[a] = 0.0
        precision, score = exchange.gram[j, j], exchange.score[j]
        for a in range(count):
            cross = exchange.gram[exchange.members[a], j]
            precision -= cross * (cross * exchange.covariance[a, a] - 2.0 * direction[a])
            score -= cross * exchange.mean[a]
            add_multiple(-cross, exchange.covariance[a], direction, count)
    exchange.scalars[_PRECISION], exchange.scalars[_SCORE] = max(precision, 0.0), score


@kernel
def _set_variance(exchange: Exchange, j: int, variance: float) -> None:
    """Give the isolated coefficient a new variance: a rank-one change to the distribution."""
    count, place, covariance = exchange.place[-1], exchange.place[j], exchange.covariance
    if place < 0:
        place, count = count, count + 1
        exchange.members[place], exchange.place[j] = j, place
        exchange.mean[place], exchange.direction[place] = 0.0, 1.0
        for a in range(count):
            covariance[a, place] = covariance[place, a] = 0.0
    spread = variance / (1.0 + variance * exchange.scalars[_PRECISION])
    widening, direction = spread - covariance[place, place], exchange.direction
    for a in range(count):
        add_multiple(widening * direction[a], direction, covariance[a], count)
    move = spread * exchange.scalars[_SCORE] - exchange.mean[place]
    add_multiple(move, direction, exchange.mean, count)
    for a in range(count):  # set afresh, since a small spread would be lost in the sums above
        covariance[a, place] = covariance[place, a] = spread * direction[a]
    exchange.mean[place] = spread * exchange.scalars[_SCORE]
    if variance == 0.0:  # the last member fills the gap
        count -= 1
        copy(covariance[count][: count + 1], covariance[place])
        for a in range(count):
            covariance[a, place] = covariance[a, count]
        exchange.mean[place], exchange.members[place] = (
            exchange.mean[count],
            exchange.members[count],
        )
        exchange.place[exchange.members[place]] = place
        exchange.place[j] = -1
    exchange.place[-1], exchange.variance[j] = count, variance
