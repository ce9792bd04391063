"""Proposals of the curves' θ, from a quadratic approximation to the loss.

Under that quadratic, and given the other coefficients, a curve's own are independent along the
eigenvectors of their curvature. Along one with the precision d and the score s, the coefficient is

    u = v s + √v e,    v = θ² / (1 + θ² d),

where e is standard normal whatever θ is. So θ is slice-sampled with e held still, from a density
in which the coefficients are integrated out, and that has no funnel. Each such move is reversible
under the quadratic, and so is a run of them whose direction is drawn at random. A second test, on
what the quadratic misses of the loss, makes the result exact (Christen and Fox 2005).
"""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Integers, Scalars, kernel, named_scalars
from bqr_models.kernels.moves import adaptation, slicing
from bqr_models.kernels.moves.hamiltonian import Hamiltonian
from bqr_models.kernels.numerics import linalg
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.state import State
from bqr_models.kernels.random import uniform
from bqr_models.kernels.structured.structure import Curve, log_held_prior
from bqr_models.kernels.structured.typical import columns_of, with_sds

_BRACKET = 6.0  # in log θ, which has an exponential tail to the left if a curve may be straight
_SLICES = 4  # for each proposal; they cost far less than its test, and make it nearly independent
#: The curves that share one test. Their number is tuned as a step size is.
_BUNCH = adaptation.Rule(target=0.75, speed=1.0, least=1.0)


@by_reference
class Axes(NamedTuple):
    """The curves, and the eigenvectors of each one's curvature, which all chains share."""

    spans: Integers  # (curve, 2), among the coefficients
    scales: Floats
    holds: Floats
    relative: Floats  # by coefficient, as are the next two
    curvatures: Floats
    vectors: Floats  # (coefficient, entry), in units of `relative`


@by_reference
class CurveMoves(NamedTuple):
    """One chain's moves."""

    axes: Axes
    log_sd: Floats  # a view of the draw
    proposed: Floats  # log θ
    along: Floats  # u, for one curve
    precision: Floats  # d
    score: Floats  # s
    shift: Floats  # of the proposal, from the quadratic's centre
    scalars: Scalars


def find_axes(curves: tuple[Curve, ...], curvature: Floats) -> Axes:
    """Diagonalise each curve's block of the loss's `curvature`."""
    relative, curvatures = np.zeros((2, len(curvature)))
    vectors = np.zeros((len(curvature), max(len(each.relative) for each in curves)))
    for curve in curves:
        own, units = columns_of(curve), curve.relative
        values, axes = np.linalg.eigh(np.nan_to_num(curvature[own, own] * np.outer(units, units)))
        relative[own], curvatures[own] = units, np.maximum(values, 0)
        vectors[own, : len(units)] = axes.T
    spans = np.array([(x.start, x.start + len(x.relative)) for x in curves], np.int64)
    scales, holds = np.array([(x.scale, x.hold) for x in curves], np.float64).T.copy()
    return Axes(spans, scales, holds, relative, curvatures, vectors)


def new_curve_moves(
    state: State, curves: tuple[Curve, ...], axes: Axes, log_sd: Floats
) -> CurveMoves:
    """Allocate one chain's moves, and bring its prior in line with the `log_sd` in its draw."""
    state.prior.variance[:] = with_sds(state.prior.variance, curves, np.exp(log_sd))
    return CurveMoves(
        axes=axes,
        log_sd=log_sd,
        proposed=log_sd.copy(),
        along=np.zeros(axes.vectors.shape[1]),
        precision=np.zeros(axes.vectors.shape[1]),
        score=np.zeros(axes.vectors.shape[1]),
        shift=np.zeros(len(axes.relative)),
        scalars=named_scalars(bunch=math.sqrt(len(curves)), updates=0.0),
    )


@kernel
def bunch_count(state: State, moves: CurveMoves) -> int:
    """Draw the number of tests among which this sweep shares the curves."""
    return max(int(len(moves.log_sd) / moves.scalars.bunch + uniform(state.stream)), 1)


@kernel
def propose(
    state: State, moves: CurveMoves, hmc: Hamiltonian, temperature: float, first: int, stop: int
) -> float:
    """Move some curves in ``hmc.proposal``, and return the quadratic's rise over `temperature`."""
    linalg.copy(state.coefficients, hmc.proposal)
    for j in range(len(moves.shift)):
        moves.shift[j] = state.coefficients[j] - hmc.centre[j]
    forward, rise = uniform(state.stream) < 0.5, 0.0
    for step in range(stop - first):
        curve = first + step if forward else stop - 1 - step
        _resolve(moves, hmc, temperature, curve)
        point = moves.log_sd[curve]
        for _ in range(_SLICES):
            density = _log_marginal(moves, curve, point)
            trial = slicing.first_trial(state.stream, point, density, _BRACKET)
            while slicing.fails(trial, _log_marginal(moves, curve, trial.point)):
                trial = slicing.next_trial(state.stream, trial)
            point = trial.point
        moves.proposed[curve] = point
        rise += _follow(moves, hmc, curve)
    return rise


