"""The sweep for a likelihood with no conjugate form: L^p, binary and censored responses.

The likelihood's own parameters are slice-sampled (Neal 2003), and the coefficients move by split
Hamiltonian Monte Carlo (Shahbaba, Lan, Johnson and Neal 2014).
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, kernel
from bqr_models.kernels.marginal.lines import Lines, learn, move_parameters, new_lines, sigma_at
from bqr_models.kernels.marginal.plateaus import Plateaus, cross, new_plateaus, probe
from bqr_models.kernels.moves import adaptive_hamiltonian as adaptive
from bqr_models.kernels.moves.adaptation import FIRST_WINDOW, closed_window
from bqr_models.kernels.moves.hamiltonian import STATISTICS, retune
from bqr_models.kernels.moves.variance_swap import new_swap, start_sparse
from bqr_models.kernels.numerics import approximation, linalg
from bqr_models.kernels.plumbing.chain import Chain, Sampler
from bqr_models.kernels.plumbing.exposed import Exposed, for_any_state
from bqr_models.kernels.plumbing.layout import SCALAR, Layout
from bqr_models.kernels.plumbing.prior import NewPrior, PriorState, refresh_variances
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.row_loss import RowLoss, loss_at, row_loss
from bqr_models.kernels.plumbing.rows import Rows
from bqr_models.kernels.plumbing.state import State, end_sweep, new_state
from bqr_models.kernels.structured.metropolis import Walk, move_terms, new_walk, shift_terms
from bqr_models.kernels.structured.shifts import find_shifts
from bqr_models.kernels.structured.structure import Structure

_PULL_IN, _MOST_PULLS = 0.7, 10  # each pull leaves this share of a start's distance from the centre
_LOG_SIGMA_RANGE = 12.0  # below the data's own size, within which a start's σ is sought


class Marginal(NamedTuple):
    """A likelihood, as `row_loss` takes it. Its value includes the prior of all but σ."""

    loss: Any
    table: Any
    settings: Any
    guide: Rows  # the fitted values lie near these rows' quantile at `level`
    level: float
    shapes: tuple[str, ...] = ()  # the names of the unbounded parameters that follow log σ
    fixed_sigma: float = 0.0  # if set, log σ is not a parameter
    has_plateaus: bool = False
    refit: Callable[[Rows, PriorState], Rows] | None = None  # improves the guide
    #: The same loss with a table that has every row's limits, if its settings have them instead.
    with_row_limits: Callable[[], "Marginal"] | None = None
    responses: tuple[int, ...] = (0,)  # the rows of the table that are in the response's units


@by_reference
class _Sweep(NamedTuple):
    lines: Lines
    plateaus: Plateaus
    move: adaptive.AdaptiveHamiltonian


def marginal_sampler(marginal: Marginal, new_prior: NewPrior, structure: Structure) -> Sampler:
    """Prepare chains."""
    rows = marginal.refit(marginal.guide, new_prior()) if marginal.refit else marginal.guide
    size, count = rows.columns.shape
    centre, curvature, dispersed = approximation.first_guess(rows, marginal.level, new_prior())
    names = marginal.shapes if marginal.fixed_sigma else ("log_sigma", *marginal.shapes)
    free = dict.fromkeys(names, SCALAR)
    layout = Layout(
        coefficients=size,
        **free,
        hyperparameters=new_prior().recorded,
        **STATISTICS,
        **structure.blocks(),
    )
    shifts = find_shifts(structure, rows.columns)
    sampled = layout.span("coefficients", *free)

    def start(rng: np.random.Generator) -> Chain:
        prior, coefficients = new_prior(), dispersed(rng)
        if count < 2 * size:
            start_sparse(rng, prior, coefficients, count)
        state = new_state(rng, layout, prior, **{name: 0.5 * rng.normal() for name in free})
        parameters = state.draw[layout.span(*free)]
        loss = row_loss(
            marginal.loss,
            parameters,
            marginal.table,
            marginal.settings,
            rows.columns,
            bool(structure.groupings),
        )
        if marginal.has_plateaus and count >= 2 * size:
            coefficients = _drawn_in(loss, prior, centre, coefficients)
        if not marginal.fixed_sigma:
            parameters[0] = _likeliest_log_sigma(loss, prior, coefficients @ rows.columns)
        state.coefficients[:] = coefficients
        swap, statistics = new_swap(prior, 0), layout.scalars(state.draw, STATISTICS)
        sweep = _Sweep(
            new_lines(state.draw[sampled], len(free), marginal.guide.weights, marginal.fixed_sigma),
            new_plateaus(rows.columns, len(prior.relative), marginal.has_plateaus),
            adaptive.new_adaptive(centre, curvature, swap, statistics, loss),
        )
        run = functools.partial(_run, state, loss, sweep)
        if structure:
            walk = new_walk(rng, structure, shifts, layout, state, count)
            run = functools.partial(_run_with_terms, state, loss, sweep, walk)
        watched = structure.watched(layout, "coefficients", *free)
        expose = functools.partial(_expose, marginal, run)
        return Chain(run, watched, layout.span("diverging"), expose=expose)

    return Sampler(layout, start)


def _expose(marginal: Marginal, run: functools.partial[None]) -> Exposed:
    """Bind the sweep to a table of its own, whose every limit can move with an offset."""
    state, first, *rest = run.args
    if marginal.with_row_limits:
        marginal = marginal.with_row_limits()
    given = np.array(marginal.table), marginal.settings, first.columns, bool(len(first.offset))
    loss = row_loss(marginal.loss, first.parameters, *given)
    sweeps = for_any_state(functools.partial(run.func, state, loss, *rest))
    return Exposed(state, sweeps, loss, tuple(loss.table[row] for row in marginal.responses))


def _drawn_in(loss: RowLoss, prior: PriorState, centre: Floats, start: Floats) -> Floats:
    """Bring a start within the loss of a draw twice as far out as usual, short of any plateau."""
    parameters = np.array([_likeliest_log_sigma(loss, prior, centre @ loss.columns)])
    ceiling = loss_at(loss, centre @ loss.columns, parameters) + 2 * len(centre)
    for _ in range(_MOST_PULLS):
        if loss_at(loss, start @ loss.columns, parameters) <= ceiling:
            break
        start = centre + _PULL_IN * (start - centre)
    return start


def _likeliest_log_sigma(loss: RowLoss, prior: PriorState, location: Floats) -> float:
    """Fit σ to the start. A larger one flattens the likelihood, and the chain leaves the mode."""
    from scipy.optimize import minimize_scalar

    parameters = loss.parameters.copy()

    def cost(log_sigma: float) -> float:
        parameters[0] = log_sigma
        from_prior = prior.sigma_shape * log_sigma + prior.sigma_rate * math.exp(-log_sigma)
        return float(np.fmin(loss_at(loss, location, parameters) + from_prior, 1e100))

    highest = math.log(np.abs(loss.table[0]).max() + np.abs(location).max() + 1.0)
    bounds = highest - _LOG_SIGMA_RANGE, highest
    return float(minimize_scalar(cost, bounds=bounds, options={"xatol": 0.01}).x)


@kernel
def _run(state: State, loss: RowLoss, sweep: _Sweep, out: Floats, tuning: bool) -> None:
    for draw in range(len(out)):
        linalg.fitted_values(loss.columns, state.coefficients, loss.location)
        move_parameters(state, sweep.lines, loss, sweep.move.counts.sweeps)
        sigma = sigma_at(sweep.lines, loss.parameters)
        refresh_variances(state.prior, sigma)
        if tuning:
            probe(sweep.plateaus, loss, sigma, sweep.move.counts.sweeps)
        cross(state, sweep.plateaus, loss, sigma)
        adaptive.move_coefficients(state, sweep.move, loss, sigma, tuning)
        end_sweep(state, sigma, out[draw])
        if tuning:
            learn(sweep.lines, sweep.move.counts.sweeps)
            if closed_window(sweep.move.counts.sweeps, FIRST_WINDOW):
                retune(sweep.move.hmc)


@kernel
def _run_with_terms(
    state: State, loss: RowLoss, sweep: _Sweep, walk: Walk, out: Floats, tuning: bool
) -> None:
    for draw in range(len(out)):
        shift_terms(state, walk, state)
        move_terms(state, walk, loss, sigma_at(sweep.lines, loss.parameters), tuning)
        _run(state, loss, sweep, out[draw : draw + 1], tuning)
