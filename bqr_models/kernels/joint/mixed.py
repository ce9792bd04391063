"""The linear mixed model that stands in for the joint model, once each row's loss is a parabola.

A group's effects b then have the precision CC' = A + Σ⁻¹, where A comes from its rows and Σ is
their prior covariance, and

    e = C⁻¹(g + Σ⁻¹b)

is standard normal whatever the other parameters are, where g is the parabolas' gradient in b. The
groups lie along the last axis of every array, so that their small matrix algebra vectorises.
"""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Integers, Scalars, kernel, named_scalars
from bqr_models.kernels.joint.parabolas import Parabolas, new_parabolas
from bqr_models.kernels.joint.passes import RESPONSE
from bqr_models.kernels.numerics import elementary, linalg
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.row_loss import RowLoss, loss_at
from bqr_models.kernels.structured import shifts, structure
from bqr_models.kernels.structured.metropolis import Walk
from bqr_models.kernels.structured.structure import Factor, Structure

_FIRST_STEP = 0.5


@by_reference
class MixedModel(NamedTuple):
    """One chain's stand-in, with the workspace for the moves of all its groupings."""

    parabolas: Parabolas
    steps: Floats  # each group's δ, as (grouping, group)
    langevin_steps: Floats
    scalars: Scalars
    precision: Floats  # Σ⁻¹
    factor: Floats  # C, as (effect, effect, group), with the reciprocals of its diagonal
    present: Floats  # b, as (effect, group), as are the next four
    gradient: Floats  # g
    noise: Floats  # e
    change: Floats  # in b
    standard_change: Floats  # in e
    costs: Floats  # minus the log of each group's acceptance ratio
    taken: Floats  # 1 for each group that moves, and else 0
    whitened: Floats  # C⁻¹ times the parabolas' `cross`
    marginal: Floats  # the precision of the leaning coefficients
    shift: Floats  # of those
    loss: Floats  # by row at the present point, as are the next two
    derivative: Floats
    approximate: Floats  # the parabolas' derivative
    moved: Floats  # the proposed change in each row's effects


def new_mixed_model(terms: Structure, weights: Floats, leaning: Integers) -> MixedModel:
    """Allocate one chain's stand-in."""
    parabolas = new_parabolas(terms, weights, leaning)
    groupings, size, _, groups = parabolas.own.shape
    return MixedModel(
        parabolas=parabolas,
        steps=np.full((groupings, groups), _FIRST_STEP),
        langevin_steps=np.full((groupings, groups), _FIRST_STEP),
        scalars=named_scalars(sweeps=0.0, information=1.0, log_volume=0.0),
        precision=np.zeros((size, size)),
        factor=np.zeros((size, size, groups)),
        present=np.zeros((size, groups)),
        gradient=np.zeros((size, groups)),
        noise=np.zeros((size, groups)),
        change=np.zeros((size, groups)),
        standard_change=np.zeros((size, groups)),
        costs=np.zeros(groups),
        taken=np.zeros(groups),
        whitened=np.zeros((len(leaning), size, groups)),
        marginal=np.zeros((len(leaning), len(leaning))),
        shift=np.zeros(len(leaning)),
        loss=np.zeros(len(weights)),
        derivative=np.zeros(len(weights)),
        approximate=np.zeros(len(weights)),
        moved=np.zeros(len(weights)),
    )


@kernel
def factorise(own: MixedModel, k: int, factor: Factor, walk: Walk) -> None:
    """Write Σ⁻¹, each group's C, and minus half the log determinants of Σ and of CC'."""
    size, groups, root = factor.size, factor.groups, walk.space.root
    structure.write_root(factor, root)
    total = 0.0
    for a in range(size):
        column = own.precision[a][:size]
        linalg.clear(column)
        column[a] = 1.0
        shifts.times_precision(root, column)
        total -= groups * math.log(root[a, a])
    for a in range(size):
        for b in range(a + 1):
            out, rows = own.factor[a, b][:groups], own.parabolas.own[k, a, b]
            prior, information = own.precision[a, b], own.scalars.information
            for g in range(groups):
                out[g] = prior + information * rows[g]
            for c in range(b):
                linalg.add_products(-1.0, own.factor[a, c], own.factor[b, c], out)
            if b < a:
                linalg.multiply(own.factor[b, b], out)
        pivots = own.factor[a, a][:groups]
        for g in range(groups):
            pivots[g] = 1.0 / math.sqrt(pivots[g])
        total += _log_product(pivots)
    own.scalars.log_volume = total


