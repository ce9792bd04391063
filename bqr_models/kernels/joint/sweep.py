"""The joint model's sweep: group effects, then one trajectory of all else, then the variances.

The trajectory is split Hamiltonian Monte Carlo. Its Gaussian has the prior's current variances and
the information of the rows, which the warm-up measures again as the chain settles.
"""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Scalars, kernel
from bqr_models.kernels.joint import (
    curvature,
    effects,
    parabolas,
    passes,
    shaping,
    spline,
    variances,
)
from bqr_models.kernels.joint import loss as joint
from bqr_models.kernels.joint.loss import JointLoss
from bqr_models.kernels.joint.mixed import MixedModel
from bqr_models.kernels.joint.variances import Variances
from bqr_models.kernels.moves import adaptation, hamiltonian
from bqr_models.kernels.moves.adaptation import FIRST_JOINT_WINDOW
from bqr_models.kernels.numerics import linalg
from bqr_models.kernels.plumbing.exposed import Exposed, for_own_state
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.state import State, end_sweep
from bqr_models.kernels.random import normal, uniform
from bqr_models.kernels.structured.metropolis import Walk, move_curve, shift_terms

#: What stands for σ, on the working scale, in a prior on the slopes that is stated in its units.
NOMINAL_SIGMA = 0.25
# Now and then a row with almost no spread makes the posterior stiff. A careful trajectory, with
# steps so many times shorter, gets out.
_CAREFUL, _CAREFUL_SHARE = 3.0, 0.15
# A window measures the information at up to so many draws, and at fewer if the rows are many.
_MOST_LOOKS, _ROWS_LOOKED_AT = 32, 20_000
#: With so many rows for each parameter the posterior is close to its Gaussian. The information is
#: then measured only at the centre of each window that has at least so many sweeps.
MANY_ROWS, _LONG_WINDOW = 100, 64
#: A chain whose steps are this long by the end of the first such window has little more to learn.
_SETTLED_STEP = 0.6
#: The chain's thinning is judged on the coefficients at the median and at these two logits.
_WATCHED = np.array([spline.integrals(z, np.ones(2)) for z in (-2.2, 2.2)])
#: The weights of the σₖ in the errors' typical scale, which is their mean between those logits.
_TYPICAL = (_WATCHED[1] - _WATCHED[0]) / np.sum(_WATCHED[1] - _WATCHED[0])


@by_reference
class Sweep(NamedTuple):
    """One chain's moves of the parameters, with what the warm-up learns of them."""

    median: State  # whose coefficients are β alone
    hmc: hamiltonian.Hamiltonian
    variances: Variances
    rule: adaptation.Rule
    step: Scalars  # with the loss at the next, and whether another sampler shares the rows
    known: Floats  # the point at which the loss and its gradient were last found
    gradient: Floats
    projection: Floats  # the least-squares fit of the columns to the group effects
    anchor: Floats  # the centre of β plus that fit, which varies less than β does
    totals: Floats  # of the parameters and of the gradient, over a window of the warm-up
    outer: Floats  # a view of the draw


