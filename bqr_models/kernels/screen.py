"""The check loss, exactly, from only the rows near the fitted plane.

The loss is linear in β over every row whose residual keeps its sign. Write β = centre + factor·z.
Row i can change sign only if ‖z‖ exceeds its threshold |rᵢ| / ‖factor'xᵢ‖, so with the rows
sorted by threshold, the loss at z needs one linear term and about p√n rows.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.approximation import row_spreads
from bqr_models.kernels.compiling import Floats, kernel
from bqr_models.kernels.linalg import add_projections, dot, residuals
from bqr_models.kernels.rows import Rows, Source, total

_BATCH = 1024


class Screen(NamedTuple):
    """The rows that can change sign within `radius` of the centre, and the sum of the others."""

    level: float
    centre: Floats
    whitener: Floats  # the inverse of the factor
    loss: float  # at the centre
    gradient: Floats  # at the centre
    radius: float
    thresholds: Floats  # ascending
    columns: Floats  # of those rows, times their weights
    residuals: Floats  # at the centre, likewise


def build_screen(
    source: Source, level: float, centre: Floats, factor: Floats, radius: float = 0.0
) -> Screen:
    """Sort the rows within `radius`; by default those that a chain near the centre will need."""
    radius = radius or 2 * math.sqrt(len(centre)) + 10
    near = functools.partial(_near_rows, level, centre, factor, radius)
    loss, gradient, table = source.gather(near, _joined)
    table = table.take(np.argsort(table[0], kind="stable"), axis=1)
    whitener = np.linalg.inv(factor)
    return Screen(level, centre, whitener, loss, gradient, radius, table[0], table[2:], table[1])


def _near_rows(
    level: float, centre: Floats, factor: Floats, radius: float, rows: Rows
) -> tuple[float, Floats, Floats]:
    columns, response, weights = rows
    residual = response - centre @ columns
    slope = weights * (level - (residual < 0))
    threshold = np.abs(residual) / row_spreads(columns, factor)
    kept = np.flatnonzero(threshold <= radius)
    weighted = np.vstack([residual[kept], columns[:, kept]]) * weights[kept]
    return float(slope @ residual), -(columns @ slope), np.vstack([threshold[kept], weighted])


def _joined(parts: list[tuple[float, Floats, Floats]]) -> tuple[float, Floats, Floats]:
    loss, gradient = total([part[:2] for part in parts])
    return loss, gradient, np.hstack([part[2] for part in parts])


def no_rows(size: int) -> Rows:
    """Return what `screened_loss` takes in place of rows that are not in memory."""
    return Rows(np.empty((size, 0)), np.empty(0), np.empty(0))


def losses_at(source: Source, level: float, draws: Floats) -> Floats:
    """Return the check loss at each row of `draws`, after one pass."""
    centre, size = draws.mean(axis=0), draws.shape[1]
    covariance = np.atleast_2d(np.cov(draws.T))
    factor = np.linalg.cholesky(covariance + np.diag(1e-6 * np.diag(covariance) + 1e-24))
    radius = np.linalg.norm(np.linalg.solve(factor, (draws - centre).T), axis=0).max()
    screen = build_screen(source, level, centre, factor, 1.01 * radius + 1)
    gradient, workspace = np.empty(size), screen_workspace(size)
    return np.array([screened_loss(screen, no_rows(size), x, gradient, workspace) for x in draws])


def screen_workspace(size: int) -> Floats:
    """Allocate what `screened_loss` writes to, for `size` coefficients."""
    return np.zeros(size + _BATCH + 1)


@kernel
def screened_loss(
    screen: Screen, rows: Rows, coefficients: Floats, gradient: Floats, workspace: Floats
) -> float:
    """Return the check loss at any `coefficients`, and write its gradient.

    Beyond the screen's radius that takes all the `rows`. If they are not in memory, and so empty,
    the result is NaN and the workspace's last entry keeps the greatest distance asked for.
    """
    size = len(coefficients)
    shift, moved = workspace[:size], workspace[size:]
    for j in range(size):
        shift[j] = coefficients[j] - screen.centre[j]
    distance = 0.0
    for j in range(size):
        distance += dot(screen.whitener[j], shift, size) ** 2
    distance = math.sqrt(distance)
    if not distance < screen.radius:
        if not len(rows.response):
            workspace[-1] = distance if distance > workspace[-1] else workspace[-1]
            return np.nan
        return _full_loss(rows, screen.level, coefficients, gradient, moved)

    loss = screen.loss + dot(screen.gradient, shift, size)
    for j in range(size):
        gradient[j] = screen.gradient[j]
    reached = _count_below(screen.thresholds, distance)
    for start in range(0, reached, _BATCH):
        count = min(_BATCH, reached - start)
        before = screen.residuals[start:]
        residuals(screen.columns, start, before, shift, moved[:count])
        for i in range(count):
            crossing = 1.0 * (moved[i] < 0.0) - 1.0 * (before[i] < 0.0)
            loss -= crossing * moved[i]
            moved[i] = crossing
        add_projections(screen.columns, start, moved[:count], gradient)
    return loss


@kernel
def _count_below(ascending: Floats, bound: float) -> int:
    low, high = 0, len(ascending)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ascending[middle] <= bound else (low, middle)
    return low


@kernel
def _full_loss(
    rows: Rows, level: float, coefficients: Floats, gradient: Floats, workspace: Floats
) -> float:
    loss = 0.0
    for j in range(len(gradient)):
        gradient[j] = 0.0
    for start in range(0, len(rows.response), _BATCH):
        weights = rows.weights[start : start + _BATCH]
        residual = workspace[: len(weights)]
        residuals(rows.columns, start, rows.response[start:], coefficients, residual)
        for i in range(len(weights)):
            slope = weights[i] * (level - (residual[i] < 0.0))
            loss += slope * residual[i]
            residual[i] = -slope
        add_projections(rows.columns, start, residual, gradient)
    return loss