@kernel
def _log_product(values: Floats) -> float:
    """Return Σ log x for positive x, or NaN if any is not. One logarithm serves four of them."""
    quarter, total = len(values) // 4, 0.0
    p, q, r, s = values, values[quarter:], values[2 * quarter :], values[3 * quarter :]
    for g in range(quarter):
        product = p[g] * q[g] * r[g] * s[g]
        total += elementary.log(product) + (product - product)
    for value in values[4 * quarter :]:
        total += math.log(value)
    return total


@kernel
def solve_lower(own: MixedModel, factor: Factor, vectors: Floats) -> None:
    """Replace each group's vector by C⁻¹ times it."""
    for a in range(factor.size):
        out = vectors[a][: factor.groups]
        for c in range(a):
            linalg.add_products(-1.0, own.factor[a, c], vectors[c], out)
        linalg.multiply(own.factor[a, a], out)


@kernel
def solve_upper(own: MixedModel, factor: Factor, vectors: Floats) -> None:
    """Replace each group's vector by C'⁻¹ times it."""
    for a in range(factor.size - 1, -1, -1):
        out = vectors[a][: factor.groups]
        for c in range(a + 1, factor.size):
            linalg.add_products(-1.0, own.factor[c, a], vectors[c], out)
        linalg.multiply(own.factor[a, a], out)


@kernel
def gather(own: MixedModel, factor: Factor, derivative: Floats) -> None:
    """Write b, and the gradient in b that the rows' `derivative` gives."""
    for a in range(factor.size):
        for g in range(factor.groups):
            own.present[a, g] = factor.effects[g * factor.size + a]
        sum_by_group(factor.codes, factor.values[a], derivative, own.gradient[a])


@kernel
def sum_by_group(codes: Integers, left: Floats, right: Floats, out: Floats) -> None:
    """Write Σ left·right over each group's rows.

    It takes four quarters together, since a sum cannot go on until its last term is added.
    """
    linalg.clear(out)
    quarter = len(codes) // 4
    for first in range(quarter):
        for part in range(4):
            i = np.uint64(first + part * quarter)
            out[np.uint64(codes[i])] += left[i] * right[i]
    for last in range(4 * quarter, len(codes)):
        out[codes[last]] += left[last] * right[last]


@kernel
def standardise(own: MixedModel, factor: Factor, out: Floats) -> float:
    """Write e, and return (e'e - b'Σ⁻¹b) / 2 over all the groups."""
    size, groups, total = factor.size, factor.groups, 0.0
    for a in range(size):
        pull = out[a][:groups]
        linalg.clear(pull)
        for b in range(size):
            linalg.add_multiple(own.precision[a, b], own.present[b], pull, groups)
        total -= linalg.dot(pull, own.present[a], groups)
        linalg.add_multiple(1.0, own.gradient[a], pull, groups)
    solve_lower(own, factor, out)
    for a in range(size):
        total += linalg.dot(out[a], out[a], groups)
    return 0.5 * total


@kernel
def approximate(own: MixedModel, factor: Factor, rows: RowLoss) -> None:
    """Find the parabolas' derivatives and their gradient in b."""
    curvature, linear = own.parabolas.curvature, own.parabolas.linear
    response, information = rows.table[RESPONSE], own.scalars.information
    for i in range(len(own.approximate)):
        residual = response[i] - rows.location[i] - rows.offset[i]
        own.approximate[i] = information * (linear[i] - curvature[i] * residual)
    gather(own, factor, own.approximate)


@kernel
def try_change(own: MixedModel, factor: Factor, walk: Walk, rows: RowLoss) -> None:
    """Evaluate the rows with the effects changed, and with their locations at ``walk.trial``."""
    linalg.clear(own.moved)
    for a in range(factor.size):
        values, change = factor.values[a], own.change[a]
        for i in range(len(values)):
            own.moved[i] += values[i] * change[np.uint64(factor.codes[i])]
    linalg.add_multiple(1.0, own.moved, walk.trial, len(own.moved))
    loss_at(rows, walk.trial, rows.parameters)


@kernel
def write_misses(own: MixedModel, walk: Walk, rows: RowLoss) -> None:
    """After `try_change`, write what each row's parabola missed in ``walk.direction``."""
    half = 0.5 * own.scalars.information
    for i in range(len(own.loss)):
        step = walk.trial[i] - rows.location[i]
        expected = step * (own.approximate[i] + half * own.parabolas.curvature[i] * step)
        walk.direction[i] = rows.by_row[i] - own.loss[i] - expected
