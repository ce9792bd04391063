"""The screened move: σ from its gamma, then Hamiltonian Monte Carlo on the screened check loss.

The loss at another level differs from the screen's by a term linear in β, so one screen also
serves a level that is unknown.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.approximation import approximate
from bqr_models.kernels.chain import Chain, Starter
from bqr_models.kernels.compiling import Floats, kernel
from bqr_models.kernels.distant_rows import GrowingScreen
from bqr_models.kernels.elementary import expit
from bqr_models.kernels.exchange import Exchange, consider, new_exchange
from bqr_models.kernels.exchange_drivers import confirm, open_on_flow
from bqr_models.kernels.hamiltonian import Flow, accept, drift, kick, launch, new_flow
from bqr_models.kernels.level import Level, current, log_posterior, rise
from bqr_models.kernels.linalg import add_multiple, copy, dot
from bqr_models.kernels.prior import PriorState, draw_sigma, record, update_prior
from bqr_models.kernels.random import Stream, new_stream
from bqr_models.kernels.rows import Rows, Source
from bqr_models.kernels.screen import Screen, no_rows, screen_workspace, screened_loss
from bqr_models.kernels.slicing import fails, first_trial, next_trial


class _Loss(NamedTuple):
    """The data, and the check loss at one chain's coefficients."""

    rows: Rows
    screen: Screen
    slope: Floats  # of the stand-in, at the screen's level
    column_totals: Floats
    response_total: float
    total_weight: float
    value: Floats
    gradient: Floats
    workspace: Floats


def screened_starter(source: Source, level: Level, new_prior: Callable[[], PriorState]) -> Starter:
    """Prepare chains of screened moves, which share one screen."""
    near = approximate(source, level.value, new_prior())
    shared, size = GrowingScreen(source, level.value, near), len(near.centre)
    rows = source if isinstance(source, Rows) else no_rows(size)
    totals = rows.columns @ rows.weights, float(rows.weights @ rows.response), source.total_weight

    def start(rng: np.random.Generator) -> Chain:
        prior, coefficients = new_prior(), near.dispersed(rng)
        parameters, stream = level.first_parameters(rng, coefficients), new_stream(rng)
        held = np.full(1, np.nan), np.empty(size), screen_workspace(size)
        moves = new_flow(near.centre, near.curvature, near.slope.copy()), new_exchange(prior, 0)
        state = prior, *moves, coefficients, parameters

        def run(out: Floats, tuning: bool) -> None:
            def sweeps(screen: Screen) -> None:
                loss = _Loss(rows, screen, near.slope, *totals, *held)
                _run(stream, loss, level, *state, out, tuning)

            if rows is source:
                sweeps(shared.screen)
            else:
                shared.run(sweeps, (stream, held, state), held[-1])

        return Chain(run, watched=slice(size + 2 * level.unknown))

    return start


@kernel
def _evaluate(loss: _Loss, level: float, coefficients: Floats, gradient: Floats) -> float:
    value = screened_loss(loss.screen, loss.rows, coefficients, gradient, loss.workspace)
    tilt, size = level - loss.screen.level, len(coefficients)
    if tilt != 0.0:
        value += tilt * (loss.response_total - dot(loss.column_totals, coefficients, size))
        add_multiple(-tilt, loss.column_totals, gradient, size)
    return value


@kernel
def _run(
    stream: Stream,
    loss: _Loss,
    level: Level,
    prior: PriorState,
    flow: Flow,
    exchange: Exchange,
    coefficients: Floats,
    parameters: Floats,
    out: Floats,
    tuning: bool,
) -> None:
    held, gradient = loss.value, loss.gradient
    if np.isnan(held[0]):
        held[0] = _evaluate(loss, current(level, parameters), coefficients, gradient)
    for draw in range(len(out)):
        if level.unknown:
            _move_level(stream, loss, level, prior, flow, coefficients, parameters)
        tau, proposed = current(level, parameters), held[0]
        sigma = parameters[0] = draw_sigma(stream, prior, coefficients, loss.total_weight, held[0])
        for j in open_on_flow(stream, exchange, flow, prior, sigma, sigma, coefficients):
            if consider(stream, exchange, j, coefficients, flow.proposal):
                proposed = _evaluate(loss, tau, flow.proposal, flow.gradient)
                if confirm(
                    stream, exchange, flow, prior, j, coefficients, proposed - held[0], sigma
                ):
                    held[0] = proposed
                    copy(flow.gradient, gradient)
        for _ in range(launch(stream, flow, prior, sigma, coefficients, held[0], gradient)):
            drift(flow)
            proposed = _evaluate(loss, tau, flow.proposal, flow.gradient)
            kick(flow, proposed)
        if accept(stream, flow, tuning):
            held[0] = proposed
            copy(flow.proposal, coefficients)
            copy(flow.gradient, gradient)
        update_prior(stream, prior, coefficients, sigma)
        record(coefficients, parameters, prior, out[draw])


@kernel
def _move_level(
    stream: Stream,
    loss: _Loss,
    level: Level,
    prior: PriorState,
    flow: Flow,
    coefficients: Floats,
    parameters: Floats,
) -> None:
    origin, given = parameters[1], (level, prior, coefficients, loss.total_weight)
    trial = first_trial(
        stream, origin, log_posterior(*given, origin, 0.0, loss.value[0]), level.width
    )
    copy(coefficients, flow.proposal)
    while True:
        lift = rise(level, origin, trial.point)
        flow.proposal[0] = coefficients[0] + lift
        loss.value[0] = _evaluate(loss, expit(trial.point), flow.proposal, loss.gradient)
        if not fails(trial, log_posterior(*given, trial.point, lift, loss.value[0])):
            break
        trial = next_trial(stream, trial)
    coefficients[0], parameters[1] = flow.proposal[0], trial.point
    copy(loss.slope, flow.slope)
    add_multiple(
        level.value - expit(trial.point), loss.column_totals, flow.slope, len(coefficients)
    )
