"""The No-U-Turn sampler (Hoffman and Gelman 2014), drawing each point by its weight.

A trajectory doubles, forwards or backwards, until it or any of its aligned blocks of 2, 4, 8, ...
points turns back. It runs in coordinates z with unit mass, for which x = x₀ + scale · (F'z). It is
built without recursion, by keeping the first point and the middle of the open block of each size.
"""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Scalars, kernel
from bqr_models.kernels.compound.target import Target, log_density, prepare
from bqr_models.kernels.numerics import linalg
from bqr_models.kernels.plumbing.layout import SCALAR
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.random import Stream, normal, uniform

STATISTICS = dict.fromkeys(
    ["acceptance_rate", "step_size", "n_steps", "diverging", "energy"], SCALAR
)
MOST_DOUBLINGS = 10
_DIVERGENCE = 1000.0  # the error in the energy
_PLACE, _MOMENTUM, _FORCE = range(3)  # the rows of a point


@by_reference
class Trajectory(NamedTuple):
    """One chain's position, and the workspace of its trajectories."""

    stream: Stream
    statistics: Scalars  # a view of the draw, as is the next
    position: Floats
    gradient: Floats  # at the position
    scale: Floats
    ends: Floats  # the earliest point and the latest
    firsts: Floats  # by the logarithm of a block's size, as is the next
    middles: Floats  # the last point of a block's first half
    trial: Floats  # a position, as are the next two
    offered: Floats  # drawn from the half that is being added
    chosen: Floats


def new_trajectory(stream: Stream, statistics: Scalars, position: Floats) -> Trajectory:
    """Allocate one chain's trajectories."""
    size = len(position)
    return Trajectory(
        stream=stream,
        statistics=statistics,
        position=position,
        gradient=np.zeros(size),
        scale=np.ones(size),
        ends=np.zeros((2, 3, size)),
        firsts=np.zeros((MOST_DOUBLINGS + 1, 3, size)),
        middles=np.zeros((MOST_DOUBLINGS + 1, 3, size)),
        trial=np.zeros(size),
        offered=np.zeros(size),
        chosen=np.zeros(size),
    )


@kernel
def transition(
    target: Target, path: Trajectory, factor: Floats, step: float, doublings: int
) -> float:
    """Move to the next position, and return its log density, with `target` evaluated there.

    `factor` is F, or empty for the identity. With no `doublings` the position stays.
    """
    prepare(target)
    stream, start, statistics = path.stream, path.ends[0], path.statistics
    linalg.clear(start)
    value = _evaluate(target, path, factor, start)
    if not doublings or not math.isfinite(value):
        return value
    for j in range(len(path.position)):
        start[_MOMENTUM, j] = normal(stream)
    _copy_point(start, path.ends[1])
    linalg.copy(path.position, path.chosen)
    first_energy = statistics.energy = _kinetic(start) - value
    statistics.step_size, statistics.n_steps = step, 0.0
    statistics.acceptance_rate = statistics.diverging = 0.0
    log_weight = 0.0
    for depth in range(doublings):
        side = int(uniform(stream) < 0.5)
        signed_step = step if side else -step
        _copy_point(path.ends[1 - side], path.firsts[depth + 1])
        _copy_point(path.ends[side], path.middles[depth + 1])
        added, energy = _extend(target, path, factor, side, signed_step, depth, first_energy)
        if added == -np.inf:
            break
        if math.log(uniform(stream)) < added - log_weight:  # which favours the new half
            linalg.copy(path.offered, path.chosen)
            statistics.energy = energy
        log_weight = np.logaddexp(log_weight, added)
        if _block_turns(path, depth + 1, path.ends[side], signed_step):
            break
    statistics.acceptance_rate /= statistics.n_steps
    linalg.copy(path.chosen, path.position)
    return log_density(target, path.position, path.gradient)


@kernel
def _extend(
    target: Target,
    path: Trajectory,
    factor: Floats,
    side: int,
    step: float,
    depth: int,
    first_energy: float,
) -> tuple[float, float]:
    """Add 2^depth points at one end, and offer one of them.

    Return the logarithm of their total weight, which is -∞ if they turn or diverge, and the offered
    point's energy.
    """
    point, statistics, size = path.ends[side], path.statistics, len(path.position)
    log_weight, offered_energy = -np.inf, 0.0
    for count in range(1 << depth):
        linalg.add_multiple(0.5 * step, point[_FORCE], point[_MOMENTUM], size)
        linalg.add_multiple(step, point[_MOMENTUM], point[_PLACE], size)
        value = _evaluate(target, path, factor, point)
        linalg.add_multiple(0.5 * step, point[_FORCE], point[_MOMENTUM], size)
        error = _kinetic(point) - value - first_energy
        statistics.n_steps += 1.0
        if not error < _DIVERGENCE:
            statistics.diverging = 1.0
            return -np.inf, 0.0
        statistics.acceptance_rate += math.exp(min(-error, 0.0))
        log_weight = np.logaddexp(log_weight, -error)
        if uniform(path.stream) < math.exp(-error - log_weight):
            linalg.copy(path.trial, path.offered)
            offered_energy = first_energy + error
        for order in range(depth + 1):
            length = 1 << order
            within = count & (length - 1)
            if within == 0:
                _copy_point(point, path.firsts[order])
            if order and within == length // 2 - 1:
                _copy_point(point, path.middles[order])
            if order and within == length - 1 and _block_turns(path, order, point, step):
                return -np.inf, 0.0
    return log_weight, offered_energy


@kernel
def _evaluate(target: Target, path: Trajectory, factor: Floats, point: Floats) -> float:
    """Return the log density at a point's place, write its force, and keep its x in `trial`."""
    if len(factor):
        linalg.fitted_values(factor, point[_PLACE], path.trial)
    else:
        linalg.copy(point[_PLACE], path.trial)
    for j in range(len(path.trial)):
        path.trial[j] = path.position[j] + path.scale[j] * path.trial[j]
    value = log_density(target, path.trial, path.gradient)
    linalg.multiply(path.scale, path.gradient)
    if len(factor):
        linalg.clear(point[_FORCE])
        linalg.add_projections(factor, 0, path.gradient, point[_FORCE])
    else:
        linalg.copy(path.gradient, point[_FORCE])
    return value


@kernel
def _block_turns(path: Trajectory, order: int, last: Floats, step: float) -> bool:
    """Whether the block of 2^order points that has just ended turns back.

    Each half is also tried with the nearest point of the other, or else a trajectory that has
    gone once round a nearly normal density would look as if it had never turned.
    """
    first = path.firsts[order]
    if _turns(first, last, step):
        return True
    return order > 1 and (
        _turns(first, path.firsts[order - 1], step) or _turns(path.middles[order], last, step)
    )


@kernel
def _turns(first: Floats, last: Floats, step: float) -> bool:
    at_first = at_last = 0.0
    for j in range(first.shape[1]):
        gap = last[_PLACE, j] - first[_PLACE, j]
        at_first += gap * first[_MOMENTUM, j]
        at_last += gap * last[_MOMENTUM, j]
    return not (step * at_first > 0.0 and step * at_last > 0.0)


@kernel
def _kinetic(point: Floats) -> float:
    return 0.5 * linalg.dot(point[_MOMENTUM], point[_MOMENTUM], point.shape[1])


@kernel
def _copy_point(point: Floats, out: Floats) -> None:
    for row in range(len(point)):
        linalg.copy(point[row], out[row])
