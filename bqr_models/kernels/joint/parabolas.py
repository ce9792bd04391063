"""A parabola for each row's loss, which the warm-up learns for the moves of the group effects.

At the residual r, row i's derivative in its location is taken to be (lᵢ - cᵢr) / σ², where σ is the
errors' present scale. lᵢ and cᵢ come from a regression of the exact derivative on r over a window's
sweeps, so each parabola suits the range that its row visits, whatever kinks the loss has there.
"""

from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Integers, kernel
from bqr_models.kernels.joint.passes import RESPONSE
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.row_loss import RowLoss
from bqr_models.kernels.structured.structure import Structure, Terms

_LOGISTIC = 1 / 3  # the information on its location, at a scale of one
#: A row's regression is drawn toward the average information, which counts as so many sweeps.
_PRIOR_SWEEPS = 16
_LEAST_SHARE = 0.02  # of that information, since a row in a heavy tail has a negative curvature


@by_reference
class Parabolas(NamedTuple):
    """One chain's parabolas, and their sums at σ = 1."""

    leaning: Integers  # the columns of X in those sums
    curvature: Floats  # cᵢ
    linear: Floats  # lᵢ
    own: Floats  # Z'CZ, as (grouping, effect, effect, group)
    cross: Floats  # Z'CX, as (grouping, column, effect, group)
    gram: Floats  # X'CX
    origin: Floats  # from which each residual is measured in the next, to keep its digits
    totals: (
        Floats  # over a window, of r, r², the derivative times σ², its product with r, its square
    )


def new_parabolas(terms: Structure, weights: Floats, leaning: Integers) -> Parabolas:
    """Allocate them, with the curvature of logistic errors. `write_sums` must follow."""
    count, groups = len(terms.groupings), max(each.term.levels for each in terms.groupings)
    size = max(len(each.term.values) for each in terms.groupings)
    return Parabolas(
        leaning=leaning,
        curvature=_LOGISTIC * weights,
        linear=np.zeros(len(weights)),
        own=np.zeros((count, size, size, groups)),
        cross=np.zeros((count, len(leaning), size, groups)),
        gram=np.zeros((len(leaning), len(leaning))),
        origin=np.zeros(len(weights)),
        totals=np.zeros((5, len(weights))),
    )


@kernel
def watch(parabolas: Parabolas, rows: RowLoss, derivative: Floats, sigma: float) -> None:
    """Add the present point to the window's totals."""
    totals, response = parabolas.totals, rows.table[RESPONSE]
    for i in range(len(derivative)):
        residual = response[i] - rows.location[i] - rows.offset[i] - parabolas.origin[i]
        slope = derivative[i] * sigma * sigma
        totals[0, i] += residual
        totals[1, i] += residual * residual
        totals[2, i] += slope
        totals[3, i] += slope * residual
        totals[4, i] += slope * derivative[i]


def refit(parabolas: Parabolas, weights: Floats, window: int) -> None:
    """Fit each row's parabola to a `window` of sweeps that has closed, and begin the next."""
    residual, square, slope, product, information = parabolas.totals / window
    parabolas.totals[:] = 0.0
    variance, usual = square - residual**2, weights * np.sum(information / weights) / weights.sum()
    if not (np.isfinite(variance).all() and np.isfinite(usual).all()):
        return
    own = np.divide(
        slope * residual - product, variance, usual.copy(), where=variance > 1e-9 * square
    )
    blended = (window * own + _PRIOR_SWEEPS * usual) / (window + _PRIOR_SWEEPS)
    parabolas.curvature[:] = np.maximum(blended, _LEAST_SHARE * usual)
    parabolas.origin[:] += residual
    parabolas.linear[:] = slope + parabolas.curvature * parabolas.origin


def write_sums(parabolas: Parabolas, terms: Terms, columns: Floats) -> None:
    """Bring the sums in line with the curvatures."""
    leaning, groups = columns[parabolas.leaning], parabolas.own.shape[-1]
    parabolas.gram[:] = leaning * parabolas.curvature @ leaning.T
    for k, codes in enumerate(terms.codes):
        values = terms.values[terms.starts[k, 0] : terms.starts[k + 1, 0]]
        for a, weighted in enumerate(values * parabolas.curvature):
            for out, others in [(parabolas.own[k], values), (parabolas.cross[k], leaning)]:
                for b, other in enumerate(others):
                    out[b, a] = np.bincount(codes, weighted * other, groups)
