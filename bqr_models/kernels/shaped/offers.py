"""The sds of constrained curves, and Metropolis offers that a trajectory would be slow to make.

Each curve gets three offers in a sweep.

1. A new θ, with the coefficients keeping their standardised place in a quadratic approximation.
2. A new θ, with all the curve's latent coefficients scaled along. Where a curve is flat that leaves
   the likelihood as it is.
3. A step of random size in its unpenalised coefficients, by which a line can flatten or revive.

Then each inequality gets some `pivots`. The caller owns the loss::

    for turn in range(begin_offers(state, offers)):
        log_odds = propose(state, offers, turn, quadratic)
        ...  # the loss at offers.proposal, unless log_odds is -∞
        if take(state, offers, turn, log_odds + loss - proposed_loss):
            ...
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Integers, kernel
from bqr_models.kernels.moves import slicing
from bqr_models.kernels.numerics import linalg
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.state import State
from bqr_models.kernels.random import exponential, normal, uniform
from bqr_models.kernels.shaped.cone import Cone
from bqr_models.kernels.shaped.depths import Depths, new_depths, redraw_depths
from bqr_models.kernels.shaped.pivots import Pivots, new_pivots, propose_pivot
from bqr_models.kernels.structured.structure import Curve, log_held_prior

_KINDS = 3
_PIVOTS = 4  # tries for each inequality, few of which need the loss
_BRACKET = 3.0
_LEAST_STRIDE, _MOST_STRIDE = 0.3, 2.0  # of a log θ, as the sd of a random walk
_START_SPREAD = 0.5  # of the chains' first log θ


class Quadratic(NamedTuple):
    """An approximation to the loss in the latent coefficients. It affects only the speed."""

    centre: Floats
    gradient: Floats
    curvature: Floats


@by_reference
class Offers(NamedTuple):
    """One chain's constrained curves, and its workspace."""

    spans: Integers  # of each curve: its first column, its first penalised one, and its end
    relative: Floats  # by coefficient, the prior sd at θ = 1
    scales: Floats  # of each θ's prior, as `log_held_prior` takes them
    holds: Floats
    log_sd: Floats
    offered_log_sd: Floats
    proposal: Floats
    factor: Floats
    score: Floats
    mode: Floats
    place: Floats
    depths: Depths
    pivots: Pivots


def new_offers(
    rng: np.random.Generator, curves: Sequence[Curve], cone: Cone, first: Floats
) -> Offers:
    """Allocate one chain's offers, with each θ near what suits its `first` coefficients."""
    spans, relative = np.zeros((len(curves), 3), np.int64), np.zeros(len(first))
    log_sd = np.zeros(len(curves))
    for at, curve in enumerate(curves):
        own = slice(curve.start, curve.start + len(curve.relative))
        spans[at] = cone.spans[cone.spans[:, 0] <= own.start, 0].max(), own.start, own.stop
        relative[own] = curve.relative
        size = np.clip(np.std(first[own] / curve.relative), 1e-3 * curve.scale, curve.scale)
        spread = curve.hold or _START_SPREAD
        log_sd[at] = math.log(curve.scale if curve.hold else size) + spread * rng.standard_normal()
    scales, holds = np.array([(x.scale, x.hold) for x in curves]).reshape(-1, 2).T.copy()
    most = max((len(curve.relative) for curve in curves), default=0)
    return Offers(
        spans=spans,
        relative=relative,
        scales=scales,
        holds=holds,
        log_sd=log_sd,
        offered_log_sd=log_sd.copy(),
        proposal=first.copy(),
        factor=np.zeros((most, most)),
        score=np.zeros(most),
        mode=np.zeros(most),
        place=np.zeros(most),
        depths=new_depths(cone, len(first)),
        pivots=new_pivots(cone, first),
    )


@kernel
def begin_offers(state: State, offers: Offers) -> int:
    """Make the moves that need no loss, and return the number of offers to make."""
    for curve, origin in enumerate(offers.log_sd):
        density = _log_density(state.coefficients, offers, curve, origin)
        trial = slicing.first_trial(state.stream, origin, density, _BRACKET)
        while slicing.fails(trial, _log_density(state.coefficients, offers, curve, trial.point)):
            trial = slicing.next_trial(state.stream, trial)
        _set_sd(state, offers, curve, trial.point)
        prior = offers.scales[curve], offers.holds[curve]
        log_sd = redraw_depths(state, offers.depths, offers.spans[curve], trial.point, *prior)
        _set_sd(state, offers, curve, log_sd)
    return _KINDS * len(offers.log_sd) + _PIVOTS * len(offers.pivots.sds)


@kernel
def _log_density(latent: Floats, offers: Offers, curve: int, log_sd: float) -> float:
    """Return the joint log prior of a curve's log θ and its penalised coefficients."""
    start, stop, squares = offers.spans[curve, 1], offers.spans[curve, 2], 0.0
    for j in range(start, stop):
        squares += (latent[j] / offers.relative[j]) ** 2
    total = log_held_prior(log_sd, offers.scales[curve], offers.holds[curve])
    return total - (stop - start) * log_sd - 0.5 * squares * math.exp(-2.0 * log_sd)