@kernel
def confirm(
    state: State, moves: CurveMoves, first: int, stop: int, missed: float, tuning: bool
) -> bool:
    """Take the proposed θ or not, by how far the loss's rise exceeds the quadratic's.

    While `tuning`, a likely acceptance puts more curves to each later test.
    """
    chance, scalars = math.exp(-max(missed, 0.0)) if math.isfinite(missed) else 0.0, moves.scalars
    if tuning:
        scalars.updates += 1.0
        gain = adaptation.gain(_BUNCH, scalars.updates)
        bunch = adaptation.adapted_step(_BUNCH, scalars.bunch, gain, chance)
        scalars.bunch = min(bunch, len(moves.log_sd))
    if not uniform(state.stream) < chance:
        return False
    _commit(state, moves, first, stop)
    return True


@kernel
def _commit(state: State, moves: CurveMoves, first: int, stop: int) -> None:
    """Take the proposed θ of some curves."""
    axes = moves.axes
    for curve in range(first, stop):
        moves.log_sd[curve] = moves.proposed[curve]
        sd = math.exp(moves.proposed[curve])
        for j in range(axes.spans[curve, 0], axes.spans[curve, 1]):
            state.prior.variance[j] = (sd * axes.relative[j]) ** 2


@kernel
def draw_given_coefficients(state: State, moves: CurveMoves) -> None:
    """Slice-sample each θ from its exact conditional, which does not rely on the quadratic."""
    axes = moves.axes
    for curve, origin in enumerate(moves.log_sd):
        squares = 0.0
        for j in range(axes.spans[curve, 0], axes.spans[curve, 1]):
            squares += (state.coefficients[j] / axes.relative[j]) ** 2
        density = _log_conditional(axes, curve, squares, origin)
        trial = slicing.first_trial(state.stream, origin, density, 1.0)
        while slicing.fails(trial, _log_conditional(axes, curve, squares, trial.point)):
            trial = slicing.next_trial(state.stream, trial)
        moves.proposed[curve] = trial.point
    _commit(state, moves, 0, len(moves.log_sd))


@kernel
def _log_conditional(axes: Axes, curve: int, squares: float, point: float) -> float:
    count = axes.spans[curve, 1] - axes.spans[curve, 0]
    prior = log_held_prior(point, axes.scales[curve], axes.holds[curve])
    return prior - count * point - 0.5 * squares * math.exp(-2.0 * point)


@kernel
def _resolve(moves: CurveMoves, hmc: Hamiltonian, temperature: float, curve: int) -> None:
    """Write u, d and s along each of a curve's axes, at ``hmc.proposal``."""
    axes, start = moves.axes, moves.axes.spans[curve, 0]
    size = axes.spans[curve, 1] - start
    own, gradient = hmc.position, hmc.force  # which no trajectory is using
    for a in range(size):
        j = start + a
        slope = hmc.centre_gradient[j] + linalg.dot(hmc.curvature[j], moves.shift, len(moves.shift))
        own[a], gradient[a] = hmc.proposal[j] / axes.relative[j], slope * axes.relative[j]
    for a in range(size):
        vector = axes.vectors[start + a]
        moves.along[a] = linalg.dot(vector, own, size)
        moves.precision[a] = axes.curvatures[start + a] / temperature
        slope = linalg.dot(vector, gradient, size) / temperature
        moves.score[a] = moves.precision[a] * moves.along[a] - slope


@kernel
def _log_marginal(moves: CurveMoves, curve: int, point: float) -> float:
    """Return the log density of log θ. It is measured from the present θ, to keep its digits."""
    axes, total, product = moves.axes, 0.0, 1.0
    old, new = math.exp(2.0 * moves.log_sd[curve]), math.exp(2.0 * point)
    for a in range(axes.spans[curve, 1] - axes.spans[curve, 0]):
        before, after = 1.0 + old * moves.precision[a], 1.0 + new * moves.precision[a]
        total += moves.score[a] ** 2 * (new - old) / (before * after)
        product *= after / before
        if not 1e-100 < product < 1e100:  # one logarithm serves many axes
            total, product = total - math.log(product), 1.0
    prior = log_held_prior(point, axes.scales[curve], axes.holds[curve])
    return prior + 0.5 * (total - math.log(product))


@kernel
def _follow(moves: CurveMoves, hmc: Hamiltonian, curve: int) -> float:
    """Move a curve's coefficients to suit its proposed θ, and return the quadratic's rise."""
    axes, start = moves.axes, moves.axes.spans[curve, 0]
    size, own, rise = axes.spans[curve, 1] - start, hmc.position, 0.0
    old, new = math.exp(2.0 * moves.log_sd[curve]), math.exp(2.0 * moves.proposed[curve])
    linalg.clear(own[:size])
    for a in range(size):
        precision, score, along = moves.precision[a], moves.score[a], moves.along[a]
        before, after = old / (1.0 + old * precision), new / (1.0 + new * precision)
        moved = after * score + math.sqrt(after / before) * (along - before * score)
        rise += (moved - along) * (0.5 * precision * (moved + along) - score)
        linalg.add_multiple(moved, axes.vectors[start + a], own, size)
    for j in range(start, start + size):
        hmc.proposal[j] = own[j - start] * axes.relative[j]
        moves.shift[j] = hmc.proposal[j] - hmc.centre[j]
    return rise
