"""The conjugate sweep for many columns under a sparse prior, whose cost follows the large slopes.

It draws σ and the mixing variables as the plain sweep does. In place of one joint draw of all the
coefficients, it stretches any global scale, jumps between modes, and passes over the slopes with
the large ones integrated out. If the warm-up finds that most slopes are large, it keeps the
joint draw, with the stretch.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bqr_models.kernels.ald import gibbs
from bqr_models.kernels.ald.exposed import expose_conjugate
from bqr_models.kernels.ald.jumps import Jumps, jump, learn_residuals, new_jumps
from bqr_models.kernels.ald.level import Level, current
from bqr_models.kernels.ald.stretch import Stretch, new_stretch, stretch_small_slopes
from bqr_models.kernels.compiling import Floats, kernel
from bqr_models.kernels.moves import gaussian, variance_swap
from bqr_models.kernels.moves.active_set import ActiveSet, new_active_set, redraw_slopes
from bqr_models.kernels.numerics import approximation, linalg
from bqr_models.kernels.numerics.neighbours import stand_ins
from bqr_models.kernels.plumbing.chain import Chain, Sampler
from bqr_models.kernels.plumbing.exposed import Exposed
from bqr_models.kernels.plumbing.layout import Layout
from bqr_models.kernels.plumbing.prior import NewPrior, PriorState
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.rows import Rows
from bqr_models.kernels.plumbing.state import State, draw_sigma, end_sweep, new_state

_FEWEST_COLUMNS = 101  # below which the plain sweep can integrate out every coefficient
_MOST_ROWS_PER_COLUMN = 3
_FIRST_ROOM = 64  # for members; it doubles as needed
# An anchor's greatest variance, over the variance that the rows alone would leave its slope.
_THRESHOLD = 0.5
_JUMP_THRESHOLD = 4.0  # times that, for the variances that are large enough to follow a jump
# The warm-up raises the threshold while the members outnumber this share of the rows or columns.
_MEMBERS_SHARE, _FEWEST_MEMBERS, _RAISE, _LOWER = 1 / 3, 30, 1.2, 1.05
_DENSE_FROM = 4.0  # times the threshold, from which one joint draw of all the slopes does better
# A small slope's chance of a visit: the least, and the multiple of its share of the warm-up.
_LEAST_VISIT, _FEWEST_VISITS, _VISITS_PER_INCLUSION = 0.05, 200, 20.0
_MOST_WATCHED = 300


class Tuning(NamedTuple):
    """What the warm-up learns."""

    sweeps: Floats  # one number: how many it has had
    raised: Floats  # one number: the factor by which the thresholds have been raised
    typical: Floats  # one number: the mean of that factor's log, which the kept draws use
    included: Floats  # each slope's share of the sweeps in which its variance was large
    visit: Floats


@by_reference
class Sweep(NamedTuple):
    """One chain's moves and workspace."""

    plain: gibbs.Sweep
    stretch: Stretch
    jumps: Jumps
    inverse_squares: Floats  # 1 / Σ wᵢxᵢ² for each slope, or zero under a point mass
    threshold: Floats
    least_visit: float
    most_members: float
    tuning: Tuning


def suits(rows: Rows, prior: PriorState) -> bool:
    """Return whether this sweep is quicker than the plain one."""
    slopes, count = len(prior.relative), len(rows.response)
    if slopes < _FEWEST_COLUMNS or not prior.propose or prior.follows_sigma:
        return False
    if prior.spike == 0:
        return slopes >= count
    return bool(prior.log_density) and _MOST_ROWS_PER_COLUMN * len(rows.columns) > count


def wide_sampler(rows: Rows, level: Level, new_prior: NewPrior) -> Sampler:
    """Prepare chains of these sweeps."""
    (size, count), example = rows.columns.shape, new_prior()
    slopes = len(example.relative)
    disperse = approximation.dispersal(rows, level.value, example)
    layout = Layout(coefficients=size, **level.blocks(), hyperparameters=example.recorded)
    columns = rows.columns[size - slopes :]
    exchanges, squares = stand_ins(columns), np.einsum("ji,ji,i->j", columns, columns, rows.weights)
    least_visit = max(_LEAST_VISIT, _FEWEST_VISITS / slopes)
    most_members = max(_FEWEST_MEMBERS, _MEMBERS_SHARE * min(count, slopes))
    bounds = least_visit, math.inf if example.spike == 0 else float(most_members)
    inverse_squares = (example.spike != 0) / np.maximum(squares, 1e-100)

    def start(rng: np.random.Generator) -> Chain:
        prior, coefficients = new_prior(), disperse(rng)
        variance_swap.start_sparse(rng, prior, coefficients, count)
        if prior.log_density:
            _start_small(rng, prior, coefficients)
        state = new_state(rng, layout, prior, **level.first_values(rng, coefficients))
        plain = gibbs.new_sweep(state, rows, layout, swaps=False)
        tuning = Tuning(
            sweeps=np.zeros(1),
            raised=np.ones(1),
            typical=np.zeros(1),
            included=np.ones(slopes),
            visit=np.ones(slopes),
        )
        moves = plain, new_stretch(size, slopes, count), new_jumps(*exchanges, count)
        sweep = Sweep(*moves, inverse_squares, np.empty(slopes), *bounds, tuning)
        run = _Runner(state, rows, level, sweep)

        def expose() -> Exposed:  # another sampler may hold the slopes, which suits the plain sweep
            own = gibbs.new_sweep(state, rows, layout)
            return expose_conjugate(functools.partial(gibbs.run, state, rows, level, own), layout)

        return _WideChain(run, layout.span("coefficients", "logit_level"), expose=expose)

    return Sampler(layout, start)


