"""Group effects and smooths under any `RowLoss`, at a cost linear in the rows.

Groups are independent given the rest, so one evaluation of the rows judges a random-walk step for
every one of them. Each sd is drawn given its effects, and again with the effects scaling along:
the first mixes when the sd is large, and the second when it is near zero (Yu and Meng 2011).
"""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Scalars, kernel, named_scalars
from bqr_models.kernels.moves import adaptation, slicing
from bqr_models.kernels.numerics import linalg
from bqr_models.kernels.plumbing.layout import Layout
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.row_loss import RowLoss, loss_at
from bqr_models.kernels.plumbing.state import State
from bqr_models.kernels.random import Stream, exponential, normal
from bqr_models.kernels.structured import shifts, structure
from bqr_models.kernels.structured.structure import Factor, Structure, Terms

_WALKS = 3  # in each sweep
_STEP = 2.4  # in sds: the best for one normal variable (Gelman, Roberts and Gilks 1996)
_FIRST_INFORMATION = 0.2  # of a row, times σ²: about τ(1-τ) at a central level
_BRACKET = 3.0

#: The scale and the hold of an sd's prior, as `structure.log_held_prior` takes them.
type SdPrior = tuple[float, float]


@by_reference
class Walk(NamedTuple):
    """One chain's moves."""

    terms: Terms
    shifts: shifts.Shifts
    space: shifts.ShiftSpace
    skipped: int  # 1 if the chain's coefficients lack the intercept
    information: Floats  # of each effect, times σ², as the warm-up finds it
    counts: Scalars
    squares: Floats  # Σ bb' over a grouping
    trial: Floats  # by row, as are the next two
    direction: Floats
    held: Floats  # each row's loss


def new_walk(
    rng: np.random.Generator,
    terms: Structure,
    found: shifts.Shifts,
    layout: Layout,
    state: State,
    rows: int,
    skipped: int = 0,
) -> Walk:
    """Start one chain's moves of the group effects and smooths."""
    sizes = [
        np.transpose(
            [np.bincount(x.term.codes, z**2, x.term.levels) for z in x.term.values]
        ).ravel()
        for x in terms.groupings
    ]
    space = shifts.new_shift_space(terms)
    return Walk(
        terms=structure.new_terms(rng, terms, layout, state, skipped),
        shifts=found,
        space=space,
        skipped=skipped,
        information=_FIRST_INFORMATION * np.hstack([[], *sizes]),
        counts=named_scalars(sweeps=0.0),
        squares=np.zeros_like(space.root),
        trial=np.zeros(rows),
        direction=np.zeros(rows),
        held=np.zeros(rows),
    )


@kernel
def shift_terms(state: State, walk: Walk, intercepts: State) -> None:
    """Make the moves that leave every fitted value as it is. See `shifts.shift_all`."""
    for curve in range(len(walk.terms.curve_scales)):
        structure.set_curve_variances(walk.terms, state, curve)
    shifts.shift_all(state, walk.terms, walk.shifts, walk.space, intercepts, walk.skipped)


@kernel
def move_terms(state: State, walk: Walk, loss: RowLoss, sigma: float, tuning: bool) -> None:
    """Update every grouping and curve, and leave ``loss.offset`` up to date."""
    terms = walk.terms
    linalg.clear(loss.offset)
    for k in range(len(terms.codes)):
        structure.add_effects(structure.factor_at(terms, k), 1.0, loss.offset)
    linalg.fitted_values(loss.columns, state.coefficients, loss.location)
    walk.counts.sweeps += 1.0
    gain = adaptation.gain(adaptation.EFFECT_WALK, walk.counts.sweeps) if tuning else 0.0
    for k in range(len(terms.codes)):
        factor, information = structure.factor_at(terms, k), walk.information[terms.starts[k, 1] :]
        loss_at(loss, loss.location, loss.parameters)
        linalg.copy(loss.by_row, walk.held)
        for turn in range(_WALKS * factor.size):
            _walk(state.stream, factor, turn % factor.size, walk, loss, information, sigma, gain)
        move_spread(state.stream, factor, walk)
        for a in range(factor.size):
            _scale_effects(state.stream, factor, a, walk, loss)
    for curve in range(len(terms.curve_scales)):
        move_curve(state, curve, walk, loss)


@kernel
def _walk(
    stream: Stream,
    factor: Factor,
    a: int,
    walk: Walk,
    loss: RowLoss,
    information: Floats,
    sigma: float,
    gain: float,
) -> None:
    """Offer every group a step in its effect a."""
    size, values, space = factor.size, factor.values[a], walk.space
    pull, steps, costs = space.pull[:size], space.step, space.precision
    structure.write_root(factor, space.root)
    linalg.clear(pull)
    pull[a] = 1.0
    shifts.times_precision(space.root, pull)
    for g in range(factor.groups):
        step = steps[g] = (
            _STEP * normal(stream) / math.sqrt(information[g * size + a] / sigma**2 + pull[a])
        )
        costs[g] = step * (
            linalg.short_dot(pull, factor.effects[g * size :], size) + 0.5 * step * pull[a]
        )
    for i, g in enumerate(factor.codes):
        walk.trial[i] = loss.location[i] + values[i] * steps[g]
    loss_at(loss, walk.trial, loss.parameters)
    for i, g in enumerate(factor.codes):
        costs[g] += loss.by_row[i] - walk.held[i]
    for g in range(factor.groups):
        accepted = costs[g] < exponential(stream)
        steps[g] = steps[g] if accepted else 0.0
        at = g * size + a
        factor.effects[at] += steps[g]
        if gain:
            information[at] = adaptation.adapted_precision(
                adaptation.EFFECT_WALK, information[at], gain, accepted
            )
    for i, g in enumerate(factor.codes):
        loss.offset[i] += values[i] * steps[g]
        walk.held[i] = loss.by_row[i] if steps[g] else walk.held[i]


