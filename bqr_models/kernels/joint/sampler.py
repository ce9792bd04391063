"""Preparing the joint model's chains, from a Gaussian approximation that they all share."""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Integers, named_scalars
from bqr_models.kernels.joint import (
    collapsed,
    curvature,
    passes,
    spline,
    variances,
)
from bqr_models.kernels.joint import loss as joint
from bqr_models.kernels.joint.loss import JointLoss
from bqr_models.kernels.joint.mixed import new_mixed_model
from bqr_models.kernels.joint.starting import first_effects
from bqr_models.kernels.joint.sweep import MANY_ROWS, NOMINAL_SIGMA, JointRun, Sweep
from bqr_models.kernels.joint.variances import Families
from bqr_models.kernels.moves import adaptation, hamiltonian
from bqr_models.kernels.plumbing.chain import Chain, Sampler
from bqr_models.kernels.plumbing.layout import Layout
from bqr_models.kernels.plumbing.prior import NewPrior, refresh_variances
from bqr_models.kernels.plumbing.rows import Rows
from bqr_models.kernels.plumbing.state import new_state
from bqr_models.kernels.shaped.cone import Cone
from bqr_models.kernels.structured.metropolis import new_walk
from bqr_models.kernels.structured.shifts import find_shifts
from bqr_models.kernels.structured.structure import Structure

_FIRST_STEP = 0.2
#: With many columns and under so many rows for each parameter, a chain has slow spells that its
#: warm-up can miss. Boston's least effective size fell to 239 without this many sweeps to a draw.
_MANY_COLUMNS, _FEW_ROWS, _CROWDED_SWEEPS = 8, 5, 3
#: With under so many rows for each group effect, the effects hold back the errors' skewness, which
#: is a slow part of every coefficient but too small a part for a warm-up to show.
_FEW_ROWS_FOR_EFFECT, _SMALL_GROUPS_SWEEPS = 4, 2
_PULL_IN = 0.7  # each pull leaves this share of a start's distance from the centre


class ShapePrior(NamedTuple):
    """The prior of the parameters that follow β, in the order of `loss`."""

    order: Integers
    varying: int
    mean: Floats
    families: Families  # over β too; a parameter in no family has the variance `relative`


