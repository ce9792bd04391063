"""The asymmetric Laplace sampler for a model whose only structure is one effect for each group.

A Gibbs sweep spends most of its time on each row's mixing variable. This sweep has none. It draws
σ from its inverse gamma, and moves the sd, the effects and the coefficients under the exact check
loss, which costs a few additions a row. A normal approximation shapes the proposals.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, kernel
from bqr_models.kernels.grouped.effects import (
    Effects,
    follow_coefficients,
    move_effects,
    move_sd,
    new_effects,
)
from bqr_models.kernels.grouped.lines import Lines, lines_of, move_coefficients
from bqr_models.kernels.grouped.normal_fit import NormalFit, normal_fit
from bqr_models.kernels.grouped.pieces import Fit, Pieces, arrange, check_loss, new_fit
from bqr_models.kernels.plumbing.chain import Chain, NearChain, Sampler
from bqr_models.kernels.plumbing.layout import SCALAR, Layout
from bqr_models.kernels.plumbing.prior import NewPrior
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.rows import Index, Rows
from bqr_models.kernels.plumbing.state import State, draw_sigma, end_sweep, new_state
from bqr_models.kernels.structured.structure import Structure

# On fewer rows the Gibbs sweep takes a fraction of a second, and other models share its kernels.
_FEWEST_ROWS = 2000
_ROWS_PER_COLUMN = 20  # with fewer, lines that are fixed in advance may not suit a learned prior
_DISPERSAL = 2.0  # of the chains' starts, in the approximation's sds
_SD_BRACKET, _WIDEST_BRACKET = 10.0, 4.0  # in sds of the log sd, and in the log sd itself


@by_reference
class _Sweep(NamedTuple):
    pieces: Pieces
    lines: Lines
    fit: Fit
    effects: Effects
    credit: Floats  # of each line's Newton steps
    sigma: Floats  # a view of the draw
    total_weight: float


def applies(indices: Sequence[Index], columns: int) -> bool:
    """Whether a design has some columns, and one index term with one effect for each level."""
    return columns > 0 and [len(each.values) for each in indices] == [1]


def is_preferred(columns: int, rows: int) -> bool:
    """Whether a design to which it `applies` gains enough over the Gibbs sweep."""
    return rows >= max(_FEWEST_ROWS, _ROWS_PER_COLUMN * columns)


def grouped_sampler(rows: Rows, level: float, new_prior: NewPrior, structure: Structure) -> Sampler:
    """Prepare chains. The prior must never exclude a slope."""
    (grouping,), (columns, response, weights) = structure.groupings, rows
    near, pieces = normal_fit(rows, level, new_prior(), grouping), arrange(grouping.term, weights)
    lines, bracket = lines_of(near.directions, pieces, weights), _sd_bracket(near)
    blocks = {"sigma": SCALAR, "hyperparameters": new_prior().recorded, **structure.blocks()}
    layout, (codes, values, _) = Layout(coefficients=len(columns), **blocks), grouping.term
    centre, quadratic = (near.coefficients, near.effects, near.precision), near.quadratic

    def start(rng: np.random.Generator) -> Chain:
        coefficients, effects, precision = (each.copy() for each in centre)
        along = np.zeros(len(lines.curvature))
        along[: len(columns)] = _DISPERSAL * rng.standard_normal(len(columns))
        coefficients += along @ lines.coefficients
        effects += along @ lines.effects + rng.normal(0, (quadratic.own + precision) ** -0.5)
        state = new_state(rng, layout, new_prior(), coefficients=coefficients, effects=effects)
        views = state.draw[layout.span("effects")], state.draw[layout.span("spreads")]
        views[1][:] = rng.normal(-0.5 * math.log(precision[0]), _DISPERSAL * bracket / _SD_BRACKET)
        fitted = coefficients @ columns + effects[codes] * values[0] * (codes >= 0)
        sweep = _Sweep(
            pieces,
            lines,
            new_fit(pieces, level, weights * (fitted - response)),
            new_effects(*views, precision, (float(grouping.scales.sum()), bracket), quadratic),
            np.zeros(len(along)),
            state.draw[layout.span("sigma")],
            rows.total_weight,
        )
        watched = structure.watched(layout, "coefficients")
        return NearChain(functools.partial(_run, state, sweep), watched)

    return Sampler(layout, start)


def _sd_bracket(near: NormalFit) -> float:
    """Size the log sd's bracket by its Fisher information, with the effects integrated out."""
    from_rows = near.quadratic.own / (near.quadratic.own + near.precision)
    return min(_SD_BRACKET / math.sqrt(1 + 2 * from_rows @ from_rows), _WIDEST_BRACKET)


@kernel
def _run(state: State, sweep: _Sweep, out: Floats, tuning: bool) -> None:
    pieces, fit, effects = sweep.pieces, sweep.fit, sweep.effects
    for draw in range(len(out)):
        sigma = sweep.sigma[0] = draw_sigma(state, sweep.total_weight, check_loss(fit))
        follow_coefficients(effects, state.coefficients)
        if len(effects.log_sd):
            move_sd(state.stream, pieces, fit, effects, sigma)
        move_effects(state.stream, pieces, fit, effects, sigma)
        move_coefficients(state, sweep.lines, fit, effects, sigma, sweep.credit, tuning)
        end_sweep(state, sigma, out[draw])
