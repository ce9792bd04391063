"""Steps of the group effects, which each group accepts or rejects on its own.

In the terms of `mixed`, both offer the change u = -δe + √(δ(2 - δ)) ξ in C'b, where ξ is standard
normal. They are the pCN and pCNL steps of Cotter, Roberts, Stuart and White (2013). The first takes
e from the parabolas, so kinks and edges in the loss do not mislead it. The second takes e from the
exact gradient, so it also works where the parabolas are poor. Both need C up to date.
"""

import math

import numpy as np

from bqr_models.kernels.compiling import Floats, kernel
from bqr_models.kernels.joint import mixed
from bqr_models.kernels.joint.mixed import MixedModel
from bqr_models.kernels.moves import adaptation
from bqr_models.kernels.numerics import elementary, linalg
from bqr_models.kernels.plumbing.row_loss import RowLoss
from bqr_models.kernels.random import Stream, fill_uniform, normal, uniform
from bqr_models.kernels.structured.metropolis import Walk
from bqr_models.kernels.structured.structure import Factor

# Now and then a step is so many times shorter, which gets a group out of a stiff corner.
_CAREFUL, _CAREFUL_SHARE = 8.0, 0.1
#: A sweep's mean number of Langevin steps is the least if every group's parabolic step has grown to
#: its limit, and the most once they fall short of it by this share on average.
_LEAST_TURNS, _MOST_TURNS, _POOR_SHORTFALL = 0.25, 2.0, 0.1


@kernel
def parabolic_step(
    stream: Stream, own: MixedModel, k: int, factor: Factor, walk: Walk, rows: RowLoss, tuning: bool
) -> None:
    """Make the step that is reversible under the parabolas, whose b and g must be up to date."""
    _offer(stream, own, own.steps[k], 1.0, factor, walk, rows)
    mixed.write_misses(own, walk, rows)
    _write_costs(own, factor, walk)
    _decide(stream, own, factor, walk, rows)
    if tuning:
        _adapt(adaptation.PARABOLIC_STEP, own, own.steps[k][: factor.groups])


@kernel
def langevin_turns(steps: Floats) -> float:
    """Return the mean number of Langevin steps in a sweep, given the parabolic `steps`."""
    shortfall = 0.0
    for step in steps:
        shortfall += (1.0 - step / adaptation.PARABOLIC_STEP.most) / len(steps)
    return _LEAST_TURNS + (_MOST_TURNS - _LEAST_TURNS) * min(shortfall / _POOR_SHORTFALL, 1.0)


@kernel
def langevin_step(
    stream: Stream, own: MixedModel, k: int, factor: Factor, walk: Walk, rows: RowLoss, tuning: bool
) -> None:
    """Make the step that follows the exact gradient.

    Minus the log of the acceptance ratio is the rise in the loss and in b'Σ⁻¹b / 2, plus
    (‖u - δe*‖² - ‖u + δe‖²) / 2δ(2 - δ), where e* is e at the proposal.
    """
    size, groups, steps = factor.size, factor.groups, own.langevin_steps[k]
    careful = uniform(stream) < _CAREFUL_SHARE
    share = 1.0 / _CAREFUL if careful else 1.0
    mixed.gather(own, factor, own.derivative)
    _offer(stream, own, steps, share, factor, walk, rows)
    for i in range(len(own.loss)):
        walk.direction[i] = rows.by_row[i] - own.loss[i]
    _write_costs(own, factor, walk)
    for a in range(size):
        for b in range(size):
            precision, present, change = own.precision[a, b], own.present[b], own.change[b]
            for g in range(groups):
                own.costs[g] += precision * own.change[a, g] * (present[g] + 0.5 * change[g])
    _add_proposal_density(own, steps, share, 1.0, factor)
    for a in range(size):
        linalg.add_multiple(1.0, own.change[a], own.present[a], groups)
        mixed.sum_by_group(factor.codes, factor.values[a], rows.derivative, own.gradient[a])
    mixed.standardise(own, factor, own.noise)
    _add_proposal_density(own, steps, share, -1.0, factor)
    _decide(stream, own, factor, walk, rows)
    if tuning and not careful:
        _adapt(adaptation.LANGEVIN_STEP, own, steps[:groups])


@kernel
def _offer(
    stream: Stream,
    own: MixedModel,
    steps: Floats,
    share: float,
    factor: Factor,
    walk: Walk,
    rows: RowLoss,
) -> None:
    """Draw u, with δ as a `share` of each group's step, and evaluate the rows there."""
    mixed.standardise(own, factor, own.noise)
    for a in range(factor.size):
        change = own.standard_change[a]
        for g in range(factor.groups):
            change[g] = normal(stream)
        for g in range(factor.groups):
            step = share * steps[g]
            change[g] = math.sqrt(step * (2.0 - step)) * change[g] - step * own.noise[a, g]
        linalg.copy(change, own.change[a])
    mixed.solve_upper(own, factor, own.change)
    linalg.copy(rows.location, walk.trial)
    mixed.try_change(own, factor, walk, rows)


@kernel
def _write_costs(own: MixedModel, factor: Factor, walk: Walk) -> None:
    """Sum ``walk.direction`` over each group's rows."""
    for i in range(len(walk.trial)):
        walk.trial[i] = 1.0
    mixed.sum_by_group(factor.codes, walk.direction, walk.trial, own.costs)


@kernel
def _add_proposal_density(
    own: MixedModel, steps: Floats, share: float, sign: float, factor: Factor
) -> None:
    """Add the log density of the way there if the `sign` is 1, or take off that of the way back."""
    for a in range(factor.size):
        for g in range(factor.groups):
            step = share * steps[g]
            fresh = own.standard_change[a, g] + sign * step * own.noise[a, g]
            own.costs[g] -= 0.5 * sign * fresh * fresh / (step * (2.0 - step))


@kernel
def _decide(stream: Stream, own: MixedModel, factor: Factor, walk: Walk, rows: RowLoss) -> None:
    """Accept or reject each group's change by its cost."""
    taken = own.taken[: factor.groups]
    fill_uniform(stream, taken)
    for g in range(factor.groups):
        taken[g] = 1.0 if own.costs[g] < -elementary.log(taken[g]) else 0.0
    for a in range(factor.size):
        for g in range(factor.groups):
            factor.effects[g * factor.size + a] += own.change[a, g] if taken[g] else 0.0
    for i in range(len(own.loss)):
        walk.trial[i] = taken[np.uint64(factor.codes[i])]
    _take(walk.trial, rows.by_row, own.loss)
    _take(walk.trial, rows.derivative, own.derivative)
    linalg.add_multiple(1.0, rows.offset, own.moved, len(own.moved))
    _take(walk.trial, own.moved, rows.offset)


@kernel
def _take(taken: Floats, proposed: Floats, out: Floats) -> None:
    for i in range(len(out)):
        new, old = proposed[i], out[i]
        out[i] = new if taken[i] else old


@kernel
def _adapt(rule: adaptation.Rule, own: MixedModel, steps: Floats) -> None:
    gain = adaptation.gain(rule, own.scalars.sweeps)
    for g in range(len(steps)):
        steps[g] = adaptation.adapted_step_roughly(rule, steps[g], gain, own.taken[g])
