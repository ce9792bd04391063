"""Jumps between the modes of a sparse posterior, with the mixing variables integrated out.

Those variables hold the fit near where it is, so given them a slope seldom enters or leaves. Here
the check loss is replaced by a quadratic that the warm-up learns. Under that, one slope is offered
a new variance, or two correlated slopes or pairs of slopes exchange theirs, with those slopes and
all the large ones integrated out. If that passes, the slopes are redrawn, the large ones follow
their regression on them, and the exact loss decides: delayed acceptance (Christen and Fox 2005).
"""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Integers, kernel
from bqr_models.kernels.moves import active_set
from bqr_models.kernels.moves.active_set import MOST_TOGETHER, ActiveSet, draw_slope, log_evidence
from bqr_models.kernels.moves.gaussian import GaussianBlock
from bqr_models.kernels.numerics import linalg
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.rows import Rows
from bqr_models.kernels.plumbing.state import State
from bqr_models.kernels.random import exponential

_WIDENING = 1.5  # of each residual's sd, since a jump moves the fit further than a typical draw
_LEAST_CURVATURE = 1e-3  # of a row, over that of errors which follow the likelihood
_EXCHANGED_FROM = 10.0  # times the threshold: smaller variances come and go without help
_SCORE = MOST_TOGETHER  # its column


@by_reference
class Jumps(NamedTuple):
    """The residuals' moments in the warm-up, and workspace."""

    pairs: Integers  # of correlated slopes
    twins: Integers  # two pairs of nearly collinear slopes, in each row
    mean: Floats
    variance: Floats
    change: Floats  # of the scaled fit
    slopes: Integers  # those of the jump under consideration
    values: Floats
    held: Floats  # their variances
    offered: Floats
    likelihood: Floats  # their precision matrix, and then a column of their scores at zero
    reduced: Floats  # each row of that, with the earlier slopes integrated out


def new_jumps(pairs: Integers, twins: Integers, rows: int) -> Jumps:
    """Allocate one chain's move."""
    return Jumps(
        pairs=pairs,
        twins=twins,
        mean=np.zeros(rows),
        variance=np.ones(rows),
        change=np.empty(rows),
        slopes=np.zeros(MOST_TOGETHER, np.int64),
        values=np.zeros(MOST_TOGETHER),
        held=np.zeros(MOST_TOGETHER),
        offered=np.zeros(MOST_TOGETHER),
        likelihood=np.zeros((MOST_TOGETHER, MOST_TOGETHER + 1)),
        reduced=np.zeros((MOST_TOGETHER, MOST_TOGETHER + 1)),
    )


class _Loss(NamedTuple):
    """The exact loss, and the `block` whose target holds the quadratic's scaled residual."""

    block: GaussianBlock
    residual: Floats
    weights: Floats
    level: float
    sigma: float
    change: Floats


@kernel
def learn_residuals(jumps: Jumps, residual: Floats, rate: float) -> None:
    """Give the present residuals this weight in the moments."""
    for i in range(len(residual)):
        departure = residual[i] - jumps.mean[i]
        jumps.mean[i] += rate * departure
        jumps.variance[i] = (1.0 - rate) * (jumps.variance[i] + rate * departure**2)


@kernel
def jump(
    state: State,
    jumps: Jumps,
    active: ActiveSet,
    block: GaussianBlock,
    rows: Rows,
    residual: Floats,
    threshold: Floats,
    visit: Floats,
    level: float,
    sigma: float,
) -> None:
    """Offer the jumps that involve a variance over its threshold, and keep the residual true."""
    loss = _Loss(block, residual, rows.weights, level, sigma, jumps.change)
    first, active.scalars.count = len(state.coefficients) - len(threshold), 0
    _approximate(jumps, loss)
    for j in range(len(state.coefficients)):
        _admit(state, active, block, j, threshold[j - first] if j >= first else 0.0)
    _exchange(state, jumps, active, loss, jumps.pairs, threshold)
    _exchange(state, jumps, active, loss, jumps.twins, threshold)
    active_set.draw_candidates(state, active)
    for j in range(len(threshold)):
        if active_set.is_offered(state, active, j, threshold[j], visit[j]):
            jumps.slopes[0], jumps.offered[0] = j, active.candidate[j]
            _offer(state, jumps, active, loss, 1, active.log_odds[j], threshold)


@kernel
def _approximate(jumps: Jumps, loss: _Loss) -> None:
    """Give each row the loss's slope and curvature, averaged over a normal residual."""
    least = _LEAST_CURVATURE * loss.level * (1.0 - loss.level) / loss.sigma
    for i in range(len(loss.residual)):
        mean, sd = jumps.mean[i], math.sqrt(jumps.variance[i]) + 1e-6 * loss.sigma
        rate, wide = loss.weights[i] / loss.sigma, _WIDENING * sd
        density = math.exp(-0.5 * (mean / wide) ** 2) / (math.sqrt(2.0 * math.pi) * wide)
        slope = loss.level - 0.5 * math.erfc(mean / (math.sqrt(2.0) * sd))
        root = math.sqrt(rate * (density + least)) + 1e-150
        loss.block.root_precision[i] = root
        loss.block.target[i] = root * (loss.residual[i] - mean) + rate * slope / root


@kernel
def _admit(state: State, active: ActiveSet, block: GaussianBlock, j: int, threshold: float) -> None:
    """Make a member of coefficient j, at its present value, if its variance is large."""
    variance = state.prior.variance[j]
    if variance > threshold:
        precision = active_set.consider(active, block, j)
        pull = (state.coefficients[j] - state.prior.mean[j]) / variance
        score = active_set.score(active, block.target) - pull
        active_set.enrol(active, j, precision + 1.0 / variance, score)