@kernel
def move_spread(stream: Stream, factor: Factor, walk: Walk) -> None:
    """Slice-sample each sd and partial correlation, given the effects."""
    size = factor.size
    linalg.clear(walk.squares)
    for first in range(0, len(factor.effects), size):
        for a in range(size):
            linalg.add_multiple(
                factor.effects[first + a], factor.effects[first:], walk.squares[a], size
            )
    for entry in range(len(factor.spread)):
        if structure.is_free(factor, entry):
            origin = factor.spread[entry]
            trial = slicing.first_trial(
                stream, origin, _log_spread(factor, entry, origin, walk), _BRACKET
            )
            while slicing.fails(trial, _log_spread(factor, entry, trial.point, walk)):
                trial = slicing.next_trial(stream, trial)


@kernel
def _log_spread(factor: Factor, entry: int, point: float, walk: Walk) -> float:
    """Move an entry of the spread to `point`, and return the log density there."""
    factor.spread[entry] = point
    root, column = walk.space.root, walk.space.pull[: factor.size]
    structure.write_root(factor, root)
    total = structure.log_spread_prior(factor, entry)
    for a in range(factor.size):
        linalg.copy(walk.squares[a][: factor.size], column)
        shifts.times_precision(root, column)
        total -= 0.5 * column[a] + factor.groups * math.log(root[a, a])
    return total


@kernel
def _scale_effects(stream: Stream, factor: Factor, a: int, walk: Walk, loss: RowLoss) -> None:
    size, entry = factor.size, a * (factor.size + 1)
    for i, g in enumerate(factor.codes):
        walk.direction[i] = factor.values[a, i] * factor.effects[g * size + a]
    change = _draw_scaling(stream, factor.spread[entry], (factor.scales[a], 0.0), walk, loss)
    factor.spread[entry] += change
    for g in range(factor.groups):
        factor.effects[g * size + a] *= math.exp(change)
    linalg.add_multiple(math.expm1(change), walk.direction, loss.offset, len(loss.offset))


@kernel
def _draw_scaling(
    stream: Stream, log_sd: float, prior: SdPrior, walk: Walk, loss: RowLoss
) -> float:
    """Return a change in a log sd, with ``walk.direction`` scaling along in the fitted values."""
    trial = slicing.first_trial(stream, 0.0, _log_scaling(0.0, log_sd, prior, walk, loss), _BRACKET)
    while slicing.fails(trial, _log_scaling(trial.point, log_sd, prior, walk, loss)):
        trial = slicing.next_trial(stream, trial)
    return trial.point


@kernel
def _log_scaling(change: float, log_sd: float, prior: SdPrior, walk: Walk, loss: RowLoss) -> float:
    linalg.copy(loss.location, walk.trial)
    linalg.add_multiple(math.expm1(change), walk.direction, walk.trial, len(walk.trial))
    return structure.log_held_prior(log_sd + change, prior[0], prior[1]) - loss_at(
        loss, walk.trial, loss.parameters
    )


@kernel
def move_curve(state: State, curve: int, walk: Walk, loss: RowLoss) -> None:
    """Draw a curve's θ given its coefficients, and again with them scaling along."""
    terms, stream = walk.terms, state.stream
    start, stop = terms.curve_spans[curve, 0], terms.curve_spans[curve, 1]
    prior = terms.curve_scales[curve], terms.curve_holds[curve]
    own, squares, origin = state.coefficients[start:stop], 0.0, terms.log_smooth_sd[curve]
    for a in range(len(own)):
        squares += (own[a] / terms.relative[start + a]) ** 2
    trial = slicing.first_trial(stream, origin, _log_sd(origin, len(own), squares, prior), _BRACKET)
    while slicing.fails(trial, _log_sd(trial.point, len(own), squares, prior)):
        trial = slicing.next_trial(stream, trial)
    linalg.fitted_values(loss.columns[start:stop], own, walk.direction)
    change = _draw_scaling(stream, trial.point, prior, walk, loss)
    for a in range(len(own)):
        own[a] *= math.exp(change)
    linalg.add_multiple(math.expm1(change), walk.direction, loss.location, len(loss.location))
    terms.log_smooth_sd[curve] = trial.point + change
    structure.set_curve_variances(terms, state, curve)


@kernel
def _log_sd(log_sd: float, count: int, squares: float, prior: SdPrior) -> float:
    return (
        structure.log_held_prior(log_sd, prior[0], prior[1])
        - count * log_sd
        - 0.5 * squares * math.exp(-2.0 * log_sd)
    )
