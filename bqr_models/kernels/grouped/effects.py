"""The groups' effects, which are independent given all else, and their sd."""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, kernel
from bqr_models.kernels.grouped.normal_fit import Quadratic
from bqr_models.kernels.grouped.pieces import Fit, Pieces, rises_by_group, take_steps, whole_rise
from bqr_models.kernels.moves import slicing
from bqr_models.kernels.numerics import elementary, linalg
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.random import Stream, fill_uniform
from bqr_models.kernels.structured.structure import log_sd_prior

_OFFERS = 2  # for each effect in a sweep, which one pass over the rows judges
_T_SCALE = 0.85  # in sds, at which a normal distribution accepts most offers from Student's t₂
_CENTRED_BRACKET = 8.0  # in sds of the log sd, given the effects


@by_reference
class Effects(NamedTuple):
    """One chain's effects, their prior, and its workspace."""

    values: Floats  # a view of the draw
    log_sd: Floats  # likewise, and empty if the variances are fixed
    precision: Floats
    sd_scale: float  # of the sd's half-t prior
    sd_bracket: float  # in the log sd, with the effects following
    quadratic: Quadratic
    pull: Floats  # at the present coefficients
    standardised: Floats
    steps: Floats  # this and the rest have a row for each offer
    weights: Floats
    rises: Floats
    chances: Floats


def new_effects(
    values: Floats, log_sd: Floats, precision: Floats, sd: tuple[float, float], near: Quadratic
) -> Effects:
    """Allocate one chain's workspace. `sd` has the prior's scale and the bracket's width."""
    by_offer = _OFFERS, len(values)
    return Effects(
        values=values,
        log_sd=log_sd,
        precision=precision,
        sd_scale=sd[0],
        sd_bracket=sd[1],
        quadratic=near,
        pull=np.zeros(len(values)),
        standardised=np.zeros(len(values)),
        steps=np.zeros(by_offer),
        weights=np.zeros(by_offer),
        rises=np.zeros(by_offer),
        chances=np.zeros(by_offer),
    )


@kernel
def follow_coefficients(effects: Effects, coefficients: Floats) -> None:
    """Bring the approximate likelihood of each effect in line with the coefficients."""
    linalg.copy(effects.quadratic.pull, effects.pull)
    for j, coefficient in enumerate(coefficients):
        linalg.add_multiple(
            -coefficient, effects.quadratic.cross[j], effects.pull, len(effects.pull)
        )


@kernel
def move_effects(stream: Stream, pieces: Pieces, fit: Fit, effects: Effects, sigma: float) -> None:
    """Make two independence Metropolis steps in each effect, with offers from Student's t₂.

    An effect's density is log concave, so its tails are lighter than the offers'. With u uniform,
    z = (2u - 1) / √(2u(1 - u)) is t₂, and has a density proportional to (2 + z²)^(-3/2).
    """
    values, precision, own = effects.values, effects.precision, effects.quadratic.own
    pull, here = effects.pull, effects.standardised
    for k in range(_OFFERS):
        steps, weights = effects.steps[k], effects.weights[k]
        fill_uniform(stream, weights)
        fill_uniform(stream, effects.chances[k])
        for g in range(len(values)):
            u, sd = weights[g], 1.0 / math.sqrt(own[g] + precision[g])
            root = 1.0 / math.sqrt(2.0 * u * (1.0 - u))
            steps[g] = sd * (sd * pull[g] + _T_SCALE * (2.0 * u - 1.0) * root) - values[g]
            weights[g] = root * root * root
    rises_by_group(pieces, fit, effects.steps, effects.rises)
    for g in range(len(values)):
        whole = own[g] + precision[g]
        square = 2.0 + (whole * values[g] - pull[g]) ** 2 / (whole * _T_SCALE**2)
        here[g] = square * math.sqrt(square)
    for k in range(_OFFERS):
        steps, weights, rises = effects.steps[k], effects.weights[k], effects.rises[k]
        for g in range(len(values)):
            from_prior = precision[g] * steps[g] * (values[g] + 0.5 * steps[g])
            weights[g] *= elementary.exp(-rises[g] / sigma - from_prior)
    taken = effects.rises[0]
    linalg.clear(taken)
    for k in range(_OFFERS):
        steps, weights, chances = effects.steps[k], effects.weights[k], effects.chances[k]
        for g in range(len(values)):
            step, weight, kept, present = steps[g], weights[g], taken[g], here[g]
            passes = chances[g] * present < weight
            taken[g], here[g] = (step if passes else kept), (weight if passes else present)
    take_steps(pieces, fit, taken, values)


@kernel
def move_sd(stream: Stream, pieces: Pieces, fit: Fit, effects: Effects, sigma: float) -> None:
    """Slice-sample the log sd given the effects, and then with the effects following it.

    They keep their standardised places in their approximate conditional distributions. If those
    were exact, this would draw the sd with the effects integrated out, near zero as far from it.
    """
    values, own, count = effects.values, effects.quadratic.own, len(effects.values)
    origin, squares = effects.log_sd[0], linalg.dot(values, values, count)
    width = _CENTRED_BRACKET / math.sqrt(2.0 * count)
    trial = slicing.first_trial(stream, origin, _log_prior(effects, origin, squares), width)
    while slicing.fails(trial, _log_prior(effects, trial.point, squares)):
        trial = slicing.next_trial(stream, trial)

    origin = trial.point
    precision, log_stretch = math.exp(-2.0 * origin), 0.0
    for g in range(count):
        whole = own[g] + precision
        effects.standardised[g] = (whole * values[g] - effects.pull[g]) / math.sqrt(whole)
        log_stretch -= 0.5 * elementary.log(whole)
    density = _log_prior(effects, origin, squares) + log_stretch
    trial = slicing.first_trial(stream, origin, density, effects.sd_bracket)
    while slicing.fails(trial, _log_following(pieces, fit, effects, trial.point, sigma)):
        trial = slicing.next_trial(stream, trial)
    take_steps(pieces, fit, effects.steps[0], values)
    effects.log_sd[0], precision = trial.point, math.exp(-2.0 * trial.point)
    for g in range(count):
        effects.precision[g] = precision


@kernel
def _log_prior(effects: Effects, log_sd: float, squares: float) -> float:
    """Return the log prior density of the log sd, and of effects with this sum of squares."""
    of_effects = len(effects.values) * log_sd + 0.5 * squares * math.exp(-2.0 * log_sd)
    return log_sd_prior(log_sd, effects.sd_scale) - of_effects


@kernel
def _log_following(
    pieces: Pieces, fit: Fit, effects: Effects, log_sd: float, sigma: float
) -> float:
    """Return the log density with its Jacobian, and leave the effects' steps in the workspace."""
    own, pull, standardised = effects.quadratic.own, effects.pull, effects.standardised
    values, steps = effects.values, effects.steps[0]
    precision, squares, log_stretch = math.exp(-2.0 * log_sd), 0.0, 0.0
    for g in range(len(steps)):
        sd = 1.0 / math.sqrt(own[g] + precision)
        value = sd * (sd * pull[g] + standardised[g])
        steps[g] = value - values[g]
        squares += value * value
        log_stretch += elementary.log(sd)
    rise = whole_rise(pieces, fit, steps)
    return _log_prior(effects, log_sd, squares) + log_stretch - rise / sigma
