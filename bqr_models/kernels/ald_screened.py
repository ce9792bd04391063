"""The screened move: Hamiltonian Monte Carlo on the screened check loss, then σ from its gamma."""

import functools
from collections.abc import Callable

import numpy as np

from bqr_models.kernels.approximation import approximate
from bqr_models.kernels.chain import Chain, Rows, Starter
from bqr_models.kernels.compiling import Floats, kernel
from bqr_models.kernels.exchange import Exchange, consider, new_exchange
from bqr_models.kernels.exchange_drivers import confirm, open_on_flow
from bqr_models.kernels.hamiltonian import Flow, accept, drift, kick, launch, new_flow
from bqr_models.kernels.linalg import copy
from bqr_models.kernels.prior import PriorState, draw_sigma, record, update_prior
from bqr_models.kernels.random import Stream, new_stream
from bqr_models.kernels.screen import Screen, build_screen, screen_workspace, screened_loss


def screened_starter(rows: Rows, level: float, new_prior: Callable[[], PriorState]) -> Starter:
    """Prepare chains of screened moves, which share one screen."""
    near = approximate(rows, level, new_prior())
    screen = build_screen(rows, level, near.centre, near.factor)
    total_weight = rows.weights.sum()

    def start(rng: np.random.Generator) -> Chain:
        prior, coefficients = new_prior(), near.dispersed(rng)
        flow = new_flow(near.centre, near.curvature, near.slope)
        exchange = new_exchange(prior, 0)
        gradient, workspace = np.empty_like(coefficients), screen_workspace(len(coefficients))
        loss = np.array([screened_loss(screen, rows, coefficients, gradient, workspace)])
        state = coefficients, np.ones(1), loss, gradient, workspace
        arguments = new_stream(rng), rows, total_weight, screen, prior, flow, exchange, *state
        return Chain(functools.partial(_run, *arguments), watched=slice(len(coefficients)))

    return start


@kernel
def _run(
    stream: Stream,
    rows: Rows,
    total_weight: float,
    screen: Screen,
    prior: PriorState,
    flow: Flow,
    exchange: Exchange,
    coefficients: Floats,
    sigma: Floats,
    loss: Floats,
    gradient: Floats,
    workspace: Floats,
    out: Floats,
    tuning: bool,
) -> None:
    for draw in range(len(out)):
        sigma[0] = draw_sigma(stream, prior, coefficients, total_weight, loss[0])
        for j in open_on_flow(stream, exchange, flow, prior, sigma[0], sigma[0], coefficients):
            if consider(stream, exchange, j, coefficients, flow.proposal):
                proposed = screened_loss(screen, rows, flow.proposal, flow.gradient, workspace)
                rise = proposed - loss[0]
                if confirm(stream, exchange, flow, prior, j, coefficients, rise, sigma[0]):
                    loss[0] = proposed
                    copy(flow.gradient, gradient)
        proposed = loss[0]
        for _ in range(launch(stream, flow, prior, sigma[0], coefficients, loss[0], gradient)):
            drift(flow)
            proposed = screened_loss(screen, rows, flow.proposal, flow.gradient, workspace)
            kick(flow, proposed)
        if accept(stream, flow, tuning):
            loss[0] = proposed
            copy(flow.proposal, coefficients)
            copy(flow.gradient, gradient)
        update_prior(stream, prior, coefficients, sigma[0])
        record(coefficients, sigma, prior, out[draw])