def _start_small(rng: np.random.Generator, prior: PriorState, start: Floats) -> None:
    """Shrink the global scale by a random factor, so that the slopes do not fit every row."""
    slopes = len(prior.relative)
    factor = math.exp(rng.uniform(-3.0, 0.0)) / math.sqrt(slopes)
    prior.state[0] *= factor
    prior.relative[:] *= factor**2
    start[-slopes:] = np.sqrt(prior.relative) * rng.standard_normal(slopes)


class _Runner:
    """Runs the sweeps, and repeats them with the same random numbers if they run out of room."""

    def __init__(self, state: State, rows: Rows, level: Level, sweep: Sweep) -> None:
        prior = state.prior
        self._given = state, rows, level, sweep
        learned = *sweep.tuning, sweep.jumps.mean, sweep.jumps.variance
        self._changing = state.stream, state.draw, prior.state, prior.relative, *learned
        self._new_set = functools.partial(
            new_active_set, rows=len(rows.response), slopes=len(prior.relative)
        )
        self._active = self._new_set(_FIRST_ROOM)

    def __call__(self, out: Floats, tuning: bool) -> None:
        saved = [array.copy() for array in self._changing]
        _run(*self._given, self._active, out, tuning)
        while self._active.scalars.overflowed:
            for array, values in zip(self._changing, saved, strict=True):
                array[:] = values
            self._active = self._new_set(2 * len(self._active.members))
            _run(*self._given, self._active, out, tuning)


class _WideChain(Chain):
    """Chooses its thinning from the entries that vary most, since the rest are nearly noise."""

    def _kept(self, watched: Floats) -> Floats:
        return sparse.csr_array(watched, dtype=np.float32)

    def _judged(self, kept: list[Floats]) -> Floats:
        draws = sparse.vstack(kept, "csr").astype(np.float64)
        settled = draws[draws.shape[0] // 4 :]
        variance = settled.power(2).mean(axis=0) - settled.mean(axis=0) ** 2
        return draws[:, np.argsort(-variance, kind="stable")[:_MOST_WATCHED]].toarray()


@kernel
def _run(
    state: State,
    rows: Rows,
    level: Level,
    sweep: Sweep,
    active: ActiveSet,
    out: Floats,
    tuning: bool,
) -> None:
    block, residual, threshold = sweep.plain.block, sweep.plain.residual, sweep.threshold
    total_weight, learned = rows.weights.sum(), sweep.tuning
    for draw in range(len(out)):
        linalg.residuals(rows.columns, 0, rows.response, state.coefficients, residual)
        if level.unknown:
            gibbs.move_level(state, level, sweep.plain, rows.weights)
        tau = current(level, sweep.plain.logit_level)
        loss = gibbs.check_loss(residual, rows.weights, tau)
        sigma = sweep.plain.sigma[0] = draw_sigma(state, total_weight, loss)
        linalg.copy(sweep.inverse_squares, threshold)
        linalg.rescale(_THRESHOLD * sigma**2 / (tau * (1.0 - tau)), threshold)
        if state.prior.log_density:
            stretch_small_slopes(state, sweep.stretch, rows, residual, threshold, tau, sigma)
        # The last factor follows the global scale, and may be far above what it usually is.
        raised = learned.raised[0] if tuning else math.exp(learned.typical[0])
        linalg.rescale(_JUMP_THRESHOLD * raised, threshold)
        if tuning:
            _learn(sweep, state.prior)
        is_sparse = raised < _DENSE_FROM
        if is_sparse:
            given = rows, residual, threshold, learned.visit, tau, sigma
            jump(state, sweep.jumps, active, block, *given)
        gibbs.draw_mixing(state.stream, residual, rows.weights, sigma, block)
        for i in range(len(residual)):
            shift = (1.0 - 2.0 * tau) * block.target[i]
            residual[i] = (residual[i] - shift) * block.root_precision[i]
            block.target[i] = rows.response[i] - shift
        if is_sparse:
            linalg.rescale(1.0 / _JUMP_THRESHOLD, threshold)
            redraw_slopes(state, active, block, residual, threshold, learned.visit)
        else:
            gaussian.draw_coefficients(state, block)
        if active.scalars.overflowed:
            return
        end_sweep(state, sigma, out[draw])


@kernel
def _learn(sweep: Sweep, prior: PriorState) -> None:
    """Add this sweep to the warm-up's averages, in which it weighs as much as its number."""
    learned, slopes = sweep.tuning, len(prior.relative)
    learned.sweeps[0] += 1.0
    rate, least = 2.0 / (learned.sweeps[0] + 2.0), sweep.least_visit
    learn_residuals(sweep.jumps, sweep.plain.residual, rate)
    members = 0
    for j in range(slopes):
        members += _JUMP_THRESHOLD * prior.relative[j] > sweep.threshold[j]
        is_large = prior.relative[j] > sweep.threshold[j]
        learned.included[j] += rate * (is_large - learned.included[j])
        learned.visit[j] = min(least + _VISITS_PER_INCLUSION * learned.included[j], 1.0)
    step = _RAISE if members > sweep.most_members else 1.0 / _LOWER
    learned.raised[0] = max(learned.raised[0] * step, 1.0)
    learned.typical[0] += rate * (math.log(learned.raised[0]) - learned.typical[0])
