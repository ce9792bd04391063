"""The screened sweep: σ from its conditional, then split Hamiltonian Monte Carlo on the screen.

The move is that of Shahbaba, Lan, Johnson and Neal (2014). The check loss at another level differs
from the screen's by a term linear in β, so one screen also serves a level that is unknown.

With smooths the screen is `coarse` and the trajectory `partly_dense`, and the moves of their θ in
`structured.quadratic` follow it.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from bqr_models.kernels.ald import independent
from bqr_models.kernels.ald.level import Level, current, intercept_shift, log_posterior
from bqr_models.kernels.compiling import Floats, Scalars, kernel, named_scalars
from bqr_models.kernels.moves import (
    hamiltonian,
    partly_dense,
    slicing,
    swap_likelihoods,
    variance_swap,
)
from bqr_models.kernels.numerics import approximation, elementary, linalg
from bqr_models.kernels.numerics.coarse import Split, coarse_loss, coarsened
from bqr_models.kernels.numerics.screen import GrowingScreen, Screen, Workspace, screened_loss
from bqr_models.kernels.plumbing.chain import Chain, Sampler
from bqr_models.kernels.plumbing.layout import Layout
from bqr_models.kernels.plumbing.prior import NewPrior
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.rows import Rows, Source, no_rows
from bqr_models.kernels.plumbing.state import State, draw_sigma, end_sweep, new_state
from bqr_models.kernels.structured import quadratic, typical
from bqr_models.kernels.structured.structure import Curve, Structure

_RAMP = 2.2  # in steps: the width over which a kink is smoothed
_MANY = 50  # coefficients, from which a fixed prior's warm-up is worth cutting short
_FIRST_SPREAD = 0.5  # the sd of the chains' first log θ


@by_reference
class _Loss(NamedTuple):
    """What it takes to evaluate the check loss at any level."""

    screen: Screen
    split: Any  # a coarse screen's `Split`, or None, for which Numba compiles only the usual scan
    workspace: Workspace
    rows: Rows
    centre_gradient: Floats  # of the quadratic approximation, at the screen's level
    column_totals: Floats
    response_total: float
    total_weight: float


@by_reference
class _Sweep(NamedTuple):
    hmc: hamiltonian.Hamiltonian
    swap: variance_swap.VarianceSwap
    independent: independent.Independent
    loss: Scalars  # at the coefficients, and whether it and the gradient are up to date
    gradient: Floats
    sigma: Floats  # a view of the draw
    logit_level: Floats  # likewise, and empty at a fixed level


def screened_sampler(
    source: Source, level: Level, new_prior: NewPrior, curves: tuple[Curve, ...] = ()
) -> Sampler:
    """Prepare chains of screened sweeps, which share one screen."""
    first = typical.first_prior(new_prior(), curves)
    near = approximation.approximate(source, level.value, first, typical.learner(curves))
    size, axes, split = len(near.centre), None, None
    if curves:
        axes, split = quadratic.find_axes(curves, near.curvature), typical.split_of(near, curves)
        metric = typical.for_screen(near, curves, split)
        shared = GrowingScreen(source, level.value, metric, functools.partial(coarsened, split))
    else:
        shared = GrowingScreen(source, level.value, near)
    rows = source if isinstance(source, Rows) else no_rows(size)
    totals = rows.columns @ rows.weights, float(rows.weights @ rows.response), source.total_weight
    structure, blocks = Structure(curves=curves), {**level.blocks(), **hamiltonian.STATISTICS}
    layout = Layout(
        coefficients=size, **blocks, hyperparameters=first.recorded, **structure.blocks()
    )
    watched = np.setdiff1d(
        structure.watched(layout, "coefficients", "logit_level"), typical.shrunk(near, curves)
    )

    def start(rng: np.random.Generator) -> Chain:
        state = new_state(rng, layout, new_prior(), **level.first_values(rng, near.dispersed(rng)))
        statistics = layout.scalars(state.draw, hamiltonian.STATISTICS)
        hmc = hamiltonian.new_hamiltonian(near.centre, near.gradient, near.curvature, statistics)
        if split:
            hmc = hmc._replace(factor=np.zeros_like(split.curvature))
        views = state.draw[layout.span("sigma")], state.draw[layout.span("logit_level")]
        loss, workspace = (
            named_scalars(value=0.0, evaluated=False, steering=False),
            Workspace.of_size(size),
        )
        batched = independent.new_independent(
            near, shared.screen, not (level.unknown or state.prior.propose or curves)
        )
        sweep = _Sweep(
            hmc, variance_swap.new_swap(state.prior, 0), batched, loss, np.empty(size), *views
        )
        moves = None
        if axes:
            log_sd = state.draw[layout.span("log_smooth_sd")]
            spreads = [each.hold or _FIRST_SPREAD for each in curves]
            log_sd[:] = rng.normal(np.log(typical.sds_in(near.prior_variance, curves)), spreads)
            moves = quadratic.new_curve_moves(state, curves, axes, log_sd)

        def run(out: Floats, tuning: bool) -> None:
            def sweeps(screen: Screen) -> None:
                loss = _Loss(screen, split, workspace, rows, near.gradient, *totals)
                if moves:
                    _run_with_curves(state, loss, level, sweep, moves, out, tuning)
                else:
                    _run(state, loss, level, sweep, out, tuning)

            if rows is source:
                sweeps(shared.screen)
            else:
                shared.run(sweeps, (state, sweep, moves), workspace)

        def settled() -> bool:
            return bool(batched.counts.on) or (size >= _MANY and not len(state.prior.state))

        return Chain(run, watched, layout.span("diverging"), settled)

    return Sampler(layout, start)


@kernel
def _evaluate(
    loss: _Loss,
    split: Split | None,
    sweep: _Sweep,
    level: float,
    coefficients: Floats,
    gradient: Floats,
    exact: bool,
) -> float:
    ramp = _RAMP * sweep.hmc.scalars.step_size
    given = loss.screen, loss.rows, coefficients, gradient, loss.workspace, ramp, exact
    if split is None:  # noqa: SIM108 (Numba prunes only a statement)
        value = screened_loss(*given)
    else:
        value = coarse_loss(split, *given)
    gap, size = level - loss.screen.level, len(coefficients)
    if gap != 0.0:
        value += gap * (loss.response_total - linalg.dot(loss.column_totals, coefficients, size))
        linalg.add_multiple(-gap, loss.column_totals, gradient, size)
    return value


@kernel
def _run(state: State, loss: _Loss, level: Level, sweep: _Sweep, out: Floats, tuning: bool) -> None:
    hmc, swap, held, gradient = sweep.hmc, sweep.swap, sweep.loss, sweep.gradient
    if not held.evaluated:  # here, where leaving the screen can fetch more rows
        tau = current(level, sweep.logit_level)
        held.value, held.evaluated = (
            _evaluate(loss, loss.split, sweep, tau, state.coefficients, gradient, True),
            True,
        )
    for draw in range(len(out)):
        if level.unknown:
            _move_level(state, loss, level, sweep)
        tau, proposed = current(level, sweep.logit_level), held.value
        sigma = sweep.sigma[0] = draw_sigma(state, loss.total_weight, held.value)
        if independent.is_due(sweep.independent, tuning):
            chance = independent.step(state, sweep.independent, loss.screen, sigma, held)
            hmc.statistics.acceptance_rate, hmc.statistics.n_steps, hmc.statistics.diverging = (
                chance,
                0,
                False,
            )
            end_sweep(state, sigma, out[draw])
            continue
        if not held.steering:
            _evaluate(loss, loss.split, sweep, tau, state.coefficients, gradient, False)
        held.steering = not tuning  # which changes the ramp
        for j in swap_likelihoods.begin_swaps(state, swap, hmc, sigma, sigma):
            if variance_swap.consider(state.stream, swap, j, state.coefficients, hmc.proposal):
                proposed = _evaluate(
                    loss, loss.split, sweep, tau, hmc.proposal, hmc.proposal_gradient, True
                )
                if swap_likelihoods.confirm(state, swap, hmc, j, proposed - held.value):
                    held.value = proposed
                    linalg.copy(hmc.proposal_gradient, gradient)
        steps = hamiltonian.begin_trajectory(state, hmc, sigma, held.value, gradient)
        for step in range(steps):  # only the last needs the loss itself
            hamiltonian.drift(hmc)
            proposed = _evaluate(
                loss,
                loss.split,
                sweep,
                tau,
                hmc.proposal,
                hmc.proposal_gradient,
                step == steps - 1,
            )
            hamiltonian.kick(hmc, proposed)
        if hamiltonian.accept(state.stream, hmc, tuning):
            held.value = proposed
            linalg.copy(hmc.proposal, state.coefficients)
            linalg.copy(hmc.proposal_gradient, gradient)
        end_sweep(state, sigma, out[draw])


@kernel
def _run_with_curves(
    state: State,
    loss: _Loss,
    level: Level,
    sweep: _Sweep,
    moves: quadratic.CurveMoves,
    out: Floats,
    tuning: bool,
) -> None:
    hmc, swap, held, gradient, split = sweep.hmc, sweep.swap, sweep.loss, sweep.gradient, loss.split
    for draw in range(len(out)):
        tau = current(level, sweep.logit_level)
        if not held.steering:  # the warm-up changes the ramp
            held.value = _evaluate(loss, split, sweep, tau, state.coefficients, gradient, True)
        held.steering = not tuning
        if level.unknown:
            _move_level(state, loss, level, sweep)
        tau, proposed = current(level, sweep.logit_level), held.value
        sigma = sweep.sigma[0] = draw_sigma(state, loss.total_weight, held.value)
        for j in swap_likelihoods.begin_swaps(state, swap, hmc, sigma, sigma):
            if variance_swap.consider(state.stream, swap, j, state.coefficients, hmc.proposal):
                proposed = _evaluate(
                    loss, split, sweep, tau, hmc.proposal, hmc.proposal_gradient, True
                )
                if swap_likelihoods.confirm(state, swap, hmc, j, proposed - held.value):
                    _move_to_proposal(state, sweep, proposed)
        steps = partly_dense.begin_trajectory(state, hmc, split, sigma, held.value, gradient)
        for step in range(steps):
            partly_dense.drift(hmc, split)
            is_last = step == steps - 1
            proposed = _evaluate(
                loss, split, sweep, tau, hmc.proposal, hmc.proposal_gradient, is_last
            )
            partly_dense.kick(hmc, split, state.prior, proposed)
        if hamiltonian.accept(state.stream, hmc, tuning):
            _move_to_proposal(state, sweep, proposed)

        bunches, count = quadratic.bunch_count(state, moves), len(moves.log_sd)
        for bunch in range(bunches):
            first, stop = bunch * count // bunches, (bunch + 1) * count // bunches
            foreseen = quadratic.propose(state, moves, hmc, sigma, first, stop)
            proposed = _evaluate(loss, split, sweep, tau, hmc.proposal, hmc.proposal_gradient, True)
            missed = (proposed - held.value) / sigma - foreseen
            if quadratic.confirm(state, moves, first, stop, missed, tuning):
                _move_to_proposal(state, sweep, proposed)
        quadratic.draw_given_coefficients(state, moves)
        end_sweep(state, sigma, out[draw])


@kernel
def _move_to_proposal(state: State, sweep: _Sweep, loss: float) -> None:
    sweep.loss.value = loss
    linalg.copy(sweep.hmc.proposal, state.coefficients)
    linalg.copy(sweep.hmc.proposal_gradient, sweep.gradient)


@kernel
def _move_level(state: State, loss: _Loss, level: Level, sweep: _Sweep) -> None:
    origin, given = sweep.logit_level[0], (state, level, loss.total_weight)
    held, proposal, gradient = sweep.loss, sweep.hmc.proposal, sweep.hmc.centre_gradient
    log_density = log_posterior(*given, origin, 0.0, held.value)
    trial = slicing.first_trial(state.stream, origin, log_density, level.width)
    linalg.copy(state.coefficients, proposal)
    while True:
        shift = intercept_shift(level, origin, trial.point)
        proposal[0] = state.coefficients[0] + shift
        held.value = _evaluate(
            loss, loss.split, sweep, elementary.expit(trial.point), proposal, sweep.gradient, True
        )
        if not slicing.fails(trial, log_posterior(*given, trial.point, shift, held.value)):
            break
        trial = slicing.next_trial(state.stream, trial)
    state.coefficients[0], sweep.logit_level[0] = proposal[0], trial.point
    linalg.copy(loss.centre_gradient, gradient)
    gap = level.value - elementary.expit(trial.point)
    linalg.add_multiple(gap, loss.column_totals, gradient, len(gradient))