@kernel
def _set_sd(state: State, offers: Offers, curve: int, log_sd: float) -> None:
    offers.log_sd[curve] = log_sd
    for j in range(offers.spans[curve, 1], offers.spans[curve, 2]):
        state.prior.variance[j] = (math.exp(log_sd) * offers.relative[j]) ** 2


@kernel
def propose(state: State, offers: Offers, turn: int, quadratic: Quadratic) -> float:
    """Write ``offers.proposal``, and return its log Hastings ratio without the likelihood."""
    curve, kind, stream = turn // _KINDS, turn % _KINDS, state.stream
    if curve >= len(offers.log_sd):
        return propose_pivot(state, offers.pivots, turn % len(offers.pivots.sds), offers.proposal)
    first, start, stop = offers.spans[curve, 0], offers.spans[curve, 1], offers.spans[curve, 2]
    latent, proposal, variance = state.coefficients, offers.proposal, state.prior.variance
    linalg.copy(latent, proposal)
    stride = offers.holds[curve] or _LEAST_STRIDE * (_MOST_STRIDE / _LEAST_STRIDE) ** uniform(
        stream
    )
    old, change = offers.log_sd[curve], stride * normal(stream) if kind < 2 else 0.0
    offers.offered_log_sd[curve], log_odds = old + change, 0.0
    if kind == 0:
        log_odds = _follow(latent, offers, curve, quadratic)
    elif kind == 1:
        linalg.rescale(math.exp(change), proposal[first:stop])
        log_odds = (stop - first) * change
    else:
        for j in range(first, start):  # between the posterior's sd and the prior's
            narrowing = (1.0 + variance[j] * quadratic.curvature[j, j]) ** (-0.5 * uniform(stream))
            proposal[j] += math.sqrt(variance[j]) * narrowing * normal(stream)
    for j in range(first, start):
        mean = state.prior.mean[j]
        log_odds += 0.5 * ((latent[j] - mean) ** 2 - (proposal[j] - mean) ** 2) / variance[j]
    log_odds += _log_density(proposal, offers, curve, old + change)
    return log_odds - _log_density(latent, offers, curve, old)


@kernel
def _follow(latent: Floats, offers: Offers, curve: int, quadratic: Quadratic) -> float:
    """Carry the coefficients to the offered θ, and return the log Jacobian of that."""
    start, stop, proposal = offers.spans[curve, 1], offers.spans[curve, 2], offers.proposal
    place, old, new = offers.place[: stop - start], offers.log_sd, offers.offered_log_sd
    linalg.clear(proposal[start:stop])
    linalg.add_multiple(-1.0, quadratic.centre, proposal, len(proposal))
    for a in range(len(place)):  # minus the gradient, with these coefficients at zero
        change = linalg.short_dot(quadratic.curvature[start + a], proposal, len(proposal))
        offers.score[a] = -quadratic.gradient[start + a] - change
    log_jacobian = _factorise(offers, curve, old[curve], quadratic.curvature)
    for a in range(len(place)):
        place[a] = -offers.mode[a]
        standard = latent[start + a] / (math.exp(old[curve]) * offers.relative[start + a])
        linalg.add_multiple(standard, offers.factor[a], place, a + 1)
    log_jacobian -= _factorise(offers, curve, new[curve], quadratic.curvature)
    linalg.add_multiple(1.0, offers.mode, place, len(place))
    linalg.solve_upper(offers.factor, place)
    linalg.copy(latent, proposal)
    for a in range(len(place)):
        proposal[start + a] = place[a] * math.exp(new[curve]) * offers.relative[start + a]
    return log_jacobian


@kernel
def _factorise(offers: Offers, curve: int, log_sd: float, curvature: Floats) -> float:
    """Leave the standardised coefficients' factor and whitened mode. Return -log of the volume."""
    start, count = offers.spans[curve, 1], offers.spans[curve, 2] - offers.spans[curve, 1]
    sd, relative, total = math.exp(log_sd), offers.relative[start:], -count * log_sd
    for a in range(count):
        offers.mode[a] = sd * relative[a] * offers.score[a]
        for b in range(a + 1):
            offers.factor[a, b] = (
                sd**2 * relative[a] * relative[b] * curvature[start + a, start + b]
            )
        offers.factor[a, a] += 1.0
    linalg.cholesky(offers.factor, count)
    linalg.solve_lower(offers.factor, offers.mode[:count])
    for a in range(count):
        total += math.log(offers.factor[a, a])
    return total


@kernel
def take(state: State, offers: Offers, turn: int, log_odds: float) -> bool:
    """Move to the proposal or not, given its whole log Hastings ratio."""
    if not log_odds > -exponential(state.stream):
        return False
    linalg.copy(offers.proposal, state.coefficients)
    curve = turn // _KINDS
    if curve < len(offers.log_sd):
        _set_sd(state, offers, curve, offers.offered_log_sd[curve])
    return True
