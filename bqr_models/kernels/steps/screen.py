"""The averaged loss near its least, from a polynomial and the rows that cross an end of their step.

As in `numerics.screen`, write β = centre + δ = centre + factor·z. A row's loss is linear outside
its step and smooth inside, so until it crosses an end it is part of one polynomial in δ. It can
cross only once ‖z‖ passes a threshold, by which the ends are sorted.

For rounded values the polynomial is quadratic. For counts it is the exponential's series to the
fourth power, which is used only where the rest provably moves the log density by under 1e-4.
Anywhere else, every row is evaluated. The crossings and the higher powers add little to the log
density, so single precision holds them to about 1e-6.
"""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Singles, kernel
from bqr_models.kernels.numerics import linalg, tall
from bqr_models.kernels.numerics.approximation import Approximation
from bqr_models.kernels.numerics.screen import count_within
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.rows import Rows
from bqr_models.kernels.steps.loss import Steps, losses_and_slopes

_BATCH = 512  # rows
_MARGIN = 4.0  # added to the typical ‖z‖, to give a radius that a chain seldom leaves
_MOST_MOVE = 0.3  # of κμ within that radius, for a row that the series stand for
_SERIES = tuple(np.float32(1 / math.factorial(k)) for k in range(7, 1, -1))  # (eˣ - 1 - x) / x²
_MOST_ERROR = 1e-4
# The two ends of a narrow step have large changes, which must not cancel in single precision.
_MOST_CHANGE = 0.1
# The polynomial saves time if it has under so many terms for each row that it stands for.
_TERMS_PER_ROW, _MOST_MONOMIALS = 8, 600
_ZERO = np.float32(0)


class _Exact(NamedTuple):
    """Rows that are evaluated one by one."""

    columns: Floats
    table: Floats


class _Ends(NamedTuple):
    """The ends of steps that μ can cross, from the nearest to the furthest.

    One that is crossed by e = normal'z - threshold, in sds of μ, adds change·(eᵇᵉ - 1 - be) / b².
    """

    thresholds: Singles
    normals: Singles  # (coefficient, end)
    changes: Singles
    bends: Singles


@by_reference
class Scratch(NamedTuple):
    """What `screened_loss` writes to."""

    shift: Floats
    gaps: Floats  # of a batch of rows, as are the losses
    losses: Floats
    monomials: Singles  # z, and then any products zⱼzₖ for k ≤ j
    pulls: Singles  # on each of those
    moves: Singles  # of each end's μ
    slopes: Singles  # in z


@by_reference
class StepScreen(NamedTuple):
    """The loss is the sum of the `loose` rows', the polynomial, and the crossed `ends`'."""

    level: float
    bend: float
    centre: Floats
    whitener: Floats  # the inverse of the factor
    radius: float
    loss: float  # at the centre, as is the gradient
    gradient: Floats
    curvature: Floats
    temperature: float  # the unit of loss in what is held in single precision
    higher: Singles  # the third and fourth powers, as a quadratic form in the monomials
    ends: _Ends
    loose: _Exact
    every: _Exact


