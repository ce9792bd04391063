"""Hamiltonian Monte Carlo of the latent coefficients, under any `RowLoss`.

It alternates with a sampler that knows nothing of the inequalities, and that is made to hold the
constrained coefficients still by a prior of negligible variance. This move takes all the
coefficients that have columns, so that their correlations do not slow the chain.

The integrator is the plain leapfrog, which is exact where a curve is flat and the
likelihood ignores its latent coefficients. Its mass matrix is the prior's precision plus the loss's
mean curvature, which the warm-up learns from secants along the trajectories.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Scalars, kernel, named_scalars
from bqr_models.kernels.moves import adaptation
from bqr_models.kernels.numerics import linalg
from bqr_models.kernels.plumbing.exposed import Exposed
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.row_loss import RowLoss, loss_at
from bqr_models.kernels.plumbing.state import State
from bqr_models.kernels.random import normal, uniform
from bqr_models.kernels.shaped import pivots
from bqr_models.kernels.shaped.cone import Cone, pull_back, rectify
from bqr_models.kernels.shaped.effects import Effects
from bqr_models.kernels.shaped.offers import (
    Offers,
    Quadratic,
    begin_offers,
    new_offers,
    propose,
    take,
)
from bqr_models.kernels.structured.structure import Curve

_HELD_VARIANCE = 1e-20  # on the working scale, where the response's variance is about one
_RULE = adaptation.Rule(target=0.7, speed=2.0, least=0.01, most=0.8)
_FIRST_STEP, _MOST_STEPS = 0.2, 64
# A normal variable needs a quarter turn. Where a curve is flat, the posterior is wider than that.
_SHORTEST_TURN, _LONGEST_TURN = 0.4 * math.pi, 2.5 * math.pi
_CAREFUL, _CAREFUL_SHARE = 3.0, 0.15  # so many times shorter steps, for a seldom seen wall
_FIRST_WINDOW = 8
_NEW_SHARE = 0.8  # of the curvature, when a window revises it


@by_reference
class _Move(NamedTuple):
    cone: Cone
    held: np.ndarray  # whether each coefficient is constrained
    offers: Offers
    quadratic: Quadratic
    scalars: Scalars  # the step size, the sweeps of the warm-up, and what multiplies the loss
    stiffness: Floats  # S and p of the `Effects`, or empty if there are none
    pull: Floats
    factor: Floats  # of the mass matrix
    values: Floats  # Mu
    effective: Floats  # β
    gradient: Floats
    momentum: Floats  # whitened
    work: Floats
    first: Floats  # each row's location and derivative, where the trajectory began
    secants: Floats  # for each row over a window, Σ Δderivative·Δlocation and Σ Δlocation²
    totals: Floats  # of u and of the gradient, over a window


class LatentMove:
    """One chain's move, beside any index terms' `effects`."""

    def __init__(
        self,
        rng: np.random.Generator,
        chain: Exposed,
        effects: Effects | None,
        cone: Cone,
        curves: Sequence[Curve],
    ) -> None:
        state, (size, rows) = chain.state, chain.loss.columns.shape
        skipped = cone.matrix.shape[1] - size  # a mixture's coefficients lack the intercept
        cone = cone.within(slice(skipped, skipped + size))
        curves = [curve._replace(start=curve.start - skipped) for curve in curves]
        self.latent = cone.nearest(state.coefficients[None], np.eye(size))[0]
        offers = new_offers(rng, curves, cone, self.latent)
        self.log_sd, grouped = offers.log_sd, size if effects else 0
        self._move = _Move(
            cone,
            cone.involved,
            offers,
            Quadratic(self.latent.copy(), np.zeros(size), np.zeros((size, size))),
            named_scalars(step=_FIRST_STEP, sweeps=0, weight=1.0),
            np.zeros((grouped, grouped)),
            np.zeros(grouped),
            np.zeros((size, size)),
            np.zeros(len(cone.matrix)),
            np.zeros(size),
            np.zeros(size),
            np.zeros(size),
            np.zeros(size),
            np.zeros((2, rows)),
            np.zeros((2, rows)),
            np.zeros((2, size)),
        )
        prior = state.prior._replace(variance=state.prior.variance.copy())
        prior = prior._replace(mean=prior.mean.copy())
        self._outer, self._own = state, state._replace(prior=prior, coefficients=self.latent)
        self._loss, self._sigma, self._effects = chain.loss, chain.sigma, effects
        if effects:
            offset, shifted = np.zeros((2, rows))
            self._loss = chain.loss._replace(
                columns=effects.columns, offset=offset, shifted=shifted
            )
        self._by_row, self._broken = np.empty(0), [np.zeros(len(cone.matrix), bool)]
        _hold(state, self._own, self._move)

    def __call__(self, tuning: bool) -> None:
        """Move the latent coefficients and their sds, and hold the chain's own at the result."""
        move, coefficients = self._move, self._outer.coefficients
        if len(self._sigma):
            move.scalars.weight = 1 / self._sigma[0]
        if not len(self._by_row):
            self._guess_curvature()
        if self._effects:
            self._effects.shear(coefficients, self._loss.offset, move.stiffness, move.pull)
        _run(self._outer, self._own, self._loss, move, tuning)
        if self._effects:
            self._effects.restore(coefficients)
        if tuning:
            if pivots.watch(move.offers.pivots, self._own, len(self._broken) - 1):
                pivots.aim(move.offers.pivots, self._own, self._whole)
            self._broken.append(move.values < 0)
            if length := adaptation.closed_window(len(self._broken) - 1, _FIRST_WINDOW):
                self._close_window(length)

    def _guess_curvature(self) -> None:
        """Begin with the mean squared score, which is the information of a true likelihood."""
        loss = self._loss
        loss_at(loss, self._outer.coefficients @ loss.columns, loss.parameters)
        information = np.mean((self._move.scalars.weight * loss.derivative) ** 2)
        self._by_row = np.full(len(loss.location), information)
        self._set_curvature(np.array(self._broken, float))

    def _close_window(self, length: int) -> None:
        move = self._move
        secants = np.maximum(move.secants[0] / (move.secants[1] + 1e-300), 0)
        if 0 < secants.sum() < np.inf:
            self._by_row += _NEW_SHARE * (secants - self._by_row)
        # One more draw, with nothing flat, keeps the mass up where a wall has not yet been met.
        self._set_curvature(np.array([self._broken[0], *self._broken[-length:]], float))
        move.quadratic.centre[:], move.quadratic.gradient[:] = move.totals / length
        move.secants[:] = move.totals[:] = 0.0

    def _set_curvature(self, broken: Floats) -> None:
        """Average J'HJ, for the curvature H in β and its Jacobian J in u, over some draws.

        A draw's J depends only on which inequalities its u has `broken`.
        """
        (matrix, generators, _), columns = self._move.cone, self._loss.columns
        of_effects = self._effects.follow(self._by_row.mean()) if self._effects else 0.0
        whole = self._whole = columns * self._by_row @ columns.T + of_effects
        cross = whole @ generators.T * broken.mean(axis=0) @ matrix
        both = generators @ whole @ generators.T * (broken.T @ broken / len(broken))
        self._move.quadratic.curvature[:] = whole - cross - cross.T + matrix.T @ both @ matrix


