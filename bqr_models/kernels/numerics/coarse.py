"""A screen whose rows are scanned at one byte an entry, for designs with many columns.

A smooth's many columns make the scan too large for the processor's cache in single precision. Here
each row is a unit vector in the Gaussian's own coordinates, where rounding does the same small
harm however collinear the columns are. Its rounding error is known, so the rows that may have
changed sign are still all found, and evaluated exactly.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bqr_models.kernels.compiling import Floats, Integers, Singles, kernel
from bqr_models.kernels.numerics.linalg import add_multiple, clear, dot, short_dot
from bqr_models.kernels.numerics.screen import (
    TILE,
    Screen,
    Workspace,
    crossed,
    loss_beyond,
    rows_reached,
    write_slopes,
)
from bqr_models.kernels.plumbing.rows import Rows

type Bytes = NDArray[np.int8]

_LEVELS = 127
_SLACK = 1e-3  # for the arithmetic, of which the sums are in single precision


class Split(NamedTuple):
    """The coefficients in an `order` whose first so many are `dense`.

    A Gaussian approximation takes each of the others to be independent of all the rest.
    """

    order: Integers  # ascending within each of the two parts
    dense: int
    curvature: Floats  # of the loss, in the dense block

    def thinned(self, curvature: Floats) -> Floats:
        """Return the whole `curvature`, without the entries that the Gaussian leaves out."""
        found, own = np.diag(np.diag(curvature)), self.order[: self.dense]
        found[np.ix_(own, own)] = self.curvature
        return found


def coarsened(split: Split, screen: Screen) -> Screen:
    """Return the screen as `coarse_loss` reads it, with its whitener in the `split`'s order.

    That must be upper triangular, and diagonal beyond the dense block. The `units` become the step
    of each coordinate's rounding, and the `rough_lengths` the length of each row's error.
    """
    count, size = screen.normals.shape
    rows = screen.normals @ np.linalg.inv(screen.whitener)[:, split.order]
    rows /= screen.sizes[:, None]
    steps = np.maximum(rows.max(axis=0, initial=1e-20), -rows.min(axis=0, initial=0)) / _LEVELS
    # Columns of zeros make up a multiple of four.
    tiles = np.zeros((math.ceil(count / TILE), size + -size % 4, TILE), np.int8)
    errors = np.empty(count, np.float32)
    for at, tile in enumerate(tiles):
        own = slice(at * TILE, (at + 1) * TILE)
        rounded = np.rint(np.nan_to_num(rows[own] / steps))
        tile[:size, : len(rounded)] = rounded.T
        errors[own] = np.linalg.norm(rows[own] - rounded * steps, axis=1) + _SLACK
    whitener = np.ascontiguousarray(screen.whitener[np.ix_(split.order, split.order)])
    return screen._replace(
        whitener=whitener, units=steps, rough_normals=tiles, rough_lengths=errors
    )


@kernel
def coarse_loss(
    split: Split,
    screen: Screen,
    rows: Rows,
    point: Floats,
    gradient: Floats,
    workspace: Workspace,
    ramp: float,
    exact: bool,
) -> float:
    """Do what `screened_loss` does, on a `coarsened` screen."""
    size, shift, ordered, distance = len(point), workspace.shift, workspace.ordered, 0.0
    for j in range(size):
        shift[j] = point[j] - screen.centre[j]
    for a, j in enumerate(split.order):
        ordered[a] = shift[j]
    for a in range(size):
        whitened = short_dot(screen.whitener[a][a:], ordered[a:], max(split.dense - a, 1))
        workspace.rough_shift[a] = whitened * screen.units[a]
        distance += whitened**2
    distance = math.sqrt(distance)
    if not distance < screen.radius:
        return loss_beyond(screen, rows, point, gradient, workspace, distance)

    loss = screen.loss + dot(screen.gradient, shift, size)
    steering, reached = rows_reached(screen, distance, ramp, exact)
    clear(workspace.rough_gradient)
    for start in range(0, max(steering, reached), TILE):
        tile = screen.rough_normals[start // TILE]
        _write_moves(tile, workspace.rough_shift, workspace.moves)
        if start < reached:
            loss += crossed(screen, start, min(TILE, reached - start), distance, workspace)
        if start < steering:
            clear(workspace.slopes)
            write_slopes(screen, start, min(TILE, steering - start), ramp, workspace)
            _add_projections(tile, workspace.slopes, workspace.rough_gradient)
    clear(ordered)
    for a in range(size):
        whitened = workspace.rough_gradient[a] * screen.units[a] * screen.largest_size
        add_multiple(whitened, screen.whitener[a][a:], ordered[a:], max(split.dense - a, 1))
    for a, j in enumerate(split.order):
        gradient[j] = screen.gradient[j] + ordered[a]
    return loss


@kernel
def _write_moves(tile: Bytes, shift: Singles, out: Singles) -> None:
    clear(out)
    for j in range(0, len(tile), 4):
        a, b, c, d = shift[j], shift[j + 1], shift[j + 2], shift[j + 3]
        p, q, r, s = tile[j], tile[j + 1], tile[j + 2], tile[j + 3]
        for i in range(TILE):
            first = a * np.float32(p[i]) + b * np.float32(q[i])
            out[i] += first + c * np.float32(r[i]) + d * np.float32(s[i])


@kernel
def _add_projections(tile: Bytes, values: Singles, out: Singles) -> None:
    for j in range(0, len(tile), 4):
        p, q, r, s = tile[j], tile[j + 1], tile[j + 2], tile[j + 3]
        a = b = c = d = np.float32(0.0)
        for i in range(TILE):
            a += values[i] * np.float32(p[i])
            b += values[i] * np.float32(q[i])
            c += values[i] * np.float32(r[i])
            d += values[i] * np.float32(s[i])
        out[j] += a
        out[j + 1] += b
        out[j + 2] += c
        out[j + 3] += d
