"""Split Hamiltonian Monte Carlo, for coefficients with density ∝ prior · exp(-loss / temperature).

The prior and a quadratic approximation to the loss make a Gaussian, whose dynamics are a rotation
and are integrated exactly. The remainder of the loss is integrated numerically (Shahbaba, Lan,
Johnson and Neal 2014; Casas, Sanz-Serna and Shaw 2022). The Gaussian is rebuilt for each
trajectory, so the step size stays right as the prior's variances change.

The caller owns the loss::

    for _ in range(begin_trajectory(...)):
        drift(hmc)
        kick(hmc, ...)  # the loss at hmc.proposal, which also writes hmc.proposal_gradient
    if accept(...):
        ...
"""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Scalars, kernel, named_scalars
from bqr_models.kernels.moves import adaptation
from bqr_models.kernels.numerics.linalg import (
    cholesky,
    copy,
    dot,
    short_dot,
    solve_lower,
    solve_upper,
)
from bqr_models.kernels.plumbing.layout import SCALAR
from bqr_models.kernels.plumbing.prior import PriorState
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.state import State
from bqr_models.kernels.random import Stream, normal, uniform

#: The blocks of a draw that describe its last trajectory.
STATISTICS = dict.fromkeys(["acceptance_rate", "step_size", "n_steps", "diverging"], SCALAR)
_FIRST_STEP = 0.3
_MOST_STEPS = 64
_MOST_ENERGY_ERROR = 1000.0  # beyond which a trajectory is divergent, as in Stan and PyMC
# A quarter turn makes a draw independent of the last. A little more offsets rejections.
_SHORTEST_TURN, _LONGEST_TURN = 0.55 * math.pi, 0.75 * math.pi


@by_reference
class Hamiltonian(NamedTuple):
    """A quadratic approximation to the loss about `centre`, and one chain's trajectory."""

    centre: Floats
    centre_gradient: Floats
    curvature: Floats
    statistics: Scalars
    scalars: Scalars
    factor: Floats  # Cholesky factor of the Gaussian's precision
    proposal: Floats
    proposal_gradient: Floats  # of the loss
    mode: Floats  # of the Gaussian, from the centre
    position: Floats  # standard normal under it
    momentum: Floats
    shift: Floats  # of the proposal, from the centre
    force: Floats
    free: Floats  # 0 for a slope that the prior has excluded, else 1


def new_hamiltonian(
    centre: Floats, gradient: Floats, curvature: Floats, statistics: Scalars
) -> Hamiltonian:
    """Allocate one chain's move, which may revise its own copy of the approximation."""
    scalars = named_scalars(
        step_size=_FIRST_STEP,
        updates=0.0,
        angle=0.0,
        temperature=1.0,
        remainder=0.0,
        first_energy=0.0,
    )
    size = len(centre)
    return Hamiltonian(
        centre=centre.copy(),
        centre_gradient=gradient.copy(),
        curvature=curvature.copy(),
        statistics=statistics,
        scalars=scalars,
        factor=np.zeros(curvature.shape),
        proposal=np.zeros(size),
        proposal_gradient=np.zeros(size),
        mode=np.zeros(size),
        position=np.zeros(size),
        momentum=np.zeros(size),
        shift=np.zeros(size),
        force=np.zeros(size),
        free=np.zeros(size),
    )


@kernel
def begin_trajectory(
    state: State, hmc: Hamiltonian, temperature: float, loss: float, gradient: Floats
) -> int:
    """Start from the coefficients, where the loss is known. Return the number of steps."""
    stream, size, scalars = state.stream, len(state.coefficients), hmc.scalars
    for i in range(size):
        hmc.shift[i] = state.coefficients[i] - hmc.centre[i]
        hmc.free[i] = state.prior.variance[i] > 0.0
    _factorise(hmc, state.prior, temperature)
    for i in range(size):
        hmc.position[i] = -hmc.mode[i]
        hmc.momentum[i] = normal(stream) * hmc.free[i]
        for j in range(i + 1):
            hmc.position[j] += hmc.factor[i, j] * hmc.shift[i]
    copy(gradient, hmc.proposal_gradient)
    scalars.temperature = temperature
    _set_remainder(hmc, loss)
    scalars.first_energy = _energy(hmc)
    return plan_steps(state, hmc, _SHORTEST_TURN, _LONGEST_TURN)


