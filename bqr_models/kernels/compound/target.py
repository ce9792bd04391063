"""The density on which NUTS moves, given all that the compiled sweeps keep.

A position x has the added variables, and then for each level its held coefficients and perhaps
log σ. Together they displace the rows' locations by d(x): the user's offset plus the held columns'
part. Much of a change in d could as well be a change in the other coefficients, as the height of a
curve could be the intercept. So those coefficients follow,

    β(x) = β₀ - (cX'WX + Λ)⁻¹ cX'W (d(x) - d(x₀)),

for the rows' weights W, the loss's typical curvature c, and the prior precisions Λ. That is a shear
of (x, β), whose Jacobian is one, so it is exact for any c that does not depend on either.
"""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Integers, kernel
from bqr_models.kernels.compound.graphs import call_graph
from bqr_models.kernels.numerics import linalg
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.row_loss import RowLoss, loss_at

#: The entries of each level's `Target.scalars`. The loss is multiplied by PRECISION if σ stays. If
#: it moves, the density has the factor σ^-SHAPE exp(-RATE / σ). SQUARES is Σ (∂loss/∂μᵢ)².
PRECISION, SHAPE, RATE, CURVATURE, SQUARES = range(5)
_WIDEST_SD = 1e3  # stands for a flat prior's, in deciding how a coefficient follows


class Added(NamedTuple):
    """What a user has added, as two functions of (position, pull) that `call_graph` can run."""

    #: Returns the offset on the working scale, level after level. It is 0 if there is no offset.
    offset: int
    #: Returns the additions' log density, and then the gradient of that plus pull·offset.
    density: int
    start: Floats  # of the added variables, on their unconstrained scale
    watched: Integers  # those among them by which the thinning is chosen


@by_reference
class Target(NamedTuple):
    """One chain's density. An array has a leading axis for the levels unless it says otherwise."""

    offset: int  # this and the next are the addresses that `Added` describes
    density: int
    loss: int
    added: int  # the number of added variables
    moves_sigma: bool
    parameters: Floats  # this and the next two are the loss's
    tables: Floats
    settings: Floats
    scalars: Floats
    weights: Floats  # (row,)
    columns: Floats  # (coefficient, row): those that follow, then those that are held
    gram: Floats  # (follower, follower): X'WX
    mean: Floats  # this and the next are the prior's, in the order of the columns
    variance: Floats
    first: Floats  # the followers at x₀
    base: Floats  # the location at x₀, less `previous`
    previous: Floats  # d(x₀), which has been subtracted from the loss's table
    followers: Floats  # at the last position, as is the next
    displacement: Floats
    pull: Floats  # the log density's derivative in the displacement
    sds: Floats
    factors: Floats  # of I + cSX'WXS, for the followers' prior sds S
    held_gradient: Floats  # in the levels' part of a position
    of_added: Floats  # what `density` returns
    by_row: Floats  # (4, row) of workspace
    by_follower: Floats  # (follower,) of workspace


@kernel
def prepare(target: Target) -> None:
    """Work out how the coefficients follow, from their present prior variances."""
    size = len(target.gram)
    for level in range(len(target.base)):
        sds, factor = target.sds[level], target.factors[level]
        for j in range(size):
            sds[j] = min(math.sqrt(target.variance[level, j]), _WIDEST_SD)
            for k in range(j + 1):
                factor[j, k] = target.scalars[level, CURVATURE] * sds[j] * sds[k]
                factor[j, k] *= target.gram[j, k]
            factor[j, j] += 1.0
        linalg.cholesky(factor, size)


@kernel
def log_density(target: Target, position: Floats, gradient: Floats) -> float:
    """Return the log density at a position, and write its gradient."""
    levels, rows = len(target.base), len(target.weights)
    displacement, pull = target.displacement, target.pull
    if target.offset:
        call_graph(target.offset, position, pull, displacement)
    else:
        linalg.clear(displacement)
    total, width = 0.0, len(target.held_gradient) // max(levels, 1)
    for level in range(levels):
        first, last = level * width, (level + 1) * width
        total += _level_density(
            target,
            level,
            position[target.added + first : target.added + last],
            target.held_gradient[first:last],
            displacement[level * rows : (level + 1) * rows],
            pull[level * rows : (level + 1) * rows],
        )
    call_graph(target.density, position, pull, target.of_added)
    total += target.of_added[0]
    linalg.copy(target.of_added[1:], gradient)
    linalg.add_multiple(1.0, target.held_gradient, gradient[target.added :], levels * width)
    return total if total < np.inf else np.nan


@kernel
def _level_density(
    target: Target, level: int, own: Floats, gradient: Floats, displacement: Floats, pull: Floats
) -> float:
    """Return one level's log likelihood and log prior, given its `own` part of the position."""
    size, rows, scalars = len(target.gram), len(target.weights), target.scalars[level]
    following, held = target.columns[:size], target.columns[size:]
    location, derivative, work = target.by_row[0], target.by_row[1], target.by_row[2]
    step, followers = target.by_follower, target.followers[level]
    mean, variance = target.mean[level], target.variance[level]
    for j in range(len(held)):
        linalg.add_multiple(own[j], held[j], displacement, rows)
    base, previous = target.base[level], target.previous[level]
    for i in range(rows):
        change = displacement[i] - previous[i]
        location[i], work[i] = base[i] + change, target.weights[i] * change
    linalg.clear(step)
    linalg.add_projections(following, 0, work, step)
    _solve(target, level, step)
    linalg.residuals(following, 0, location, step, work)

    loss = RowLoss(
        target.loss,
        target.parameters[level],
        target.tables[level],
        target.settings[level],
        following,
        work,
        derivative,
        target.by_row[3],
        work[:0],
        work[:0],
    )
    precision = math.exp(-own[-1]) if target.moves_sigma else scalars[PRECISION]
    total = -precision * loss_at(loss, work, loss.parameters)
    if target.moves_sigma:
        gradient[-1] = -total + scalars[RATE] * precision - scalars[SHAPE]
        total -= scalars[SHAPE] * own[-1] + scalars[RATE] * precision
    linalg.rescale(-precision, derivative)
    scalars[SQUARES] = linalg.dot(derivative, derivative, rows)

    for j in range(size):
        followers[j], step[j] = target.first[level, j] - step[j], 0.0
        if variance[j] > 0.0:
            step[j] = (mean[j] - followers[j]) / variance[j]
            total += 0.5 * step[j] * (followers[j] - mean[j])
    linalg.add_projections(following, 0, derivative, step)
    _solve(target, level, step)
    linalg.fitted_values(following, step, work)
    for i in range(rows):
        pull[i] = derivative[i] - target.weights[i] * work[i]
    for j in range(len(held)):
        from_prior = (mean[size + j] - own[j]) / variance[size + j]
        total += 0.5 * from_prior * (own[j] - mean[size + j])
        gradient[j] = from_prior + linalg.dot(held[j], pull, rows)
    return total


@kernel
def _solve(target: Target, level: int, vector: Floats) -> None:
    """Multiply `vector` by c(cX'WX + Λ)⁻¹, in a form that allows a prior variance of zero."""
    linalg.multiply(target.sds[level], vector)
    linalg.solve_lower(target.factors[level], vector)
    linalg.solve_upper(target.factors[level], vector)
    linalg.multiply(target.sds[level], vector)
    linalg.rescale(target.scalars[level, CURVATURE], vector)