@kernel
def _run(outer: State, own: State, loss: RowLoss, move: _Move, tuning: bool) -> None:
    for j in range(len(move.held)):
        if not move.held[j]:
            own.coefficients[j], own.prior.variance[j] = (
                outer.coefficients[j],
                outer.prior.variance[j],
            )
    offers, value = move.offers, _evaluate(loss, move, own.coefficients)
    for turn in range(begin_offers(own, offers)):
        log_odds = propose(own, offers, turn, move.quadratic)
        if log_odds == -math.inf:
            continue
        proposed = _evaluate(loss, move, offers.proposal)
        if take(own, offers, turn, log_odds + value - proposed):
            value = proposed
    _trajectory(own, loss, move, tuning)
    _hold(outer, own, move)


@kernel
def _hold(outer: State, own: State, move: _Move) -> None:
    rectify(move.cone, own.coefficients, move.values, outer.coefficients)
    for j in range(len(move.held)):
        if move.held[j]:
            outer.prior.mean[j], outer.prior.variance[j] = outer.coefficients[j], _HELD_VARIANCE


@kernel
def _evaluate(loss: RowLoss, move: _Move, latent: Floats) -> float:
    rectify(move.cone, latent, move.values, move.effective)
    linalg.fitted_values(loss.columns, move.effective, loss.location)
    value = move.scalars.weight * loss_at(loss, loss.location, loss.parameters)
    for j, pull in enumerate(move.pull):
        half = 0.5 * linalg.short_dot(move.stiffness[j], move.effective, len(move.pull))
        value += move.effective[j] * (half - pull)
    return value


