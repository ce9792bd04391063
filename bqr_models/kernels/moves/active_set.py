"""Redrawing many slopes' variances in turn, with the few large coefficients integrated out.

A slope with prior variance v is split into an anchor, with variance min(v, t), and the rest. The
threshold t is about the variance that the rows alone would leave it, or zero under a point mass.
The coefficients that have a rest are the members. Slope j's variance is judged with the whole of
that slope and the members' rests integrated out, given the other anchors. The rows hardly hold an
anchor, so little is lost by fixing those, and a step costs O(rows · members).

The rows are scaled to have unit variance. With Z the members' columns, one to a row, and U their
rests' variances, the set holds L, where LL' = ZZ' + U⁻¹, and Q = L⁻¹Z.
"""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Integers, Scalars, kernel, named_scalars
from bqr_models.kernels.moves.gaussian import GaussianBlock
from bqr_models.kernels.numerics import linalg
from bqr_models.kernels.plumbing.prior import call
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.state import State
from bqr_models.kernels.random import Stream, exponential, normal, uniform

MOST_TOGETHER = 4


@by_reference
class ActiveSet(NamedTuple):
    """The members' distribution given the other coefficients, and workspace."""

    basis: Floats  # Q
    factor: Floats  # L
    projection: Floats  # L⁻¹ times the gradient of the members' log posterior
    cross: Floats  # Q times `column`
    members: Integers
    column: Floats  # the scaled column under consideration
    columns: Floats  # copies of several that are considered together
    crosses: Floats  # and of their `cross`
    candidate: Floats  # for each slope's variance
    log_odds: Floats  # of the candidate's prior Hastings ratio
    scalars: Scalars  # the members' count, and whether there has been no room for one


def new_active_set(room: int, rows: int, slopes: int) -> ActiveSet:
    """Allocate a set with `room` for so many members."""
    return ActiveSet(
        basis=np.empty((room, rows)),
        factor=np.empty((room, room)),
        projection=np.empty(room),
        cross=np.empty(room),
        members=np.empty(room, np.int64),
        column=np.empty(rows),
        columns=np.empty((MOST_TOGETHER, rows)),
        crosses=np.empty((MOST_TOGETHER, room)),
        candidate=np.zeros(slopes),
        log_odds=np.zeros(slopes),
        scalars=named_scalars(count=0, overflowed=0),
    )


@kernel
def log_evidence(variance: float, precision: float, score: float) -> float:
    """Return the log mean of exp(score·β - precision·β²/2), for β ~ N(0, variance)."""
    ratio = 1.0 + variance * precision
    return 0.5 * (score**2 * variance / ratio - math.log(ratio))


@kernel
def draw_slope(stream: Stream, variance: float, precision: float, score: float) -> float:
    """Draw β from that prior times that likelihood."""
    spread = variance / (1.0 + variance * precision)
    return spread * score + math.sqrt(spread) * normal(stream) if variance > 0.0 else 0.0


@kernel
def redraw_slopes(
    state: State,
    active: ActiveSet,
    block: GaussianBlock,
    residual: Floats,
    threshold: Floats,
    visit: Floats,
) -> None:
    """Offer the slopes new variances, and redraw every coefficient. It spoils the scaled residual.

    Until the end, the chain's coefficients hold the anchors.
    """
    stream, prior = state.stream, state.prior
    first = len(state.coefficients) - len(prior.relative)
    _split(state, active, block, residual, threshold)
    draw_candidates(state, active)
    for slope in range(len(prior.relative)):
        if is_offered(state, active, slope, 0.0, visit[slope]):
            _redraw(state, active, block, residual, first + slope, threshold[slope])
    rests = active.projection[: active.scalars.count]
    for a in range(len(rests)):
        rests[a] += normal(stream)
    linalg.solve_upper(active.factor, rests)
    for a in range(len(rests)):
        state.coefficients[active.members[a]] += rests[a]


@kernel
def draw_candidates(state: State, active: ActiveSet) -> None:
    """Have the prior propose a variance for each slope."""
    prior = state.prior
    linalg.copy(prior.relative, active.candidate)
    arguments = state.stream, active.candidate, active.log_odds, prior.state, prior.settings
    call(prior.propose, arguments)


@kernel
def is_offered(state: State, active: ActiveSet, slope: int, bound: float, visit: float) -> bool:
    """Decide whether to judge a slope's candidate, which needs it or the variance over `bound`.

    One that would rise over the bound is judged only with the chance `visit`, which the Hastings
    ratio allows for. That costs no mixing while the chance exceeds the odds of being over it.
    """
    was_over, is_over = state.prior.relative[slope] > bound, active.candidate[slope] > bound
    if not was_over and not (is_over and uniform(state.stream) < visit):
        return False
    if was_over != is_over:
        active.log_odds[slope] += math.log(visit) if was_over else -math.log(visit)
    return True


