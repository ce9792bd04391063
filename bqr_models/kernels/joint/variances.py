"""The prior variances of the joint model's parameters.

Each is drawn given its parameters, which mixes when the data are informative. It is also offered a
new value under the quadratic approximation with the parameters integrated out, which mixes when
they are not. The parameters then keep their standardised place in that approximation, and the exact
loss has the last word: this is delayed acceptance (Christen and Fox 2005).
"""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Integers, kernel
from bqr_models.kernels.joint.loss import JointLoss, evaluate
from bqr_models.kernels.moves import adaptation, slicing
from bqr_models.kernels.moves.hamiltonian import Hamiltonian
from bqr_models.kernels.numerics import linalg
from bqr_models.kernels.plumbing.prior import PriorState, call
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.state import State
from bqr_models.kernels.random import exponential, gamma, normal
from bqr_models.kernels.structured.structure import log_sd_prior

_BRACKET = 3.0


@by_reference
class Families(NamedTuple):
    """Sets of parameters that are Student's t, or normal, with one sd for each set."""

    family: Integers  # of each parameter, or -1 if its variance is not learned here
    relative: Floats  # its variance at an sd of one
    gate: Integers  # the slope whose exclusion sets it to zero, or -1
    freedom: Floats  # of each family; 0 for the normal
    scale: Floats  # of each sd's half-t prior, or 0 if the sd stays at one


@by_reference
class Variances(NamedTuple):
    """One chain's family sds, with the workspace in which new variances are offered."""

    families: Families
    log_sd: Floats  # a view of the draw
    stride: Floats  # of each log sd's random walk
    local: Floats  # each parameter's multiplier, which makes a t of a normal
    offered: Floats  # each parameter's variance
    block: Integers  # the parameters that follow an offer
    factor: Floats
    score: Floats
    place: Floats
    mode: Floats
    candidate: Floats  # for each slope, as is the next
    log_odds: Floats


def new_variances(families: Families, log_sd: Floats, slopes: int) -> Variances:
    """Allocate one chain's variances, whose log sds are kept in `log_sd`."""
    size = len(families.family)
    return Variances(
        families=families,
        log_sd=log_sd,
        stride=np.ones(len(log_sd)),
        local=np.ones(size),
        offered=np.ones(size),
        block=np.zeros(size, np.int64),
        factor=np.zeros((size, size)),
        score=np.zeros(size),
        place=np.zeros(size),
        mode=np.zeros(size),
        candidate=np.zeros(slopes),
        log_odds=np.zeros(slopes),
    )


@kernel
def open_variance(own: Variances, j: int) -> float:
    """Return a family member's variance, were its slope included."""
    return (
        own.families.relative[j] * own.local[j] * math.exp(2.0 * own.log_sd[own.families.family[j]])
    )


@kernel
def write_variances(own: Variances, prior: PriorState, out: Floats) -> None:
    """Write the prior variance of every family's members, or 0 if their slope is excluded."""
    for j, family in enumerate(own.families.family):
        if family >= 0:
            gate = own.families.gate[j]
            out[j] = (
                open_variance(own, j) if gate < 0 or prior.relative[gate] > prior.spike else 0.0
            )


@kernel
def draw_given_parameters(state: State, own: Variances) -> None:
    """Draw each sd with the multipliers integrated out, and then draw the multipliers."""
    stream, families = state.stream, own.families
    for family, origin in enumerate(own.log_sd):
        if not families.scale[family]:
            continue
        trial = slicing.first_trial(stream, origin, _log_sd(state, own, family, origin), _BRACKET)
        while slicing.fails(trial, _log_sd(state, own, family, trial.point)):
            trial = slicing.next_trial(stream, trial)
        own.log_sd[family] = trial.point
    for j, family in enumerate(families.family):
        if family >= 0 and families.freedom[family]:
            freedom, included = families.freedom[family], state.prior.variance[j] > 0.0
            square = (
                state.coefficients[j] ** 2
                / families.relative[j]
                * math.exp(-2.0 * own.log_sd[family])
            )
            own.local[j] = 0.5 * (freedom + square) / gamma(stream, 0.5 * (freedom + included))
    write_variances(own, state.prior, state.prior.variance)


@kernel
def _log_sd(state: State, own: Variances, family: int, log_sd: float) -> float:
    families, precision = own.families, math.exp(-2.0 * log_sd)
    total, freedom = log_sd_prior(log_sd, families.scale[family]), families.freedom[family]
    for j, value in enumerate(state.coefficients):
        if families.family[j] == family and state.prior.variance[j] > 0.0:
            square = value * value * precision / families.relative[j]
            total -= log_sd + 0.5 * (
                (freedom + 1.0) * math.log1p(square / freedom) if freedom else square
            )
    return total