def build_screen(rows: Rows, steps: Steps, level: float, near: Approximation) -> StepScreen:
    """Expand the loss about the approximation's centre."""
    size, table, bend = len(near.centre), steps.table(rows), steps.bend
    fit, variance = tall.fits_and_variances(near.centre, near.factor, rows.columns)
    sd, radius = np.sqrt(variance + 1e-300), math.sqrt(size) + _MARGIN
    gaps = table[0] - fit
    is_inside = (gaps >= 0) & (gaps <= steps.width)
    is_near = np.maximum(-gaps, gaps - steps.width) < radius * sd
    is_steep = rows.weights * steps.density * variance > _MOST_CHANGE * near.temperature
    is_loose = is_near & (is_steep | (bend * radius * sd > _MOST_MOVE))
    monomials = size * (size + 3) // 2
    affordable = min(_TERMS_PER_ROW * np.sum(is_inside & ~is_loose), _MOST_MONOMIALS**2)
    if bend and monomials**2 > affordable:
        is_loose |= is_inside

    slopes, losses = gaps.copy(), np.empty(len(gaps))
    losses_and_slopes(table, 0, level, bend, slopes, losses)
    slopes[is_loose] = losses[is_loose] = 0.0
    smooth = np.flatnonzero(is_inside & ~is_loose)
    curvature = (rows.weights * steps.density)[smooth] * np.exp(-bend * gaps[smooth])
    columns, unit = rows.columns.take(smooth, axis=1), near.temperature
    return StepScreen(
        level,
        bend,
        near.centre,
        np.ascontiguousarray(np.linalg.inv(near.factor)),
        radius,
        float(losses.sum()),
        rows.columns @ slopes,
        tall.gram(columns, curvature) if len(smooth) else np.zeros((size, size)),
        unit,
        _higher_powers(columns, curvature / unit, bend, near.factor),
        _ends(rows, steps, np.flatnonzero(is_near & ~is_loose), gaps, sd, radius, near),
        _Exact(rows.columns.compress(is_loose, axis=1), table.compress(is_loose, axis=1)),
        _Exact(np.ascontiguousarray(rows.columns), table),
    )


def _higher_powers(columns: Floats, curvature: Floats, bend: float, factor: Floats) -> Singles:
    """Write Σ cᵢ (κt³/6 + κ²t⁴/24), where t = xᵢ'δ, as a quadratic form in z's monomials."""
    size = len(columns)
    if not (bend and len(curvature)):
        return np.zeros((0, 0), np.float32)
    left, right = np.tril_indices(size)
    repeats = np.r_[np.ones(size), np.where(left == right, 1.0, 2.0)]
    form = np.zeros((len(repeats), len(repeats)))
    for start in range(0, len(curvature), _BATCH):
        x = (bend * factor.T @ columns[:, start : start + _BATCH]).astype(np.float32)
        monomials = np.vstack([x, x[left] * x[right]])
        monomials *= (np.sqrt(curvature[start : start + _BATCH]) / bend).astype(np.float32)
        form += monomials @ monomials.T
    form[:size, :size] = 0.0
    form[size:, size:] /= 2
    return (form * repeats * repeats[:, None] / 12).astype(np.float32)


def _ends(
    rows: Rows,
    steps: Steps,
    chosen: np.ndarray,
    gaps: Floats,
    sd: Floats,
    radius: float,
    near: Approximation,
) -> _Ends:
    """Sort the ends that the `chosen` rows can cross within the `radius`."""
    own, gaps, sd = steps.part(chosen), gaps[chosen], sd[chosen]
    # The curvature stops at the upper end and starts at the lower, on the way up.
    at_upper = rows.weights[chosen] * own.density * sd**2 / near.temperature
    upward = np.hstack([-at_upper, at_upper * np.exp(-own.bend * own.width)])
    sides = np.where(np.hstack([gaps >= 0, gaps > own.width]), 1.0, -1.0)
    thresholds = (np.abs([gaps, gaps - own.width]) / sd).ravel()
    order = np.flatnonzero(thresholds < radius)
    order = order[np.argsort(thresholds[order])]
    owners, sides = order % max(len(chosen), 1), sides[order]
    normals = near.factor.T @ rows.columns.take(chosen[owners], axis=1) * (sides / sd[owners])
    return _Ends(
        thresholds=thresholds[order].astype(np.float32),
        normals=np.ascontiguousarray(normals, np.float32),
        changes=(sides * upward[order]).astype(np.float32),
        bends=(own.bend * sides * sd[owners]).astype(np.float32),
    )


def new_scratch(screen: StepScreen) -> Scratch:
    """Allocate one chain's workspace."""
    size = len(screen.centre)
    monomials = max(size, len(screen.higher))
    return Scratch(
        shift=np.empty(size),
        gaps=np.empty(_BATCH),
        losses=np.empty(_BATCH),
        monomials=np.zeros(monomials, np.float32),
        pulls=np.zeros(monomials, np.float32),
        moves=np.zeros_like(screen.ends.thresholds),
        slopes=np.zeros(size, np.float32),
    )