@kernel
def _split(
    state: State, active: ActiveSet, block: GaussianBlock, residual: Floats, threshold: Floats
) -> None:
    """Draw the anchors, and enrol the members. The intercept's anchor is its prior mean."""
    prior, coefficients = state.prior, state.coefficients
    first, active.scalars.count = len(coefficients) - len(threshold), 0
    for j in range(len(coefficients)):
        variance, own = prior.variance[j], threshold[j - first] if j >= first else 0.0
        if variance > own:
            anchor = prior.mean[j]
            if own > 0.0:
                share = own / variance
                spread = math.sqrt(share * (variance - own))
                anchor = share * coefficients[j] + spread * normal(state.stream)
            precision = consider(active, block, j)
            linalg.add_multiple(coefficients[j] - anchor, active.column, residual, len(residual))
            coefficients[j] = anchor
            enrol(active, j, precision + 1.0 / (variance - own), 0.0)
    for a in range(active.scalars.count):
        active.projection[a] = linalg.dot(active.basis[a], residual, len(residual))


@kernel
def _redraw(
    state: State,
    active: ActiveSet,
    block: GaussianBlock,
    residual: Floats,
    j: int,
    threshold: float,
) -> None:
    """Judge coefficient j's candidate, and redraw its anchor."""
    stream, prior, from_end = state.stream, state.prior, j - len(state.coefficients)
    variance, candidate = prior.variance[j], active.candidate[from_end]
    if variance > threshold:
        dismiss(active, j)
    precision, count = consider(active, block, j), active.scalars.count
    gradient = score(active, residual) + precision * state.coefficients[j]  # at a slope of zero
    gain = log_evidence(candidate, precision, gradient)
    gain -= log_evidence(variance, precision, gradient)
    if gain + active.log_odds[from_end] > -exponential(stream):
        prior.variance[j] = prior.relative[from_end] = candidate
    variance = prior.variance[j]
    rest = max(variance - threshold, 0.0)
    damping = 1.0 / (1.0 + rest * precision)
    anchor = draw_slope(stream, min(variance, threshold), damping * precision, damping * gradient)
    change = anchor - state.coefficients[j]
    if change != 0.0:
        linalg.add_multiple(-change, active.column, residual, len(residual))
        linalg.add_multiple(-change, active.cross, active.projection, count)
        state.coefficients[j] = anchor
    if rest > 0.0:
        enrol(active, j, precision + 1.0 / rest, gradient - precision * anchor)


@kernel
def consider(active: ActiveSet, block: GaussianBlock, j: int) -> float:
    """Load column j, and return its coefficient's precision with the members integrated out."""
    source, column, root = block.columns[j], active.column, block.root_precision
    square = 0.0
    for i in range(len(column)):
        column[i] = source[i] * root[i]
        square += column[i] * column[i]
    cross = active.cross[: active.scalars.count]
    linalg.clear(cross)
    linalg.add_projections(active.basis, 0, column, cross)
    return max(square - linalg.dot(cross, cross, len(cross)), 0.0)


@kernel
def score(active: ActiveSet, residual: Floats) -> float:
    """Return the log likelihood's gradient in that coefficient, with the members integrated out."""
    alone = linalg.dot(active.column, residual, len(residual))
    return alone - linalg.dot(active.cross, active.projection, active.scalars.count)


@kernel
def enrol(active: ActiveSet, j: int, precision: float, gradient: float) -> None:
    """Make a member of that coefficient, given its posterior's precision and log gradient."""
    count = active.scalars.count
    if count == len(active.members):
        active.scalars.overflowed = 1
        return
    cross, row, pivot = active.cross[:count], active.basis[count], math.sqrt(precision)
    linalg.residuals(active.basis, 0, active.column, cross, row)
    linalg.rescale(1.0 / pivot, row)
    linalg.copy(cross, active.factor[count])
    active.factor[count, count], active.members[count] = pivot, j
    active.projection[count] = gradient / pivot
    active.scalars.count = count + 1


@kernel
def dismiss(active: ActiveSet, j: int) -> None:
    """Delete j's row of L if it is a member. Givens rotations make L triangular again."""
    factor, projection, last, place = active.factor, active.projection, active.scalars.count - 1, 0
    while place <= last and active.members[place] != j:
        place += 1
    if place > last:
        return
    for a in range(place, last):
        linalg.copy(factor[a + 1][: a + 2], factor[a])
        active.members[a] = active.members[a + 1]
    for a in range(place, last):
        length = math.hypot(factor[a, a], factor[a, a + 1])
        cosine, sine = factor[a, a] / length, factor[a, a + 1] / length
        for b in range(a, last):
            factor[b, a], factor[b, a + 1] = _rotated(factor[b, a], factor[b, a + 1], cosine, sine)
        projection[a], projection[a + 1] = _rotated(projection[a], projection[a + 1], cosine, sine)
        upper, lower = active.basis[a], active.basis[a + 1]
        for i in range(len(upper)):
            upper[i], lower[i] = _rotated(upper[i], lower[i], cosine, sine)
    active.scalars.count = last


@kernel
def _rotated(x: float, y: float, cosine: float, sine: float) -> tuple[float, float]:
    return cosine * x + sine * y, cosine * y - sine * x