@kernel
def plan_steps(state: State, hmc: Hamiltonian, shortest: float, longest: float) -> int:
    """Draw a trajectory's turn between two angles, and return how many steps it is to take."""
    scalars = hmc.scalars
    turn = shortest + (longest - shortest) * uniform(state.stream)
    steps = max(1, int(turn / scalars.step_size + uniform(state.stream)))
    scalars.angle, steps = turn / steps, min(steps, _MOST_STEPS)
    hmc.statistics.step_size, hmc.statistics.n_steps = scalars.step_size, steps
    return steps


@kernel
def _factorise(hmc: Hamiltonian, prior: PriorState, temperature: float) -> None:
    """Find the Gaussian's factor and mode. An excluded slope is independent, and stays at zero."""
    size, factor, free = len(hmc.shift), hmc.factor, hmc.free
    for i in range(size):
        for j in range(i + 1):
            factor[i, j] = hmc.curvature[i, j] * free[i] * free[j] / temperature
        if free[i]:
            gradient = hmc.centre_gradient[i]
            for j in range(size):
                gradient += hmc.curvature[i, j] * (1.0 - free[j]) * hmc.shift[j]
            factor[i, i] += 1.0 / prior.variance[i]
            offset = prior.mean[i] - hmc.centre[i]
            hmc.mode[i] = offset / prior.variance[i] - gradient / temperature
        else:
            factor[i, i] = 1.0
            hmc.mode[i] = hmc.shift[i]
    cholesky(factor, size)
    solve_lower(factor, hmc.mode)


@kernel
def drift(hmc: Hamiltonian) -> None:
    """Take half a step in the momentum, then rotate to the next proposal."""
    angle = hmc.scalars.angle
    cosine, sine = math.cos(angle), math.sin(angle)
    for j in range(len(hmc.position)):
        position, momentum = hmc.position[j], hmc.momentum[j] - 0.5 * angle * hmc.force[j]
        hmc.position[j] = cosine * position + sine * momentum
        hmc.momentum[j] = cosine * momentum - sine * position
        hmc.shift[j] = hmc.position[j] + hmc.mode[j]
    solve_upper(hmc.factor, hmc.shift)
    for j in range(len(hmc.position)):
        hmc.proposal[j] = (hmc.centre[j] + hmc.shift[j]) * hmc.free[j]


@kernel
def kick(hmc: Hamiltonian, loss: float) -> None:
    """Take the other half step in the momentum, from the loss and gradient at the proposal."""
    _set_remainder(hmc, loss)
    for j in range(len(hmc.position)):
        hmc.momentum[j] -= 0.5 * hmc.scalars.angle * hmc.force[j]


@kernel
def accept(stream: Stream, hmc: Hamiltonian, tuning: bool) -> bool:
    """Decide whether to move to the proposal and, while tuning, adapt the step size."""
    scalars = hmc.scalars
    log_ratio = scalars.first_energy - _energy(hmc)
    diverging = not -_MOST_ENERGY_ERROR <= log_ratio < math.inf
    chance = 0.0 if diverging else math.exp(min(log_ratio, 0.0))
    hmc.statistics.acceptance_rate, hmc.statistics.diverging = chance, diverging
    if tuning:
        scalars.updates += 1.0
        rule = adaptation.TRAJECTORY
        gain = adaptation.gain(rule, scalars.updates)
        scalars.step_size = adaptation.adapted_step(rule, scalars.step_size, gain, chance)
    return uniform(stream) < chance


@kernel
def retune(hmc: Hamiltonian) -> None:
    """Let the step size adapt quickly again, since it was tuned to another curvature."""
    hmc.scalars.updates = min(hmc.scalars.updates, adaptation.RESTART)


@kernel
def _set_remainder(hmc: Hamiltonian, loss: float) -> None:
    """Set what the quadratic leaves of loss / temperature, and its gradient in the position."""
    size, temperature = len(hmc.shift), hmc.scalars.temperature
    for j in range(size):
        linear, change = hmc.centre_gradient[j], short_dot(hmc.curvature[j], hmc.shift, size)
        loss -= hmc.shift[j] * (linear + 0.5 * change)
        hmc.force[j] = (hmc.proposal_gradient[j] - linear - change) * hmc.free[j] / temperature
    solve_lower(hmc.factor, hmc.force)
    hmc.scalars.remainder = loss / temperature


@kernel
def _energy(hmc: Hamiltonian) -> float:
    size = len(hmc.position)
    squares = dot(hmc.position, hmc.position, size) + dot(hmc.momentum, hmc.momentum, size)
    return 0.5 * squares + hmc.scalars.remainder
