"""Redrawing how far the latent coefficients break their inequalities, which the rows cannot see.

Write u = β + N'd, where d < 0 holds the values Mu of the broken inequalities, and N their
generators. Given β, the depths d have only the prior: a normal distribution, kept below zero. They
get an elliptical slice move (Murray, Adams and MacKay 2010). The curve's θ is then offered a step
in which d keeps its standardised place in that normal distribution. Neither reads a row.
"""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Integers, kernel
from bqr_models.kernels.numerics import linalg
from bqr_models.kernels.plumbing.state import State
from bqr_models.kernels.random import exponential, normal, uniform
from bqr_models.kernels.shaped.cone import Cone, add_row, value_of
from bqr_models.kernels.structured.structure import log_held_prior

_ROUNDS = 3
_STRIDE = 0.5  # of log θ
_MOST_SHRINKS = 40  # of the slice, after which rounding must have put a depth at zero


class Depths(NamedTuple):
    """One chain's workspace."""

    cone: Cone
    broken: Integers
    precision: Floats  # of each coefficient's prior
    scaled: Floats
    factor: Floats  # L, where LL' is the depths' precision
    mean: Floats
    depth: Floats
    place: Floats


def new_depths(cone: Cone, size: int) -> Depths:
    """Allocate the workspace, for a chain with so many coefficients."""
    most = int(np.ptp(cone.spans, axis=1).max())
    return Depths(
        cone=cone,
        broken=np.zeros(most, np.int64),
        precision=np.zeros(size),
        scaled=np.zeros(size),
        factor=np.zeros((most, most)),
        mean=np.zeros(most),
        depth=np.zeros(most),
        place=np.zeros(most),
    )


@kernel
def redraw_depths(
    state: State, own: Depths, span: Integers, log_sd: float, scale: float, hold: float
) -> float:
    """Move one curve's depths, and return its new log θ. The caller then sets the variances.

    Its `span` is its first column, its first penalised one and its end. Its prior has a mean of
    zero, and the `scale` and the `hold` are as `log_held_prior` takes them.
    """
    cone, latent, count = own.cone, state.coefficients, 0
    for j in range(len(cone.spans)):
        value = value_of(cone, cone.matrix, j, latent) if cone.spans[j, 0] == span[0] else 0.0
        if value < 0.0:
            own.broken[count], own.depth[count], count = j, value, count + 1
    if not count:
        return log_sd
    for a in range(count):
        add_row(cone, cone.generators, own.broken[a], -own.depth[a], latent)
    change, depth, place = 0.0, own.depth[:count], own.place[:count]
    for _ in range(_ROUNDS):
        before = _condition(state, own, span, count, change)
        _slice(state, own, count)
        linalg.clear(place)
        for a in range(count):
            linalg.add_multiple(depth[a] - own.mean[a], own.factor[a], place, a + 1)
        offered = change + (hold or _STRIDE) * normal(state.stream)
        gain = _condition(state, own, span, count, offered) - before
        gain += log_held_prior(log_sd + offered, scale, hold)
        gain -= log_held_prior(log_sd + change, scale, hold)
        linalg.solve_upper(own.factor, place)
        linalg.add_multiple(1.0, own.mean, place, count)
        if gain > -exponential(state.stream) and _all_negative(place):
            change = offered
            linalg.copy(place, depth)
    for a in range(count):
        add_row(cone, cone.generators, own.broken[a], depth[a], latent)
    return log_sd + change


@kernel
def _condition(state: State, own: Depths, span: Integers, count: int, change: float) -> float:
    """Find the depths' normal distribution after a `change` in log θ, with β in the coefficients.

    Return the log prior density of β, with the depths integrated out over all signs.
    """
    cone, effective, mean = own.cone, state.coefficients, own.mean[:count]
    total, shrinkage = -(span[2] - span[1]) * change, math.exp(-2.0 * change)
    for j in range(span[0], span[2]):
        own.precision[j] = (shrinkage if j >= span[1] else 1.0) / state.prior.variance[j]
        total -= 0.5 * own.precision[j] * effective[j] ** 2
    for a in range(count):
        for j in range(span[0], span[2]):
            own.scaled[j] = own.precision[j] * cone.generators[own.broken[a], j]
        for b in range(a + 1):
            own.factor[a, b] = value_of(cone, cone.generators, own.broken[b], own.scaled)
        mean[a] = -linalg.dot(own.scaled[span[0] :], effective[span[0] :], span[2] - span[0])
    linalg.cholesky(own.factor, count)
    linalg.solve_lower(own.factor, mean)
    for a in range(count):
        total += 0.5 * mean[a] ** 2 - math.log(own.factor[a, a])
    linalg.solve_upper(own.factor, mean)
    return total


@kernel
def _slice(state: State, own: Depths, count: int) -> None:
    """Move the depths to a point of a random ellipse through them, at which all are negative."""
    stream, depth, noise, trial = state.stream, own.depth, own.place[:count], own.scaled[:count]
    for a in range(count):
        noise[a] = normal(stream)
    linalg.solve_upper(own.factor, noise)
    angle = upper = 2.0 * math.pi * uniform(stream)
    lower = upper - 2.0 * math.pi
    for _ in range(_MOST_SHRINKS):
        cosine, sine = math.cos(angle), math.sin(angle)
        for a in range(count):
            trial[a] = own.mean[a] + cosine * (depth[a] - own.mean[a]) + sine * noise[a]
        if _all_negative(trial):
            linalg.copy(trial, depth)
            return
        lower, upper = (angle, upper) if angle < 0.0 else (lower, angle)
        angle = lower + (upper - lower) * uniform(stream)


@kernel
def _all_negative(values: Floats) -> bool:
    count = 0
    for value in values:
        count += value < 0.0
    return count == len(values)