@kernel
def offer_sds(
    state: State, own: Variances, hmc: Hamiltonian, loss: JointLoss, value: float, gain: float
) -> float:
    """Offer each family's sd a random step. Return the loss, which was `value`."""
    for family, origin in enumerate(own.log_sd):
        scale, count = own.families.scale[family], 0
        if not scale:
            continue
        for j, member in enumerate(own.families.family):
            if member == family:
                own.block[count], count = j, count + 1
        own.log_sd[family] += own.stride[family] * normal(state.stream)
        linalg.copy(state.prior.variance, own.offered)
        write_variances(own, state.prior, own.offered)
        odds = log_sd_prior(own.log_sd[family], scale) - log_sd_prior(origin, scale)
        taken, value = _offer(state, own, count, odds, hmc, loss, value)
        if not taken:
            own.log_sd[family] = origin
        own.stride[family] = adaptation.adapted_step(
            adaptation.LOG_SD_WALK, own.stride[family], gain, taken
        )
    return value


@kernel
def offer_slopes(
    state: State, own: Variances, hmc: Hamiltonian, loss: JointLoss, value: float, unit: float
) -> float:
    """Offer each slope the prior's candidate. Its spread and steps come and go with it."""
    prior, size = state.prior, len(loss.rows.columns)
    if not prior.propose or not len(own.candidate):
        return value
    linalg.copy(prior.relative, own.candidate)
    call(prior.propose, (state.stream, own.candidate, own.log_odds, prior.state, prior.settings))
    for slope, held in enumerate(prior.relative):
        count = 0
        for j, gate in enumerate(own.families.gate):
            if j < size or gate == slope:
                own.block[count], count = j, count + 1
        prior.relative[slope] = own.candidate[slope]
        linalg.copy(prior.variance, own.offered)
        write_variances(own, prior, own.offered)
        own.offered[size - len(own.candidate) + slope] = own.candidate[slope] * unit
        taken, value = _offer(state, own, count, own.log_odds[slope], hmc, loss, value)
        if not taken:
            prior.relative[slope] = held
    return value


@kernel
def _offer(
    state: State,
    own: Variances,
    count: int,
    log_odds: float,
    hmc: Hamiltonian,
    loss: JointLoss,
    value: float,
) -> tuple[bool, float]:
    """Judge the `offered` variances, with the first `count` of the block following them."""
    point, prior, block, size = state.coefficients, state.prior, own.block[:count], len(hmc.centre)
    place, mode = own.place[:count], own.mode[:count]
    for j in range(size):
        hmc.shift[j] = point[j] - hmc.centre[j]
    for j in block:
        hmc.shift[j] = prior.mean[j] - hmc.centre[j]
    for a, j in enumerate(block):  # the gradient, with the block at its prior mean
        own.score[a] = -hmc.centre_gradient[j] - linalg.dot(hmc.curvature[j], hmc.shift, size)
    before = _integrate(own, block, prior.variance, hmc.curvature)
    for a, j in enumerate(block):
        sd = math.sqrt(prior.variance[j])
        place[a] = -mode[a]
        standard = (point[j] - prior.mean[j]) / sd if sd else normal(state.stream)
        linalg.add_multiple(standard, own.factor[a], place, a + 1)
    after = _integrate(own, block, own.offered, hmc.curvature)
    if not after - before + log_odds > -exponential(state.stream):
        return False, value
    linalg.add_multiple(1.0, mode, place, count)
    linalg.solve_upper(own.factor, place)
    linalg.copy(point, hmc.proposal)
    for a, j in enumerate(block):
        hmc.proposal[j] = prior.mean[j] + math.sqrt(own.offered[j]) * place[a]
    for j in range(size):
        hmc.shift[j] = 0.5 * (point[j] + hmc.proposal[j]) - hmc.centre[j]
    proposed, expected = evaluate(loss, hmc.proposal, hmc.force[:0]), value
    for j in block:
        slope = hmc.centre_gradient[j] + linalg.dot(hmc.curvature[j], hmc.shift, size)
        expected += (hmc.proposal[j] - point[j]) * slope
    if not proposed - expected < exponential(state.stream):
        return False, value
    linalg.copy(hmc.proposal, point)
    linalg.copy(own.offered, prior.variance)
    return True, proposed


@kernel
def _integrate(own: Variances, block: Integers, variance: Floats, curvature: Floats) -> float:
    """Return the block's log marginal likelihood, and leave its factor and whitened mode."""
    count, sds = len(block), own.mode[: len(block)]
    for a, j in enumerate(block):
        sds[a] = math.sqrt(variance[j])
        for b in range(a + 1):
            own.factor[a, b] = sds[a] * sds[b] * curvature[j, block[b]]
        own.factor[a, a] += 1.0
    linalg.cholesky(own.factor, count)
    for a in range(count):
        sds[a] *= own.score[a]
    linalg.solve_lower(own.factor, sds)
    total = 0.0
    for a in range(count):
        total += 0.5 * own.mode[a] ** 2 - math.log(own.factor[a, a])
    return total