class JointRun:
    """Makes sweeps. In the warm-up it stops now and then to measure the information."""

    def __init__(
        self,
        state: State,
        loss: JointLoss,
        sweep: Sweep,
        walk: Walk | None,
        moves: MixedModel | None,
    ) -> None:
        self.parts, self._walk, self._moves = (state, loss, sweep), walk, moves
        count, self._tuned = len(loss.rows.location), 0
        self._is_tall = count >= MANY_ROWS * len(state.coefficients)
        # Group effects change the residuals from look to look, so fewer looks see as much.
        looked_at = _ROWS_LOOKED_AT / 4 if moves else _ROWS_LOOKED_AT
        self._looks = 2 ** int(np.log2(np.clip(looked_at / count, 1, _MOST_LOOKS)))
        self._information, self._is_settled = np.zeros_like(sweep.hmc.curvature), False
        if walk and moves:
            parabolas.write_sums(moves.parabolas, walk.terms, loss.rows.columns)

    def is_settled(self) -> bool:
        """Whether the rest of the warm-up can be left out."""
        return self._is_settled

    def expose(self) -> Exposed:
        """Let another sampler change the rows, and from now on keep their scales up to date."""
        state, loss, sweep = self.parts
        sweep.step.shared = True
        joint.set_scales(loss, state.coefficients)
        response = loss.rows.table[passes.RESPONSE, : len(loss.rows.location)]
        return Exposed(sweep.median, for_own_state(self), loss.rows, (response,))

    def __call__(self, out: Floats, tuning: bool) -> None:
        if not tuning:
            self._sweep(out, tuning)
            return
        while len(out):
            window = adaptation.window_length(self._tuned + 1, FIRST_JOINT_WINDOW)
            every = max(window // self._looks, 1)
            count = min(len(out), every - self._tuned % every)
            self._sweep(out[:count], tuning)
            out, self._tuned = out[count:], self._tuned + count
            if self._tuned % every == 0:
                self._look(window)

    def _sweep(self, out: Floats, tuning: bool) -> None:
        if self._walk:
            _run_with_terms(*self.parts, self._walk, self._moves, out, tuning)
        else:
            _run(*self.parts, out, tuning)

    def _look(self, window: int) -> None:
        """Measure the information, and revise the Gaussian if a `window` of sweeps has closed."""
        state, loss, sweep = self.parts
        hmc, at_centre = sweep.hmc, self._is_tall and not (self._moves or loss.shear.weights.any())
        if not at_centre:
            # Under inequalities a high leverage marks a wall, which the steps must allow for.
            found = curvature.information(loss, state.coefficients, None if loss.shaping else hmc)
            self._information += found / min(self._looks, window)
        if not adaptation.closed_window(self._tuned, FIRST_JOINT_WINDOW):
            return
        centre, gradient = sweep.totals / window
        information = hmc.curvature if at_centre else self._information
        if np.isfinite(information).all():
            had_shear = loss.shear.weights.any()
            change = None if loss.shaping else curvature.recentre_shear(loss, centre)
            if had_shear and change is not None:
                gradient, information = gradient @ change, change.T @ information @ change
            if at_centre and window >= _LONG_WINDOW:
                information = curvature.information(loss, centre)
            hmc.centre[:], hmc.centre_gradient[:] = centre, gradient
            sweep.anchor[:], hmc.curvature[:] = centre[: len(sweep.anchor)], information
            sweep.known[0] = np.nan
        sweep.totals[:] = self._information[:] = 0.0
        if sweep.step.shared:  # whose other sampler reads the loss at the chain's own point
            joint.set_scales(loss, state.coefficients)
        if window == _LONG_WINDOW and self._is_tall and not self._walk:
            self._is_settled = sweep.step.size > _SETTLED_STEP
        if self._walk and self._moves:
            weights = loss.rows.table[passes.WEIGHT, : len(loss.rows.location)]
            parabolas.refit(self._moves.parabolas, weights, window)
            parabolas.write_sums(self._moves.parabolas, self._walk.terms, loss.rows.columns)


@kernel
def _run_with_terms(
    state: State,
    loss: JointLoss,
    sweep: Sweep,
    walk: Walk,
    moves: MixedModel | None,
    out: Floats,
    tuning: bool,
) -> None:
    for draw in range(len(out)):
        joint.set_scales(loss, state.coefficients)
        shaping.show_median(loss.shaping, sweep.median.coefficients)
        shift_terms(sweep.median, walk, sweep.median)
        sigma = linalg.dot(_TYPICAL, loss.scales, spline.COUNT)
        effects.move_effects(sweep.median, moves, walk, loss.rows, sigma, tuning)
        for curve in range(len(walk.terms.curve_scales)):
            move_curve(sweep.median, curve, walk, loss.rows)
        shaping.show_latent(loss.shaping, sweep.median.coefficients)
        for j, anchor in enumerate(sweep.anchor):
            fitted = linalg.dot(sweep.projection[j], loss.rows.offset, len(loss.rows.offset))
            sweep.hmc.centre[j] = anchor - fitted
            if tuning:
                sweep.totals[0, j] += fitted
        sweep.known[0] = np.nan
        _run(state, loss, sweep, out[draw : draw + 1], tuning)


@kernel
def _run(state: State, loss: JointLoss, sweep: Sweep, out: Floats, tuning: bool) -> None:
    hmc, own, point = sweep.hmc, sweep.variances, state.coefficients
    has_edge = linalg.dot(loss.shear.weights, loss.shear.weights, spline.COUNT) > 0.0
    for draw in range(len(out)):
        if has_edge:
            joint.switch_coordinates(loss, point, True)
        if has_edge or sweep.step.shared or not joint.is_same(point, sweep.known):
            sweep.step.loss = joint.evaluate(loss, point, sweep.gradient)
            linalg.copy(point, sweep.known)
        value = proposed = sweep.step.loss
        if tuning:
            linalg.add_multiple(1.0, point, sweep.totals[0], len(point))
            linalg.add_multiple(1.0, sweep.gradient, sweep.totals[1], len(point))
        usual, careful = sweep.step.size, uniform(state.stream) < _CAREFUL_SHARE
        hmc.scalars.step_size = usual / _CAREFUL if careful else usual
        for _ in range(hamiltonian.begin_trajectory(state, hmc, 1.0, value, sweep.gradient)):
            hamiltonian.drift(hmc)
            proposed = joint.evaluate(loss, hmc.proposal, hmc.proposal_gradient)
            hamiltonian.kick(hmc, proposed)
        if hamiltonian.accept(state.stream, hmc, False):
            value = sweep.step.loss = proposed
            linalg.copy(hmc.proposal, point)
            linalg.copy(hmc.proposal, sweep.known)
            linalg.copy(hmc.proposal_gradient, sweep.gradient)
        if tuning:
            sweep.step.sweeps += 1.0
            if not careful:
                _adapt_step(sweep.rule, sweep.step, hmc.statistics.acceptance_rate)
        gain = adaptation.gain(adaptation.LOG_SD_WALK, sweep.step.sweeps) if tuning else 0.0
        value = variances.offer_sds(state, own, hmc, loss, value, gain)
        if has_edge:
            joint.switch_coordinates(loss, point, False)
            if state.prior.propose:
                value = joint.evaluate(loss, point, sweep.gradient[:0])
        unit = NOMINAL_SIGMA if state.prior.follows_sigma else 1.0
        variances.offer_slopes(state, own, hmc, loss, value, unit)
        variances.draw_given_parameters(state, own)
        joint.set_planes(loss, point)
        if sweep.step.shared:
            joint.set_scales(loss, point)
        _write_outer(loss, sweep.outer)
        end_sweep(sweep.median, NOMINAL_SIGMA, out[draw])
        for j, family in enumerate(own.families.family):
            if family >= 0 and not state.prior.variance[j]:  # the model declares it all the same
                out[draw, j] = math.sqrt(variances.open_variance(own, j)) * normal(state.stream)


@kernel
def _adapt_step(rule: adaptation.Rule, step: Scalars, acceptance: float) -> None:
    gain = adaptation.gain(rule, step.sweeps)
    step.size = adaptation.adapted_step(rule, step.size, gain, acceptance)


@kernel
def _write_outer(loss: JointLoss, outer: Floats) -> None:
    for side, out in enumerate(outer):
        linalg.copy(loss.planes[passes.MEDIAN], out)
        for k in range(spline.COUNT):
            linalg.add_multiple(_WATCHED[side, k], loss.planes[k], out, len(out))