@kernel
def _potential(own: State, loss: RowLoss, move: _Move, latent: Floats) -> float:
    """Return minus the log posterior. Write the loss's gradient, and the whitened whole one."""
    value, prior = _evaluate(loss, move, latent), own.prior
    linalg.clear(move.gradient)
    linalg.rescale(move.scalars.weight, loss.derivative)
    linalg.add_projections(loss.columns, 0, loss.derivative, move.gradient)
    for j, pull in enumerate(move.pull):
        move.gradient[j] += (
            linalg.short_dot(move.stiffness[j], move.effective, len(move.pull)) - pull
        )
    pull_back(move.cone, move.values, move.gradient)
    for j in range(len(latent)):
        move.work[j] = 0.0
        if prior.variance[j] > 0.0:
            pull = (latent[j] - prior.mean[j]) / prior.variance[j]
            value += 0.5 * pull * (latent[j] - prior.mean[j])
            move.work[j] = move.gradient[j] + pull
    linalg.solve_lower(move.factor, move.work)
    return value


@kernel
def _trajectory(own: State, loss: RowLoss, move: _Move, tuning: bool) -> None:
    stream, point, momentum, size = own.stream, move.offers.proposal, move.momentum, len(move.held)
    variance = own.prior.variance
    for i in range(size):  # an excluded slope has no momentum, and stays at zero
        for j in range(i + 1):
            is_free = variance[i] > 0.0 and variance[j] > 0.0
            move.factor[i, j] = move.quadratic.curvature[i, j] if is_free else 0.0
        move.factor[i, i] += 1.0 / variance[i] if variance[i] > 0.0 else 1.0
        momentum[i] = normal(stream) if variance[i] > 0.0 else 0.0
    linalg.cholesky(move.factor, size)
    linalg.copy(own.coefficients, point)
    potential = _potential(own, loss, move, point)
    energy = potential + 0.5 * linalg.dot(momentum, momentum, size)
    if tuning:
        linalg.add_multiple(1.0, point, move.totals[0], size)
        linalg.add_multiple(1.0, move.gradient, move.totals[1], size)
        linalg.copy(loss.location, move.first[0])
        linalg.copy(loss.derivative, move.first[1])
    careful = uniform(stream) < _CAREFUL_SHARE
    step = move.scalars.step / _CAREFUL if careful else move.scalars.step
    turn = _SHORTEST_TURN + (_LONGEST_TURN - _SHORTEST_TURN) * uniform(stream)
    for _ in range(min(1 + int(turn / step), _MOST_STEPS)):
        linalg.add_multiple(-0.5 * step, move.work, momentum, size)
        linalg.copy(momentum, move.work)
        linalg.solve_upper(move.factor, move.work)
        linalg.add_multiple(step, move.work, point, size)
        potential = _potential(own, loss, move, point)
        linalg.add_multiple(-0.5 * step, move.work, momentum, size)
    gain = energy - potential - 0.5 * linalg.dot(momentum, momentum, size)
    chance = math.exp(min(gain, 0.0)) if math.isfinite(gain) else 0.0
    moved = uniform(stream) < chance
    if moved:
        linalg.copy(point, own.coefficients)
    if tuning:
        move.scalars.sweeps += 1
        rate = 0.0 if careful else adaptation.gain(_RULE, move.scalars.sweeps)
        move.scalars.step = adaptation.adapted_step(_RULE, move.scalars.step, rate, chance)
        for i in range(len(loss.location) if moved else 0):
            change = loss.location[i] - move.first[0, i]
            move.secants[0, i] += change * (loss.derivative[i] - move.first[1, i])
            move.secants[1, i] += change * change
