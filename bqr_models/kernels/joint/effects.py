"""The joint model's group effects, moved with the help of a normal stand-in for the rows.

The warm-up fits each row's loss with a parabola in its residual, under which the model is a linear
mixed one. A sweep makes three moves of each grouping.

1. Each entry of the effects' covariance Σ is slice-sampled with the effects integrated out. That
   mixes whether the groups are large, small or both. It is also drawn given the effects.
2. So are the coefficients for which the effects can nearly stand in.
3. Each group takes a step of its own.

The exact loss tests each of them, so poor parabolas cost only time.
"""

from bqr_models.kernels.compiling import kernel
from bqr_models.kernels.joint import collapsed, group_steps, mixed
from bqr_models.kernels.joint.mixed import MixedModel
from bqr_models.kernels.joint.parabolas import watch
from bqr_models.kernels.numerics import linalg
from bqr_models.kernels.plumbing.row_loss import RowLoss, loss_at
from bqr_models.kernels.plumbing.state import State
from bqr_models.kernels.random import uniform
from bqr_models.kernels.structured import metropolis, structure
from bqr_models.kernels.structured.metropolis import Walk

_LEANING_SHARE = 0.5  # of the sweeps move the leaning coefficients, which have other moves too


@kernel
def move_effects(
    state: State,
    own: MixedModel | None,
    walk: Walk,
    rows: RowLoss,
    sigma: float,
    tuning: bool,
) -> None:
    """Update every grouping, and leave ``rows.offset`` and ``rows.location`` up to date.

    The rows' errors have about the scale `sigma`. A model with no groupings has None for `own`.
    """
    linalg.fitted_values(rows.columns, state.coefficients, rows.location)
    if own is None:
        return
    terms = walk.terms
    linalg.clear(rows.offset)
    for k in range(len(terms.codes)):
        structure.add_effects(structure.factor_at(terms, k), 1.0, rows.offset)
    loss_at(rows, rows.location, rows.parameters)
    linalg.copy(rows.by_row, own.loss)
    linalg.copy(rows.derivative, own.derivative)
    own.scalars.sweeps, own.scalars.information = own.scalars.sweeps + 1.0, sigma**-2
    for k in range(len(terms.codes)):
        factor = structure.factor_at(terms, k)
        metropolis.move_spread(state.stream, factor, walk)
        mixed.factorise(own, k, factor, walk)
        mixed.approximate(own, factor, rows)
        for entry in range(len(factor.spread)):
            if structure.is_free(factor, entry):
                collapsed.move_spread(state.stream, own, k, factor, entry, walk, rows)
        if uniform(state.stream) < _LEANING_SHARE:
            collapsed.move_leaning(state, own, k, factor, walk, rows)
        group_steps.parabolic_step(state.stream, own, k, factor, walk, rows, tuning)
        turns = group_steps.langevin_turns(own.steps[k][: factor.groups])
        for _ in range(int(turns + uniform(state.stream))):
            group_steps.langevin_step(state.stream, own, k, factor, walk, rows, tuning)
    if tuning:
        watch(own.parabolas, rows, own.derivative, sigma)
