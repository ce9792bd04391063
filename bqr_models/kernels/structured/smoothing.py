"""A curve's θ, drawn with its coefficients integrated out of a normal likelihood.

The algebra and its notation are those of `collapsed`, for one group whose L is diagonal.
"""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, kernel
from bqr_models.kernels.moves import slicing
from bqr_models.kernels.numerics import linalg
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.state import State
from bqr_models.kernels.structured import structure
from bqr_models.kernels.structured.structure import Structure, Terms

_BRACKET = 3.0


@by_reference
class CurveSpace(NamedTuple):
    """One chain's workspace."""

    factor: Floats  # R
    score: Floats  # r
    vector: Floats  # R⁻¹L'r


def new_curve_space(terms: Structure) -> CurveSpace:
    """Allocate a workspace for the largest of the curves."""
    size = max((len(each.relative) for each in terms.curves), default=0)
    return CurveSpace(factor=np.zeros((size, size)), score=np.zeros(size), vector=np.zeros(size))


@kernel
def move_curve(state: State, terms: Terms, curve: int, gram: Floats, space: CurveSpace) -> None:
    """Slice-sample a curve's θ, with its coefficients following, given the whole `gram`."""
    start, stop = terms.curve_spans[curve, 0], terms.curve_spans[curve, 1]
    coefficients, relative = state.coefficients, terms.relative[start:stop]
    own, dense = coefficients[start:stop], len(coefficients)
    for a in range(len(own)):
        row = gram[start + a]
        others = linalg.dot(row, coefficients, dense) - linalg.dot(row[start:], own, len(own))
        space.score[a] = row[dense] - others
    origin = terms.log_smooth_sd[curve]
    density = _log_curve(terms, curve, origin, gram, space)
    for a in range(len(own)):
        own[a] /= math.exp(origin) * relative[a]
    for a in range(len(own)):
        own[a] *= space.factor[a, a]
        for c in range(a + 1, len(own)):
            own[a] += space.factor[c, a] * own[c]
        own[a] -= space.vector[a]
    trial = slicing.first_trial(state.stream, origin, density, _BRACKET)
    while slicing.fails(trial, _log_curve(terms, curve, trial.point, gram, space)):
        trial = slicing.next_trial(state.stream, trial)
    linalg.add_multiple(1.0, space.vector, own, len(own))
    linalg.solve_upper(space.factor, own)
    for a in range(len(own)):
        own[a] *= math.exp(trial.point) * relative[a]
    terms.log_smooth_sd[curve] = trial.point
    structure.set_curve_variances(terms, state, curve)


@kernel
def _log_curve(terms: Terms, curve: int, point: float, gram: Floats, space: CurveSpace) -> float:
    """Return the marginal log density at log θ = `point`, leaving R and R⁻¹L'r in `space`."""
    start, stop = terms.curve_spans[curve, 0], terms.curve_spans[curve, 1]
    sd, relative, vector = math.exp(point), terms.relative[start:stop], space.vector[: stop - start]
    for a in range(len(vector)):
        vector[a] = sd * relative[a] * space.score[a]
        for b in range(a + 1):
            space.factor[a, b] = sd**2 * relative[a] * relative[b] * gram[start + a, start + b]
        space.factor[a, a] += 1.0
    linalg.cholesky(space.factor, len(vector))
    linalg.solve_lower(space.factor, vector)
    total = structure.log_held_prior(point, terms.curve_scales[curve], terms.curve_holds[curve])
    for a in range(len(vector)):
        total += 0.5 * vector[a] ** 2 - math.log(space.factor[a, a])
    return total