@kernel
def _exchange(
    state: State, jumps: Jumps, active: ActiveSet, loss: _Loss, sets: Integers, threshold: Floats
) -> None:
    """Offer each set's two halves each other's variances, if those of either are all large."""
    variance, size = state.prior.relative, sets.shape[1]
    for at in range(len(sets)):
        left, right, bound = np.inf, np.inf, 0.0
        for a in range(size // 2):
            j, k = sets[at, a], sets[at, a + size // 2]
            left, right = min(left, variance[j]), min(right, variance[k])
            bound = max(bound, threshold[j], threshold[k])
        if max(left, right) > _EXCHANGED_FROM * bound:
            for a in range(size):
                jumps.slopes[a] = sets[at, a]
                jumps.offered[a] = variance[sets[at, (a + size // 2) % size]]
            _offer(state, jumps, active, loss, size, 0.0, threshold)


@kernel
def _offer(
    state: State,
    jumps: Jumps,
    active: ActiveSet,
    loss: _Loss,
    size: int,
    log_odds: float,
    threshold: Floats,
) -> None:
    """Offer the first `size` of ``jumps.slopes`` their ``jumps.offered`` variances."""
    prior, slopes = state.prior, jumps.slopes[:size]
    first = len(state.coefficients) - len(threshold)
    for a in range(size):
        active_set.dismiss(active, first + slopes[a])
        jumps.held[a] = prior.relative[slopes[a]]
        jumps.values[a] = state.coefficients[first + slopes[a]]
    _isolate(jumps, active, loss.block, size, first)
    before = _integrate(jumps, jumps.held[:size])
    gain = log_odds + _integrate(jumps, jumps.offered[:size]) - before
    if gain > -exponential(state.stream):
        _draw(state, jumps, active, size)
        if _confirm(state, active, loss):
            for a in range(size):
                prior.variance[first + slopes[a]] = prior.relative[slopes[a]] = jumps.offered[a]
                state.coefficients[first + slopes[a]] = jumps.values[a]
    for j in slopes:
        _admit(state, active, loss.block, first + j, threshold[j])


@kernel
def _isolate(jumps: Jumps, active: ActiveSet, block: GaussianBlock, size: int, first: int) -> None:
    """Find the slopes' likelihood, with the members integrated out."""
    count, rows, likelihood = active.scalars.count, len(active.column), jumps.likelihood
    for a in range(size):
        likelihood[a, a] = active_set.consider(active, block, first + jumps.slopes[a])
        likelihood[a, _SCORE] = active_set.score(active, block.target)
        for b in range(a):
            shared = linalg.dot(active.cross, active.crosses[b], count)
            likelihood[a, b] = linalg.dot(active.column, active.columns[b], rows) - shared
            likelihood[b, a] = likelihood[a, b]
        linalg.copy(active.column, active.columns[a])
        linalg.copy(active.cross[:count], active.crosses[a])
    for a in range(size):
        likelihood[a, _SCORE] += linalg.dot(likelihood[a], jumps.values, size)


@kernel
def _integrate(jumps: Jumps, variances: Floats) -> float:
    """Integrate the slopes out one by one, and return their log evidence."""
    reduced, total = jumps.reduced, 0.0
    for a in range(len(variances)):
        linalg.copy(jumps.likelihood[a], reduced[a])
        for b in range(a):
            pull = reduced[b, a] * variances[b] / (1.0 + variances[b] * reduced[b, b])
            linalg.add_multiple(-pull, reduced[b], reduced[a], _SCORE + 1)
        reduced[a, a] = max(reduced[a, a], 0.0)
        total += log_evidence(variances[a], reduced[a, a], reduced[a, _SCORE])
    return total


@kernel
def _draw(state: State, jumps: Jumps, active: ActiveSet, size: int) -> None:
    """Redraw the slopes, last first, and make their change of the fit the active set's column."""
    reduced, values, count = jumps.reduced, jumps.values, active.scalars.count
    linalg.clear(active.column)
    linalg.clear(active.cross)
    for a in range(size - 1, -1, -1):
        score = reduced[a, _SCORE] - linalg.dot(reduced[a][a + 1 :], values[a + 1 :], size - a - 1)
        new = draw_slope(state.stream, jumps.offered[a], reduced[a, a], score)
        linalg.add_multiple(new - values[a], active.columns[a], active.column, len(active.column))
        linalg.add_multiple(new - values[a], active.crosses[a], active.cross, count)
        values[a] = new


@kernel
def _confirm(state: State, active: ActiveSet, loss: _Loss) -> bool:
    """Add ``active.column`` to the scaled fit, with the members following, if the loss agrees."""
    cross, change = active.cross[: active.scalars.count], loss.change
    scaled, root, residual = loss.block.target, loss.block.root_precision, loss.residual
    linalg.residuals(active.basis, 0, active.column, cross, change)
    exact = quadratic = 0.0
    for i in range(len(change)):
        old, new = residual[i], residual[i] - change[i] / root[i]
        exact += loss.weights[i] * (loss.level * (new - old) - min(new, 0.0) + min(old, 0.0))
        quadratic += change[i] * (0.5 * change[i] - scaled[i])
    if not exact / loss.sigma - quadratic < exponential(state.stream):
        return False
    for i in range(len(change)):
        scaled[i] -= change[i]
        residual[i] -= change[i] / root[i]
    linalg.solve_upper(active.factor, cross)
    for a in range(len(cross)):
        state.coefficients[active.members[a]] -= cross[a]
    return True
