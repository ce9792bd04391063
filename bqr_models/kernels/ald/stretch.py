"""Moving a prior's global scale together with the slopes that the rows hardly hold.

Given p variances or p slopes, the scale is known to within about 1/√p, though its posterior may
span a factor of ten. Here the small slopes and their sds keep their ratios to it, and the large
ones keep their values: a partly non-centred move. A slope with variance v is marked as small with
the chance t/(t + v), for a threshold t, and the move conditions on those marks. The mixing
variables are integrated out.
"""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.ald.gibbs import check_loss
from bqr_models.kernels.compiling import Floats, kernel
from bqr_models.kernels.moves import slicing
from bqr_models.kernels.numerics import elementary, linalg
from bqr_models.kernels.plumbing.prior import call
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.rows import Rows
from bqr_models.kernels.plumbing.state import State
from bqr_models.kernels.random import fill_uniform

_BRACKET = 1.5  # in the log of the scale


@by_reference
class Stretch(NamedTuple):
    """One chain's workspace."""

    is_small: Floats  # one or zero, for each slope
    variance: Floats  # the slopes', at the scale on trial
    large: Floats  # the coefficients, with zeros for the small slopes
    without_small: Floats  # the residual that those leave
    residual: Floats  # at the scale on trial
    log_prior: Floats  # one number


def new_stretch(size: int, slopes: int, rows: int) -> Stretch:
    """Allocate the move for `size` coefficients."""
    return Stretch(
        is_small=np.empty(slopes),
        variance=np.empty(slopes),
        large=np.empty(size),
        without_small=np.empty(rows),
        residual=np.empty(rows),
        log_prior=np.empty(1),
    )


@kernel
def stretch_small_slopes(
    state: State,
    move: Stretch,
    rows: Rows,
    residual: Floats,
    threshold: Floats,
    level: float,
    sigma: float,
) -> None:
    """Slice-sample the log of the global scale, and keep the residual up to date."""
    stream, prior = state.stream, state.prior
    first, scale = len(state.coefficients) - len(prior.relative), prior.state[0]
    fill_uniform(stream, move.is_small)
    linalg.copy(state.coefficients, move.large)
    for j in range(len(threshold)):
        move.is_small[j] = move.is_small[j] * (1.0 + prior.relative[j] / threshold[j]) < 1.0
        move.large[first + j] *= 1.0 - move.is_small[j]
    linalg.residuals(rows.columns, 0, rows.response, move.large, move.without_small)
    given = state, move, rows, residual, threshold, level, sigma, scale
    trial = slicing.first_trial(stream, 0.0, _log_density(*given, 1.0), _BRACKET)
    while slicing.fails(trial, _log_density(*given, math.exp(trial.point))):
        trial = slicing.next_trial(stream, trial)
    linalg.copy(move.residual, residual)
    linalg.copy(move.variance, prior.relative)
    linalg.copy(move.variance, prior.variance[first:])
    factor = math.exp(trial.point)
    for j in range(len(threshold)):
        state.coefficients[first + j] *= factor if move.is_small[j] else 1.0


@kernel
def _log_density(
    state: State,
    move: Stretch,
    rows: Rows,
    residual: Floats,
    threshold: Floats,
    level: float,
    sigma: float,
    scale: float,
    factor: float,
) -> float:
    """Try `factor` times the scale, which is left in the prior's state."""
    prior, marks = state.prior, 0.0
    for j in range(len(threshold)):
        move.variance[j] = prior.relative[j] * (factor * factor if move.is_small[j] else 1.0)
        marks -= move.is_small[j] * elementary.log(1.0 + move.variance[j] / threshold[j])
    for i in range(len(residual)):
        move.residual[i] = move.without_small[i] + factor * (residual[i] - move.without_small[i])
    prior.state[0] = scale * factor
    call(
        prior.log_density,
        (state.stream, move.variance, move.log_prior, prior.state, prior.settings),
    )
    return move.log_prior[0] + marks - check_loss(move.residual, rows.weights, level) / sigma
