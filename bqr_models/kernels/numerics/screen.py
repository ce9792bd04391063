"""The check loss, exactly, from only the rows near the fitted quantile.

The loss is linear in β over every row whose residual keeps its sign. Write β = centre + factor·z.
Row i can change sign only if ‖z‖ exceeds its threshold |rᵢ| / ‖factor'xᵢ‖, so with the rows
sorted by threshold, the loss at z needs one linear term and about p√n rows.

Those rows are scanned in single precision, with a margin for its rounding, and only the few that
may have changed sign are evaluated in double precision.
"""

import functools
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from bqr_models.kernels.compiling import (
    Floats,
    Integers,
    Scalars,
    Singles,
    inlined,
    kernel,
    named_scalars,
)
from bqr_models.kernels.numerics.approximation import Approximation
from bqr_models.kernels.numerics.band import find_band
from bqr_models.kernels.numerics.linalg import (
    add_projections,
    add_rough_projections,
    clear,
    dot,
    residuals,
    rough_fit,
    short_dot,
)
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.rows import Rows, Source, total

_BATCH = 1024
TILE = 256  # rows whose columns lie together
_ROUNDING = 2.0**-23  # twice that of one operation in single precision
# At the distance d, a row's fitted value moves by about d/√p of its sds. A row whose threshold is
# so many times that hardly ever changes sign, and is left out of the gradient.
_GRADIENT_REACH = 3.0


@by_reference
class Screen(NamedTuple):
    """The rows that can change sign within `radius` of the centre, and the sum of the others.

    At the centre plus δ, row i adds max(normalᵢ'δ - gapᵢ, 0) to the linear term.
    """

    level: float
    centre: Floats
    whitener: Floats  # the inverse of the factor
    loss: float  # at the centre
    gradient: Floats  # at the centre
    radius: float
    largest_size: float  # keeps single precision within its range
    thresholds: Floats  # ascending
    normals: Floats  # (row, coefficient)
    gaps: Floats
    sizes: Floats  # the sd of normalᵢ'δ, which is the gap over the threshold
    units: Floats  # each coefficient's sd
    rough_normals: np.ndarray  # (tile, coefficient, row), in those units and over those sizes
    rough_lengths: Singles


@kernel
def usual_radius(size: int) -> float:
    """Return the distance that a chain near the centre stays within."""
    return 1.5 * math.sqrt(size) + 9.0


def build_screen(
    source: Source, level: float, centre: Floats, factor: Floats, radius: float = 0.0
) -> Screen:
    """Sort the rows within `radius`; by default those that a chain near the centre will need."""
    size, radius = len(centre), max(radius, usual_radius(len(centre)))
    near = functools.partial(_near_rows, level, centre, factor, radius)
    loss, gradient, thresholds, normals, gaps, sizes = source.gather(near, _joined)
    order = np.argsort(thresholds, kind="stable")
    screen = Screen(
        level=level,
        centre=centre,
        whitener=np.linalg.inv(factor),
        loss=loss,
        gradient=gradient,
        radius=radius,
        largest_size=float(sizes[thresholds <= usual_radius(size)].max(initial=1e-100)),
        thresholds=thresholds[order],
        normals=normals.take(order, axis=0),
        gaps=gaps[order],
        sizes=sizes[order],
        units=np.linalg.norm(factor, axis=1),
        rough_normals=np.zeros((math.ceil(len(order) / TILE), size, TILE), np.float32),
        rough_lengths=np.empty(len(order), np.float32),
    )
    _round(screen)
    return screen


def _near_rows(level: float, centre: Floats, factor: Floats, radius: float, rows: Rows) -> tuple:
    band = find_band(rows, centre, factor, radius)
    columns, weights = rows.columns.T[band.near], rows.weights[band.near]
    gaps, sizes = weights * np.abs(band.residual), weights * band.sd
    normals = columns * np.where(band.residual < 0, -weights, weights)[:, None]
    return *band.check_loss(rows.columns, level), gaps / sizes, normals, gaps, sizes


