"""Split Hamiltonian Monte Carlo (Shahbaba, Lan, Johnson and Neal 2014) under any `RowLoss`.

Warm-up learns each row's curvature as a secant: its derivative's change along the trajectories.
Where group effects can stand in for the coefficients, the approximation's centre moves with them.
"""

from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Scalars, kernel, named_scalars
from bqr_models.kernels.moves import hamiltonian
from bqr_models.kernels.moves.adaptation import FIRST_WINDOW, closed_window
from bqr_models.kernels.moves.swap_likelihoods import begin_swaps, confirm
from bqr_models.kernels.moves.variance_swap import VarianceSwap, consider
from bqr_models.kernels.numerics import linalg
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.row_loss import RowLoss, loss_at
from bqr_models.kernels.plumbing.state import State

_OLD_SHARE, _NEW_SHARE = 0.2, 0.8  # of the curvature, when a window revises it
_LEAST_NET_SHARE = 0.1  # of the rows' positive curvature, however much the others cancel


@by_reference
class AdaptiveHamiltonian(NamedTuple):
    """One chain's move, with the sums that warm-up keeps over its current window."""

    hmc: hamiltonian.Hamiltonian
    swap: VarianceSwap
    counts: Scalars
    gradient: Floats  # at the coefficients
    anchor: Floats  # the centre, plus `absorbed`
    absorbed: Floats  # the least-squares fit of the columns to the group effects
    coefficient_total: Floats
    gradient_total: Floats
    first_location: Floats  # of each row, where the trajectory began
    first_derivative: Floats
    products: Floats  # for each row, Σ Δderivative·Δlocation
    squares: Floats  # and Σ Δlocation²
    inverse_gram: Floats


def new_adaptive(
    centre: Floats, curvature: Floats, swap: VarianceSwap, statistics: Scalars, loss: RowLoss
) -> AdaptiveHamiltonian:
    """Allocate the move, from a first guess at the loss times its temperature."""
    hmc = hamiltonian.new_hamiltonian(centre, np.zeros_like(centre), curvature, statistics)
    size, rows = len(centre), len(loss.location)
    columns = loss.columns[: size if len(loss.offset) else 0]
    return AdaptiveHamiltonian(
        hmc=hmc,
        swap=swap,
        counts=named_scalars(sweeps=0),
        gradient=np.zeros(size),
        anchor=centre.copy(),
        absorbed=np.zeros(size),
        coefficient_total=np.zeros(size),
        gradient_total=np.zeros(size),
        first_location=np.zeros(rows),
        first_derivative=np.zeros(rows),
        products=np.zeros(rows),
        squares=np.zeros(rows),
        inverse_gram=np.linalg.pinv(columns @ columns.T, rcond=1e-12, hermitian=True),
    )


@kernel
def _tempered(loss: RowLoss, temperature: float, coefficients: Floats, gradient: Floats) -> float:
    """Return the loss times the temperature, and write its gradient."""
    linalg.fitted_values(loss.columns, coefficients, loss.location)
    value = loss_at(loss, loss.location, loss.parameters)
    for i in range(len(loss.derivative)):
        loss.derivative[i] *= temperature
    linalg.clear(gradient)
    linalg.add_projections(loss.columns, 0, loss.derivative, gradient)
    return value * temperature


@kernel
def move_coefficients(
    state: State, move: AdaptiveHamiltonian, loss: RowLoss, sigma: float, tuning: bool
) -> None:
    """Run one trajectory, then offer each slope another prior variance."""
    hmc, swap, temperature = move.hmc, move.swap, sigma**2  # a loss's curvature varies as 1/σ²
    if len(loss.offset):  # the group effects have moved the conditional mode
        linalg.clear(move.gradient)
        linalg.add_projections(loss.columns, 0, loss.offset, move.gradient)
        for j, row in enumerate(move.inverse_gram):
            move.absorbed[j] = linalg.dot(row, move.gradient, len(row))
            hmc.centre[j] = move.anchor[j] - move.absorbed[j]
        _tempered(loss, temperature, hmc.centre, hmc.centre_gradient)
    current = proposed = _tempered(loss, temperature, state.coefficients, move.gradient)
    linalg.copy(loss.location, move.first_location)
    linalg.copy(loss.derivative, move.first_derivative)
    for _ in range(hamiltonian.begin_trajectory(state, hmc, temperature, current, move.gradient)):
        hamiltonian.drift(hmc)
        proposed = _tempered(loss, temperature, hmc.proposal, hmc.proposal_gradient)
        hamiltonian.kick(hmc, proposed)
    moved = hamiltonian.accept(state.stream, hmc, tuning)
    if tuning:
        _learn(move, loss, state.coefficients, moved)
    if moved:
        current = proposed
        linalg.copy(hmc.proposal, state.coefficients)
    for j in begin_swaps(state, swap, hmc, sigma, temperature):
        if consider(state.stream, swap, j, state.coefficients, hmc.proposal):
            proposed = _tempered(loss, temperature, hmc.proposal, hmc.proposal_gradient)
            if confirm(state, swap, hmc, j, proposed - current):
                current = proposed


@kernel
def _learn(move: AdaptiveHamiltonian, loss: RowLoss, coefficients: Floats, moved: bool) -> None:
    linalg.add_multiple(1.0, coefficients, move.coefficient_total, len(coefficients))
    linalg.add_multiple(1.0, move.absorbed, move.coefficient_total, len(coefficients))
    linalg.add_multiple(1.0, move.gradient, move.gradient_total, len(coefficients))
    if moved:
        for i in range(len(loss.location)):
            change = loss.location[i] - move.first_location[i]
            move.products[i] += change * (loss.derivative[i] - move.first_derivative[i])
            move.squares[i] += change * change
    move.counts.sweeps += 1
    length = closed_window(move.counts.sweeps, FIRST_WINDOW)
    if length:
        _revise(move, loss, length)


@kernel
def _revise(move: AdaptiveHamiltonian, loss: RowLoss, length: int) -> None:
    """Centre the approximation on the window's draws, and give it their curvature."""
    hmc, secants = move.hmc, move.products
    for j in range(len(hmc.centre)):
        mean, gradient = move.coefficient_total[j] / length, move.gradient_total[j] / length
        move.anchor[j], hmc.centre[j] = mean, mean - move.absorbed[j]
        hmc.centre_gradient[j] = gradient
        move.coefficient_total[j] = move.gradient_total[j] = 0.0
    net = positive = 0.0
    for i in range(len(secants)):
        secants[i] /= move.squares[i] + 1e-300
        net, positive = net + secants[i], positive + max(secants[i], 0.0)
    if 0.0 < positive < np.inf:
        # Rows of negative curvature scale the others down, which keeps the approximation convex.
        share, weighted = _NEW_SHARE * max(net / positive, _LEAST_NET_SHARE), move.squares
        for j in range(len(hmc.centre)):
            for i in range(len(secants)):
                weighted[i] = share * max(secants[i], 0.0) * loss.columns[j, i]
            for other in range(len(hmc.centre)):
                hmc.curvature[j, other] *= _OLD_SHARE
            linalg.add_projections(loss.columns, 0, weighted, hmc.curvature[j])
    linalg.clear(move.products)
    linalg.clear(move.squares)
