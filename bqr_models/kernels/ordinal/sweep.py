"""Chains for an ordinal response.

Given the latent values, a cut point could move only as far as the nearest of them (Cowles 1996), so
they are integrated out. In a plain model, one split Hamiltonian trajectory moves the coefficients
and the cut points together. Any other has the marginal sweep, which slice-samples each log width
along a line that carries the coefficients with it.

The intercept is measured from the first cut point, so it moves in proportion to the widths and not
to their logarithms. A rare first category makes that ridge long and curved. So the trajectory's own
intercept leaves out the bend, which is a change of variables with a Jacobian of one.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bqr_models.kernels.compiling import Floats, kernel
from bqr_models.kernels.marginal.sweep import Marginal, marginal_sampler
from bqr_models.kernels.moves import hamiltonian
from bqr_models.kernels.numerics import linalg
from bqr_models.kernels.numerics.approximation import MOST_APPROXIMATED
from bqr_models.kernels.ordinal.loss import Ratings, ordinal_loss, width_gradient
from bqr_models.kernels.ordinal.mode import find_mode, marginal_cuts
from bqr_models.kernels.plumbing.chain import Chain, NearChain, Sampler
from bqr_models.kernels.plumbing.exposed import Exposed, for_any_state
from bqr_models.kernels.plumbing.layout import SCALAR, Layout
from bqr_models.kernels.plumbing.prior import NewPrior, refresh_variances
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.row_loss import RowLoss, loss_at, row_loss
from bqr_models.kernels.plumbing.rows import Rows, has_intercept
from bqr_models.kernels.plumbing.state import State, end_sweep, new_state
from bqr_models.kernels.random import uniform
from bqr_models.kernels.structured.structure import Structure

_ROWS_PER_PARAMETER = 10  # from which the curvature at the mode serves the whole posterior
_DISPERSION = 1.5  # of the starts, in posterior sds
_WIDTH_DISPERSION = 0.2  # of a start's log width, in the marginal sweep
# A step that suits the mode can stick in a tail, so a share of the trajectories take shorter ones.
_SHARE_CAREFUL, _CAREFUL_STEP = 0.3, 0.4
# The cut points of a category with fewer rows have long tails, which a warm-up can miss.
_RARE, _SWEEPS_IF_RARE = 10, 4
_GOLDEN = (5**0.5 - 1) / 2


@by_reference
class _Sweep(NamedTuple):
    joint: State  # whose coefficients go on to the log widths, on which its prior is flat
    sampled: Floats  # a view of both in the draw
    carried: Floats  # the intercept's change with each log width, at the mode
    hmc: hamiltonian.Hamiltonian
    gradient: Floats
    scratch: Floats
    sigma: float


def width_names(count: int) -> tuple[str, ...]:
    """Name the blocks of a draw that hold the log widths, for so many categories."""
    return tuple(f"log_width_{inner}" for inner in range(1, count - 1))


def ordinal_sampler(
    columns: Floats, ratings: Ratings, new_prior: NewPrior, structure: Structure
) -> Sampler:
    """Prepare chains."""
    size, rows = columns.shape
    is_tall = rows >= _ROWS_PER_PARAMETER * (size + ratings.categories - 2)
    if is_tall and not (structure or new_prior().propose):
        return _joint_sampler(columns, ratings, new_prior)
    log_widths = np.log(np.diff(marginal_cuts(ratings)))
    if size < min(rows / 2, MOST_APPROXIMATED):
        log_widths = find_mode(columns, ratings, new_prior()).centre[size:]
    guide = Rows(columns, _spread_out(ratings, log_widths), ratings.weights)
    given = ratings.table, ratings.settings, guide, ratings.level, width_names(ratings.categories)
    marginal = Marginal(ordinal_loss, *given, fixed_sigma=1 / ratings.precision)
    sampler = marginal_sampler(marginal, new_prior, structure)

    def start(rng: np.random.Generator) -> Chain:
        chain = sampler.start(rng)
        assert chain.expose
        chain.expose().loss.parameters[:] = rng.normal(log_widths, _WIDTH_DISPERSION)
        return chain

    return Sampler(sampler.layout, start)


def _spread_out(ratings: Ratings, log_widths: Floats) -> Floats:
    """Return working latent values that fill each category, from which the chains start."""
    level, codes = ratings.level, ratings.codes
    cuts = np.append(0.0, np.cumsum(np.exp(log_widths)))
    places = np.arange(1, len(codes) + 1) * _GOLDEN % 1
    latent = np.interp(codes - places, np.arange(len(cuts)), cuts)
    tail = np.select([codes == 0, codes == len(cuts)], [1 / (1 - level), -1 / level], 0.0)
    return ratings.origin + (latent + tail * np.log(places)) / ratings.precision


def _joint_sampler(columns: Floats, ratings: Ratings, new_prior: NewPrior) -> Sampler:
    mode, names = find_mode(columns, ratings, new_prior()), width_names(ratings.categories)
    layout = Layout(
        coefficients=len(columns),
        **dict.fromkeys(names, SCALAR),
        hyperparameters=new_prior().recorded,
        **hamiltonian.STATISTICS,
    )
    sampled, size = layout.span("coefficients", *names), len(mode.centre)
    first = mode.factor[:, 0]  # a multiple of the precision's first column
    carried = -first[len(columns) :] / first[0] * has_intercept(columns)
    rarest = np.bincount(ratings.codes.astype(int), minlength=ratings.categories).min()
    least_sweeps = _SWEEPS_IF_RARE if rarest < _RARE else 1

    def start(rng: np.random.Generator) -> Chain:
        state = new_state(rng, layout, new_prior())
        shift = solve_triangular(mode.factor, rng.standard_normal(size), trans="T", lower=True)
        state.draw[sampled] = mode.centre + _DISPERSION * shift
        given = ratings.table, ratings.settings, columns
        loss = row_loss(ordinal_loss, state.draw[layout.span(*names)], *given, indexed=False)
        flat = state.prior._replace(mean=np.zeros(size), variance=np.full(size, np.inf))
        statistics = layout.scalars(state.draw, hamiltonian.STATISTICS)
        sweep = _Sweep(
            state._replace(prior=flat, coefficients=np.zeros(size)),
            state.draw[sampled],
            carried,
            hamiltonian.new_hamiltonian(mode.centre, mode.gradient, mode.curvature, statistics),
            np.empty(size),
            np.empty(len(columns)),
            1 / ratings.precision,
        )
        run = functools.partial(_run, state, loss, sweep)
        exposed = Exposed(state, for_any_state(run), loss, (loss.table[0],))
        kind = Chain if least_sweeps > 1 else NearChain
        flags = layout.span("diverging")
        return kind(run, sampled, flags, expose=lambda: exposed, least_sweeps=least_sweeps)

    return Sampler(layout, start)


@kernel
def _run(state: State, loss: RowLoss, sweep: _Sweep, out: Floats, tuning: bool) -> None:
    joint, hmc = sweep.joint, sweep.hmc
    intercept, bend = joint.coefficients[0], _bend(sweep, sweep.sampled)
    linalg.copy(sweep.sampled, joint.coefficients)
    # Unless another move has changed it, it is kept to the last bit, however the calls are split.
    is_kept = intercept + bend == sweep.sampled[0]
    joint.coefficients[0] = intercept if is_kept else sweep.sampled[0] - bend
    held = _evaluate(state, loss, sweep, joint.coefficients, sweep.gradient)
    for draw in range(len(out)):
        refresh_variances(state.prior, sweep.sigma)
        linalg.copy(state.prior.mean, joint.prior.mean)
        linalg.copy(state.prior.variance, joint.prior.variance)
        proposed, step_size = held, hmc.scalars.step_size
        if not tuning and uniform(state.stream) < _SHARE_CAREFUL:
            hmc.scalars.step_size *= _CAREFUL_STEP
        steps = hamiltonian.begin_trajectory(joint, hmc, 1.0, held, sweep.gradient)
        hmc.scalars.step_size = step_size
        for _ in range(steps):
            hamiltonian.drift(hmc)
            proposed = _evaluate(state, loss, sweep, hmc.proposal, hmc.proposal_gradient)
            hamiltonian.kick(hmc, proposed)
        if hamiltonian.accept(state.stream, hmc, tuning):
            held = proposed
            linalg.copy(hmc.proposal, joint.coefficients)
            linalg.copy(hmc.proposal_gradient, sweep.gradient)
            linalg.copy(hmc.proposal, sweep.sampled)
            sweep.sampled[0] += _bend(sweep, hmc.proposal)
        end_sweep(state, sweep.sigma, out[draw])


@kernel
def _bend(sweep: _Sweep, point: Floats) -> float:
    """Return how far the ridge in the intercept has left its tangent at the mode."""
    size, total = len(sweep.scratch), 0.0
    for k, carried in enumerate(sweep.carried):
        change = point[size + k] - sweep.hmc.centre[size + k]
        total += carried * (math.expm1(change) - change)
    return total


@kernel
def _evaluate(state: State, loss: RowLoss, sweep: _Sweep, point: Floats, gradient: Floats) -> float:
    """Return the loss at a point of the trajectory, and write its gradient."""
    size, bend, coefficients = len(loss.columns), _bend(sweep, point), sweep.scratch
    linalg.copy(point[:size], coefficients)
    coefficients[0] += bend
    linalg.fitted_values(loss.columns, coefficients, loss.location)
    value = loss_at(loss, loss.location, point[size:])
    linalg.clear(gradient)
    linalg.add_projections(loss.columns, 0, loss.derivative, gradient[:size])
    width_gradient(point[size:], loss.table, loss.settings, gradient[size:])
    if not bend:
        return value
    # The trajectory's Gaussian has the intercept's prior as it would be without the bend.
    distance, variance = point[0] - state.prior.mean[0], state.prior.variance[0]
    for k, carried in enumerate(sweep.carried):
        slope = carried * math.expm1(point[size + k] - sweep.hmc.centre[size + k])
        gradient[size + k] += slope * (gradient[0] + (distance + bend) / variance)
    gradient[0] += bend / variance
    return value + bend * (distance + 0.5 * bend) / variance