def _joined(parts: list[tuple]) -> tuple:
    rows = zip(*(part[2:] for part in parts), strict=True)
    return *total([part[:2] for part in parts]), *map(np.concatenate, rows)


@kernel
def _round(screen: Screen) -> None:
    for i, normal in enumerate(screen.normals):
        length = 0.0
        for j in range(len(normal)):
            entry = normal[j] * screen.units[j] / screen.sizes[i]
            screen.rough_normals[i // TILE, j, i % TILE] = entry
            length += entry**2
        screen.rough_lengths[i] = math.sqrt(length)


@by_reference
class Workspace(NamedTuple):
    """What `screened_loss` writes to."""

    shift: Floats
    ordered: Floats  # a vector in the order of a coarse screen
    rough_shift: Singles
    rough_gradient: Singles
    moves: Singles  # of a tile's rows, in their sds
    slopes: Singles
    suspects: Integers
    residual: Floats
    unreached: Scalars  # the greatest distance at which it lacked the rows

    @classmethod
    def of_size(cls, size: int) -> "Workspace":
        """Allocate a workspace for so many coefficients."""
        padded = size + -size % 4  # as a coarse screen's columns are
        return cls(
            shift=np.zeros(size),
            ordered=np.zeros(size),
            rough_shift=np.zeros(padded, np.float32),
            rough_gradient=np.zeros(padded, np.float32),
            moves=np.zeros(TILE, np.float32),
            slopes=np.zeros(TILE, np.float32),
            suspects=np.zeros(TILE, np.int64),
            residual=np.zeros(_BATCH),
            unreached=named_scalars(distance=0.0),
        )


class GrowingScreen:
    """A shared screen that fetches rows on demand, so chains stay exact with few in memory."""

    def __init__(
        self,
        source: Source,
        level: float,
        near: Approximation,
        finish: Callable[[Screen], Screen] = lambda screen: screen,
    ) -> None:
        self._build = functools.partial(build_screen, source, level, near.centre, near.factor)
        self._finish, self._lock = finish, threading.Lock()
        self.screen = finish(self._build())

    def run(self, sweeps: Callable[[Screen], None], state: Any, workspace: Workspace) -> None:
        """Make some sweeps. If one left the screen, undo them all, fetch more rows, and repeat.

        The random stream is part of `state`, so the draws are those that all the rows would give.
        """
        before = [(array, array.copy()) for array in _arrays(state)]
        while True:
            workspace.unreached.distance = 0.0
            sweeps(self.screen)
            if not (distance := workspace.unreached.distance):
                return
            with self._lock:
                if distance >= self.screen.radius:  # unless another chain has just grown it
                    self.screen = self._finish(self._build(radius=1.5 * distance))
            for array, saved in before:
                array[...] = saved


def _arrays(state: Any) -> Iterator[Any]:
    if isinstance(state, np.ndarray):
        yield state
    elif isinstance(state, np.record):
        yield state.base
    elif isinstance(state, tuple):
        for part in state:
            yield from _arrays(part)


@kernel
def screened_loss(
    screen: Screen,
    rows: Rows,
    point: Floats,
    gradient: Floats,
    workspace: Workspace,
    ramp: float,
    exact: bool,
) -> float:
    """Write a smoothed gradient of the check loss at any `point`, and if `exact` return the loss.

    Each row's kink is spread over `ramp` of its sds. Hamiltonian Monte Carlo needs only a force
    that depends on the point alone, and can take longer steps on one that is continuous.
    Beyond the screen's radius this takes all the `rows`. If they are not in memory, and so empty,
    the result is NaN and ``workspace.unreached`` says how far the screen must grow.
    """
    size, shift = len(point), workspace.shift
    rough_length = distance = 0.0
    for j in range(size):
        shift[j] = point[j] - screen.centre[j]
        workspace.rough_shift[j] = shift[j] / screen.units[j]
        rough_length += (shift[j] / screen.units[j]) ** 2
    for j in range(size):
        distance += short_dot(screen.whitener[j], shift, size) ** 2
    distance = math.sqrt(distance)
    if not distance < screen.radius:
        return loss_beyond(screen, rows, point, gradient, workspace, distance)

    loss = screen.loss + dot(screen.gradient, shift, size)
    steering, reached = rows_reached(screen, distance, ramp, exact)
    margin = (size + 8) * _ROUNDING * math.sqrt(rough_length) + 1e-30
    clear(workspace.rough_gradient)
    for start in range(0, max(steering, reached), TILE):
        tile = screen.rough_normals[start // TILE]
        rough_fit(
            tile, min(TILE, max(steering, reached) - start), workspace.rough_shift, workspace.moves
        )
        if start < reached:
            loss += crossed(screen, start, min(TILE, reached - start), margin, workspace)
        if start < steering:
            count = min(TILE, steering - start)
            write_slopes(screen, start, count, ramp, workspace)
            add_rough_projections(tile, count, workspace.slopes, workspace.rough_gradient)
    for j in range(size):
        gradient[j] = (
            screen.gradient[j] + workspace.rough_gradient[j] * screen.largest_size / screen.units[j]
        )
    return loss


@inlined
def loss_beyond(
    screen: Screen,
    rows: Rows,
    point: Floats,
    gradient: Floats,
    workspace: Workspace,
    distance: float,
) -> float:
    """Return the loss at a point outside the screen, or NaN if the rows are not in memory."""
    unreached = workspace.unreached
    if not len(rows.response):
        unreached.distance = distance if distance > unreached.distance else unreached.distance
        return np.nan
    return _full_loss(rows, screen.level, point, gradient, workspace.residual)


@inlined
def rows_reached(screen: Screen, distance: float, ramp: float, exact: bool) -> tuple[int, int]:
    """Count the rows that the gradient needs at some distance, and those that the loss does."""
    size = len(screen.centre)
    reach = min(_GRADIENT_REACH * distance / math.sqrt(size), distance) + 0.5 * ramp
    steering = count_within(screen.thresholds, min(reach, max(distance, usual_radius(size))))
    return steering, count_within(screen.thresholds, distance) if exact else 0


@inlined
def write_slopes(screen: Screen, start: int, count: int, ramp: float, workspace: Workspace) -> None:
    """Write what each of a tile's rows adds to the smoothed gradient, given their moves."""
    thresholds, sizes = screen.thresholds[start:], screen.sizes[start:]
    for i in range(count):
        share = 0.5 + (workspace.moves[i] - thresholds[i]) / ramp
        share = share if share > 0.0 else 0.0
        workspace.slopes[i] = (share if share < 1.0 else 1.0) * sizes[i] / screen.largest_size


@kernel
def count_within(ascending: Floats | Singles, bound: float) -> int:
    """Count the values up to `bound`. ``np.searchsorted`` would take a second to compile."""
    low, high = 0, len(ascending)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ascending[middle] <= bound else (low, middle)
    return low


@kernel
def crossed(screen: Screen, start: int, count: int, margin: float, workspace: Workspace) -> float:
    """Return what a tile's rows that have changed sign add to the loss."""
    thresholds, lengths = screen.thresholds[start:], screen.rough_lengths[start:]
    found, total, shift = 0, 0.0, workspace.shift
    for i in range(count):
        workspace.suspects[found] = start + i
        found += workspace.moves[i] + margin * lengths[i] > thresholds[i]
    for i in workspace.suspects[:found]:
        excess = short_dot(screen.normals[i], shift, len(shift)) - screen.gaps[i]
        total += excess if excess > 0.0 else 0.0
    return total


@kernel
def _full_loss(rows: Rows, level: float, point: Floats, gradient: Floats, scratch: Floats) -> float:
    loss = 0.0
    clear(gradient)
    for start in range(0, len(rows.response), _BATCH):
        weights = rows.weights[start : start + _BATCH]
        residual = scratch[: len(weights)]
        residuals(rows.columns, start, rows.response[start:], point, residual)
        for i in range(len(weights)):
            score = weights[i] * (level - (residual[i] < 0.0))
            loss += score * residual[i]
            residual[i] = -score
        add_projections(rows.columns, start, residual, gradient)
    return loss