def joint_sampler(
    rows: Rows,
    sides: Floats,
    half_widths: Floats,
    shape: ShapePrior,
    new_prior: NewPrior,
    structure: Structure,
    cone: Cone | None = None,
) -> Sampler:
    """Prepare chains. Given a `cone`, their coefficients and spreads are the latent ones.

    A row's value lies within its half width of the response, or else beyond it on its side.
    """
    (size, count), first, families = rows.columns.shape, new_prior(), shape.families
    layout = Layout(
        coefficients=size,
        shape=len(shape.mean),
        log_family_sd=len(families.scale),
        reach=2 * spline.COUNT,
        hyperparameters=first.recorded,
        outer=2 * size,
        **hamiltonian.STATISTICS,
        **structure.blocks(),
    )
    mean = np.append(first.mean, shape.mean)
    is_learned = families.scale > 0
    sds = np.where(is_learned, families.scale, 1.0)
    variance = families.relative * np.append(sds, 1.0)[families.family] ** 2
    variance[:size] = first.variance
    guide = curvature.spread_out(rows, sides, half_widths)
    coefficients, typical = curvature.median_fit(guide, first.mean, first.variance)
    begun = None
    if structure.groupings:
        residual = guide.response - coefficients @ guide.columns
        begun = first_effects(guide, structure, residual, first.mean, first.variance)
        guide = guide._replace(response=guide.response - begun.offset)
        coefficients, typical = curvature.median_fit(guide, first.mean, first.variance)
    is_free = np.ones(size, bool)
    if cone:
        coefficients, is_free = cone.nearest(coefficients[None], np.eye(size))[0], ~cone.involved
    point = np.hstack([coefficients, math.log(typical), shape.mean[1:]])
    design = passes.design_of(rows.columns)

    def new_loss(record: Floats) -> JointLoss:
        given = rows, sides, shape.order, shape.varying
        loss = joint.new_loss(*given, record, bool(begun), cone, design, half_widths)
        if begun:
            loss.rows.offset[:] = begun.offset
        return loss

    pilot = new_loss(np.zeros(2 * spline.COUNT))
    centre = curvature.climb(pilot, point, mean, variance)
    joint.evaluate(pilot, centre, gradient := np.empty(len(centre)))
    information = curvature.information(pilot, centre)
    shifts = find_shifts(structure, rows.columns * is_free[:, None] if cone else rows.columns)
    is_tall = count >= MANY_ROWS * len(centre)
    rule = adaptation.TALL_JOINT_TRAJECTORY if is_tall else adaptation.JOINT_TRAJECTORY
    least_sweeps = _least_sweeps(count, size, len(centre), structure)
    leaning = collapsed.leaning_columns(structure, rows.columns, is_free)
    projection = (
        np.linalg.pinv(rows.columns.T, rcond=1e-6) if structure.groupings else np.empty((size, 0))
    )

    def start(rng: np.random.Generator) -> Chain:
        prior = new_prior()._replace(mean=mean, variance=variance.copy())
        own = prior._replace(mean=mean[:size], variance=prior.variance[:size])
        refresh_variances(own, NOMINAL_SIGMA)
        log_sd = np.log(sds) + np.where(is_learned, 0.5 * rng.standard_normal(len(sds)), 0.0)
        median = new_state(rng, layout, own, log_family_sd=log_sd)
        blocks = layout.split(median.draw)
        state = median._replace(prior=prior, coefficients=median.draw[: len(centre)])
        loss = new_loss(blocks["reach"])
        loss = loss._replace(shear=loss.shear._replace(mean=own.mean, variance=own.variance))
        state.coefficients[:] = _dispersed(rng, loss, centre, information + np.diag(1 / variance))
        statistics = layout.scalars(state.draw, hamiltonian.STATISTICS)
        sweep = Sweep(
            median,
            hamiltonian.new_hamiltonian(centre, gradient, information, statistics),
            variances.new_variances(families, blocks["log_family_sd"], len(prior.relative)),
            rule,
            named_scalars(size=_FIRST_STEP, sweeps=0.0, loss=0.0, shared=False),
            np.full(len(centre), np.nan),
            np.zeros(len(centre)),
            np.ascontiguousarray(projection),
            centre[:size] + projection @ loss.rows.offset,
            np.zeros((2, len(centre))),
            blocks["outer"].reshape(2, size),
        )
        variances.write_variances(sweep.variances, prior, prior.variance)
        if not cone:
            curvature.recentre_shear(loss, centre.copy())
        joint.evaluate(loss, state.coefficients, np.empty(0))
        walk = moves = None
        if structure:
            walk = new_walk(rng, structure, shifts, layout, median, count)
        if walk and begun:
            begun.begin(rng, walk.terms)
            moves = new_mixed_model(structure, rows.weights, leaning)
        outer = np.r_[layout.span("outer")][np.tile(~cone.is_detail, 2) if cone else slice(None)]
        watched = np.r_[structure.watched(layout, "coefficients"), outer]
        run = JointRun(state, loss, sweep, walk, moves)
        return Chain(
            run, watched, layout.span("diverging"), run.is_settled, run.expose, least_sweeps
        )

    return Sampler(layout, start)


def _least_sweeps(rows: int, columns: int, parameters: int, structure: Structure) -> int:
    """Return the sweeps to a draw that a chain needs, whatever its warm-up shows."""
    if columns > _MANY_COLUMNS and rows < _FEW_ROWS * parameters and not structure:
        return _CROWDED_SWEEPS
    if rows < _FEW_ROWS_FOR_EFFECT * sum(each.term.width for each in structure.groupings):
        return _SMALL_GROUPS_SWEEPS
    return 1


def _dispersed(
    rng: np.random.Generator, loss: JointLoss, centre: Floats, precision: Floats
) -> Floats:
    """Draw a start from twice the Gaussian's spread, and draw it in if the loss is far higher."""
    unit, none = np.diag(precision) ** -0.5, np.empty(0)
    factor = np.linalg.cholesky(precision * unit * unit[:, None] + 1e-9 * np.eye(len(unit)))
    shift = 2 * unit * np.linalg.solve(factor.T, rng.standard_normal(len(centre)))
    ceiling = joint.evaluate(loss, centre, none) + 2 * len(centre)
    while not joint.evaluate(loss, centre + shift, none) <= ceiling and shift.any():
        shift *= _PULL_IN
    return centre + shift
