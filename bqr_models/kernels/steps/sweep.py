"""The screened sweep for steps: σ from its conditional, then split Hamiltonian Monte Carlo.

The averaged loss is smooth, so with enough rows its quadratic approximation is nearly exact. A
trajectory is then the Gaussian's own rotation, which needs the loss once, at its end, and never the
gradient. A chain tries that first, and turns to the gradient if too few such moves are accepted.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Scalars, kernel, named_scalars
from bqr_models.kernels.moves import hamiltonian, swap_likelihoods, variance_swap
from bqr_models.kernels.numerics import linalg
from bqr_models.kernels.plumbing.chain import Chain, NearChain, Sampler
from bqr_models.kernels.plumbing.layout import SCALAR, Layout
from bqr_models.kernels.plumbing.prior import NewPrior
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.rows import Rows
from bqr_models.kernels.plumbing.state import State, draw_sigma, end_sweep, new_state
from bqr_models.kernels.steps.approximation import approximate
from bqr_models.kernels.steps.loss import Steps
from bqr_models.kernels.steps.screen import (
    Scratch,
    StepScreen,
    build_screen,
    new_scratch,
    screened_loss,
)

_TRIAL = 100  # sweeps of the warm-up in which trajectories may go without the gradient
_LEAST_ACCEPTANCE = 0.88
_ALLOWANCE = 3.0  # acceptances short of that rate, at which the trial ends as a failure
#: One trajectory in so many has the gradient, so no chain relies on the Gaussian's tails.
_PERIOD = 48


@by_reference
class _Sweep(NamedTuple):
    hmc: hamiltonian.Hamiltonian
    swap: variance_swap.VarianceSwap
    held: Scalars  # the loss at the coefficients, and the state of the trial
    gradient: Floats
    scratch: Scratch
    log_sigma: Floats  # a view of the draw
    sigma_weight: float


def stepped_sampler(rows: Rows, steps: Steps, level: float, new_prior: NewPrior) -> Sampler:
    """Prepare chains, which share one screen."""
    near = approximate(rows, steps, level, new_prior())
    screen, size = build_screen(rows, steps, level, near), len(near.centre)
    layout = Layout(
        coefficients=size,
        log_sigma=SCALAR,
        hyperparameters=new_prior().recorded,
        **hamiltonian.STATISTICS,
    )

    def start(rng: np.random.Generator) -> Chain:
        state = new_state(rng, layout, new_prior(), coefficients=near.dispersed(rng))
        statistics = layout.scalars(state.draw, hamiltonian.STATISTICS)
        sweep = _Sweep(
            hamiltonian.new_hamiltonian(near.centre, near.gradient, near.curvature, statistics),
            variance_swap.new_swap(state.prior, 0),
            named_scalars(loss=np.nan, has_gradient=False, steers=False, sweeps=0, shortfall=0.0),
            np.empty(size),
            new_scratch(screen),
            state.draw[layout.span("log_sigma")],
            steps.sigma_weight(rows.weights),
        )
        run = functools.partial(_run, state, screen, sweep)
        return NearChain(run, layout.span("coefficients"), layout.span("diverging"))

    return Sampler(layout, start)


@kernel
def _run(state: State, screen: StepScreen, sweep: _Sweep, out: Floats, tuning: bool) -> None:
    hmc, swap, held, no_gradient = sweep.hmc, sweep.swap, sweep.held, sweep.gradient[:0]
    if not held.sweeps:
        held.loss = screened_loss(screen, state.coefficients, no_gradient, sweep.scratch)
    for draw in range(len(out)):
        sigma = draw_sigma(state, sweep.sigma_weight, held.loss)
        sweep.log_sigma[0] = math.log(sigma)
        for j in swap_likelihoods.begin_swaps(state, swap, hmc, sigma, sigma):
            if variance_swap.consider(state.stream, swap, j, state.coefficients, hmc.proposal):
                proposed = screened_loss(screen, hmc.proposal, no_gradient, sweep.scratch)
                if swap_likelihoods.confirm(state, swap, hmc, j, proposed - held.loss):
                    held.loss, held.has_gradient = proposed, False
        if held.steers or held.sweeps % _PERIOD == 0:
            _steer(state, screen, sweep, sigma, tuning)
        else:
            _rotate(state, screen, sweep, sigma)
            if tuning and held.sweeps < _TRIAL:
                held.shortfall += _LEAST_ACCEPTANCE - hmc.statistics.acceptance_rate
                held.steers = held.shortfall > _ALLOWANCE
        held.sweeps += 1
        end_sweep(state, sigma, out[draw])


@kernel
def _steer(state: State, screen: StepScreen, sweep: _Sweep, sigma: float, tuning: bool) -> None:
    """Run a trajectory under the loss's own gradient."""
    hmc, held, proposed = sweep.hmc, sweep.held, sweep.held.loss
    if not held.has_gradient:
        screened_loss(screen, state.coefficients, sweep.gradient, sweep.scratch)
    held.has_gradient = True
    for _ in range(hamiltonian.begin_trajectory(state, hmc, sigma, held.loss, sweep.gradient)):
        hamiltonian.drift(hmc)
        proposed = screened_loss(screen, hmc.proposal, hmc.proposal_gradient, sweep.scratch)
        hamiltonian.kick(hmc, proposed)
    if hamiltonian.accept(state.stream, hmc, tuning):
        held.loss = proposed
        linalg.copy(hmc.proposal, state.coefficients)
        linalg.copy(hmc.proposal_gradient, sweep.gradient)


@kernel
def _rotate(state: State, screen: StepScreen, sweep: _Sweep, sigma: float) -> None:
    """Run a trajectory under the quadratic's gradient, which one step integrates exactly."""
    hmc, held = sweep.hmc, sweep.held
    _quadratic_gradient(hmc, state.coefficients, sweep.gradient)
    held.has_gradient = False
    steps = hamiltonian.begin_trajectory(state, hmc, sigma, held.loss, sweep.gradient)
    hmc.scalars.angle, hmc.statistics.n_steps = steps * hmc.scalars.angle, 1
    hamiltonian.drift(hmc)
    proposed = screened_loss(screen, hmc.proposal, sweep.gradient[:0], sweep.scratch)
    _quadratic_gradient(hmc, hmc.proposal, hmc.proposal_gradient)
    hamiltonian.kick(hmc, proposed)
    if hamiltonian.accept(state.stream, hmc, False):
        held.loss = proposed
        linalg.copy(hmc.proposal, state.coefficients)


@kernel
def _quadratic_gradient(hmc: hamiltonian.Hamiltonian, point: Floats, out: Floats) -> None:
    linalg.copy(hmc.centre_gradient, out)
    for j in range(len(point)):
        linalg.add_multiple(point[j] - hmc.centre[j], hmc.curvature[j], out, len(point))
