"""Independent proposals from the Gaussian approximation (Tierney 1994).

With many rows to a column the posterior is nearly that Gaussian, so most proposals are accepted.
They do not depend on the chain, so one matrix product gives the exact loss of a whole batch, at a
small part of what each would cost alone.
"""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Integers, Scalars, kernel, named_scalars
from bqr_models.kernels.numerics import lanes, linalg
from bqr_models.kernels.numerics.approximation import Approximation
from bqr_models.kernels.numerics.screen import Screen, count_within, usual_radius
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.state import State
from bqr_models.kernels.random import exponential, normal

_BATCH, _ROWS = 64, 64
# On fewer, a trajectory costs little, and gives more effective draws.
_FEWEST_CELLS = 20_000
# A row that bears this much of some direction makes the posterior's tail there far from normal.
_MOST_LEVERAGE = 0.3
_FIRST_TRIAL = 12  # sweeps of the warm-up before any is tried
_LEAST_ACCEPTANCE = 0.55
_ALLOWANCE = 4.0  # acceptances short of that rate, at which a trial ends early as hopeless
#: One sweep in so many is still Hamiltonian, so the chain never relies on the Gaussian's tails.
_PERIOD = 24


@by_reference
class Independent(NamedTuple):
    """One chain's batch of proposals."""

    factor: Floats
    shifts: Floats  # (proposal, coefficient), from the screen's centre
    distances: Floats  # their lengths in the Gaussian's units, descending
    order: Integers  # each proposal's place among those
    losses: Floats
    normals: Floats
    by_coefficient: Floats  # the shifts, transposed
    counts: Scalars


def new_independent(near: Approximation, screen: Screen, wanted: bool) -> Independent:
    """Allocate one chain's move, which is off unless the posterior may be nearly normal."""
    size, close = len(near.centre), slice(count_within(screen.thresholds, 2.0))
    wanted = wanted and size * count_within(screen.thresholds, math.sqrt(size)) > _FEWEST_CELLS
    leverage = screen.sizes[close].max(initial=0) / (near.temperature * math.sqrt(2 * math.pi))
    counts = named_scalars(
        on=bool(wanted and leverage < _MOST_LEVERAGE), sweeps=0, tried=0, accepted=0.0
    )
    shifts, normals = np.zeros((2, _BATCH, len(near.centre)))
    distances, losses = np.zeros((2, _BATCH))
    order, by_coefficient = np.zeros(_BATCH, np.int64), np.zeros((size, _BATCH))
    return Independent(
        np.ascontiguousarray(near.factor),
        shifts,
        distances,
        order,
        losses,
        normals,
        by_coefficient,
        counts,
    )


@kernel
def is_due(move: Independent, tuning: bool) -> bool:
    """Count a sweep, and say whether it takes this move. The warm-up drops one that often fails."""
    counts = move.counts
    counts.sweeps += 1
    allowance = _ALLOWANCE if counts.tried < _BATCH else 0.0
    if (
        tuning
        and counts.tried <= _BATCH
        and counts.accepted + allowance < _LEAST_ACCEPTANCE * counts.tried
    ):
        counts.on = False
    return counts.on and counts.sweeps > _FIRST_TRIAL and counts.sweeps % _PERIOD > 0


@kernel
def step(state: State, move: Independent, screen: Screen, sigma: float, held: Scalars) -> float:
    """Offer the next proposal, given the loss `held` at the coefficients. Return its chance."""
    coefficients, prior, size = state.coefficients, state.prior, len(state.coefficients)
    if move.counts.tried % _BATCH == 0:
        _draw_batch(state, move, screen)
        _evaluate_batch(move, screen)
    at = move.order[move.counts.tried % _BATCH]
    shift, current, distance = move.shifts[at], move.normals[0], 0.0
    gain = (held.value - move.losses[at]) / sigma
    for j in range(size):
        current[j] = coefficients[j] - screen.centre[j]
        midpoint = screen.centre[j] + 0.5 * (current[j] + shift[j]) - prior.mean[j]
        gain -= (shift[j] - current[j]) * midpoint / prior.variance[j]
    for j in range(size):
        distance += linalg.dot(screen.whitener[j], current, size) ** 2
    gain += 0.5 * (move.distances[at] ** 2 - distance)
    # The screen may end at that radius, so the move never crosses it, in either direction.
    if not max(math.sqrt(distance), move.distances[at]) < usual_radius(size):
        gain = -np.inf
    if gain > -exponential(state.stream):
        held.value, held.steering = move.losses[at], False
        for j in range(size):
            coefficients[j] = screen.centre[j] + shift[j]
    chance = math.exp(min(gain, 0.0))
    move.counts.tried += 1
    move.counts.accepted += chance
    return chance


@kernel
def _draw_batch(state: State, move: Independent, screen: Screen) -> None:
    """Draw the proposals, and lay them out from the furthest to the nearest."""
    size, lengths = len(screen.centre), move.losses
    for k, z in enumerate(move.normals):
        for j in range(size):
            z[j] = normal(state.stream)
        lengths[k] = math.sqrt(linalg.dot(z, z, size))
    for k, z in enumerate(move.normals):
        at = 0
        for other in range(_BATCH):
            at += lengths[other] > lengths[k] or (lengths[other] == lengths[k] and other < k)
        move.order[k], move.distances[at] = at, lengths[k]
        for j in range(size):
            move.shifts[at, j] = linalg.dot(move.factor[j], z, size)


@kernel
def _evaluate_batch(move: Independent, screen: Screen) -> None:
    """Find each proposal's loss. A row is multiplied only by those that are far enough to reach."""
    size, gaps, zero = len(screen.centre), screen.gaps, lanes.repeated(0.0)
    for k in range(_BATCH):
        move.losses[k] = screen.loss + linalg.dot(screen.gradient, move.shifts[k], size)
        for j in range(size):
            move.by_coefficient[j, k] = move.shifts[k, j]
    fours = len(gaps) - len(gaps) % 4
    for start in range(0, min(count_within(screen.thresholds, move.distances[0]), fours), _ROWS):
        for at in range(0, _BATCH, lanes.WIDTH):
            total = zero
            for i in range(start, min(start + _ROWS, fours), 4):
                if move.distances[at] < screen.thresholds[i]:
                    break
                products = lanes.four_products(screen.normals, i, move.by_coefficient, at, size)
                for step, product in enumerate(products):
                    total = total + lanes.positive_part(product - lanes.repeated(gaps[i + step]))
            lanes.store(move.losses, at, lanes.load(move.losses, at) + total)
    for i in range(fours, len(gaps)):
        for k in range(_BATCH):
            move.losses[k] += max(
                linalg.dot(screen.normals[i], move.shifts[k], size) - gaps[i], 0.0
            )