@kernel
def screened_loss(screen: StepScreen, point: Floats, gradient: Floats, scratch: Scratch) -> float:
    """Return the loss at any `point`, and write its `gradient` unless that is empty."""
    size, shift, distance, wanted = len(point), scratch.shift, 0.0, len(gradient) > 0
    for j in range(size):
        shift[j] = point[j] - screen.centre[j]
    for j in range(size):
        z = linalg.short_dot(screen.whitener[j], shift, size)
        scratch.monomials[j], scratch.slopes[j], distance = z, 0.0, distance + z * z
    distance = math.sqrt(distance)
    reached = count_within(screen.ends.thresholds, distance)
    linalg.clear(gradient)
    if not distance < screen.radius or screen.loose.table.size == screen.every.table.size:
        return _exact(screen, screen.every, point, gradient, scratch)
    small, quartic = _higher(screen.higher, size, scratch)
    # The fifth power and all later ones add up to at most this.
    move = _MOST_MOVE * distance / screen.radius
    if not quartic * move * math.exp(move) / 5 <= _MOST_ERROR:
        return _exact(screen, screen.every, point, gradient, scratch)

    small += _crossed(screen.ends, reached, scratch, wanted)
    total = screen.loss + screen.temperature * small
    for j in range(size):
        pull = linalg.short_dot(screen.curvature[j], shift, size)
        total += shift[j] * (screen.gradient[j] + 0.5 * pull)
        if wanted:
            gradient[j] += screen.gradient[j] + pull
            slope = screen.temperature * scratch.slopes[j]
            linalg.add_multiple(slope, screen.whitener[j], gradient, size)
    return total + _exact(screen, screen.loose, point, gradient, scratch)


@kernel
def _higher(form: Singles, size: int, scratch: Scratch) -> tuple[float, float]:
    """Return the higher powers' sum and the fourth power's part of it, and add their slopes."""
    monomials, pulls, slopes = scratch.monomials, scratch.pulls, scratch.slopes
    if not len(form):
        return 0.0, 0.0
    at = size
    for j in range(size):
        for k in range(j + 1):
            monomials[at] = monomials[j] * monomials[k]
            at += 1
    linalg.rough_fit(form, len(form), monomials, pulls)
    half_cubic, rest, at = 0.0, 0.0, size
    for j in range(size):
        half_cubic += monomials[j] * pulls[j]
        slopes[j] += 2.0 * pulls[j]
        for k in range(j + 1):
            rest += monomials[at] * pulls[at]
            slopes[j] += 2.0 * pulls[at] * monomials[k]
            slopes[k] += 2.0 * pulls[at] * monomials[j]
            at += 1
    return half_cubic + rest, rest - half_cubic


@kernel
def _crossed(ends: _Ends, count: int, scratch: Scratch, wanted: bool) -> float:
    """Return what the nearest `count` ends add, and if their slopes are `wanted` add those."""
    moves, total = scratch.moves, _ZERO
    if not count:
        return 0.0
    linalg.rough_fit(ends.normals, count, scratch.monomials, moves)
    for i in range(count):
        past, series = moves[i] - ends.thresholds[i], _ZERO
        past = past if past > _ZERO else _ZERO
        for coefficient in _SERIES:
            series = series * (ends.bends[i] * past) + coefficient
        curve = past * past * series
        total += ends.changes[i] * curve
        moves[i] = ends.changes[i] * (past + ends.bends[i] * curve)
    if wanted:
        linalg.add_rough_projections(ends.normals, count, moves, scratch.slopes)
    return float(total)


@kernel
def _exact(
    screen: StepScreen, rows: _Exact, point: Floats, gradient: Floats, scratch: Scratch
) -> float:
    """Return the loss of these `rows`, and add to the `gradient`."""
    count, total = rows.table.shape[1], 0.0
    for start in range(0, count, _BATCH):
        gaps = scratch.gaps[: min(_BATCH, count - start)]
        linalg.residuals(rows.columns, start, rows.table[0][start:], point, gaps)
        total += losses_and_slopes(
            rows.table, start, screen.level, screen.bend, gaps, scratch.losses
        )
        if len(gradient):
            linalg.add_projections(rows.columns, start, gaps, gradient)
    return total
