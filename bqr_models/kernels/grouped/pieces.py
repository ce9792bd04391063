"""The rows, arranged so that one vector instruction serves several groups.

Each group is cut into pieces of a few dozen rows at most, and pieces of like length lie side by
side in blocks, one to a lane. Rows that have no effect come after the last block.

The check loss has ρ(wr) = wρ(r), so every row is multiplied by its weight, and a slot that holds no
row is zero. Kernels keep each slot's *excess* e = w(μ - y), whose loss is max(e, 0) - τe.
"""

from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Integers, kernel
from bqr_models.kernels.numerics.lanes import (
    WIDTH,
    aligned_zeros,
    load,
    positive_part,
    repeated,
    store,
    total,
)
from bqr_models.kernels.numerics.linalg import clear, dot
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.rows import Index

_LONGEST_PIECE = 64  # rows; no more than `WIDTH` times so many slots are then empty


@by_reference
class Pieces(NamedTuple):
    """The arrangement, which all chains share."""

    slots: Integers  # of each row
    starts: Integers  # of each block among the slots, and of the rows that have no effect
    owners: Integers  # each piece's group
    values: Floats  # by slot, what multiplies the effect
    totals: Floats  # of those values, by group


def arrange(index: Index, weights: Floats) -> Pieces:
    """Arrange the rows of a term that has one effect for each level."""
    inside, outside = np.flatnonzero(index.codes >= 0), np.flatnonzero(index.codes < 0)
    rows = inside[np.argsort(index.codes[inside], kind="stable")]
    groups = index.codes[rows]
    sizes = np.bincount(groups, minlength=index.levels)
    counts = -(-sizes // _LONGEST_PIECE)
    # A group deals its rows out to its pieces in turn.
    depth, turn = np.divmod(np.arange(len(rows)) - _starts(sizes)[groups], counts[groups])
    piece = _starts(counts)[groups] + turn
    lengths = np.bincount(piece)
    longest_first = np.argsort(-lengths, kind="stable")
    place = np.argsort(longest_first)[piece]
    starts = WIDTH * _starts(lengths[longest_first][::WIDTH])

    slots, owners = np.empty(len(weights), np.int64), np.zeros(WIDTH * (len(starts) - 1), np.int64)
    slots[rows] = starts[place // WIDTH] + WIDTH * depth + place % WIDTH
    slots[outside] = starts[-1] + np.arange(len(outside))
    owners[place] = groups
    weighted = weights[rows] * index.values[0, rows]
    values = aligned_zeros(1, starts[-1] + len(outside))[0]
    values[slots[rows]] = weighted
    return Pieces(slots, starts, owners, values, np.bincount(groups, weighted, index.levels))


def _starts(sizes: Integers) -> Integers:
    return np.append(0, np.cumsum(sizes))


def by_slot(pieces: Pieces, by_row: Floats) -> Floats:
    """Put each row of a matrix, whose columns are the data's rows, in the order of the slots."""
    found = aligned_zeros(len(by_row), len(pieces.values))
    found[:, pieces.slots] = by_row
    return found


class Fit(NamedTuple):
    """One chain's excesses, and its workspace."""

    level: float
    excess: Floats  # by slot
    by_piece: Floats  # two rows


def new_fit(pieces: Pieces, level: float, excess: Floats) -> Fit:
    """Start from each row's weighted `excess`."""
    return Fit(level, by_slot(pieces, excess[None])[0], aligned_zeros(2, len(pieces.owners)))


@kernel
def check_loss(fit: Fit) -> float:
    """Return the loss of all the rows."""
    losses, level = repeated(0.0), repeated(fit.level)
    for at in range(0, len(fit.excess), WIDTH):
        excess = load(fit.excess, at)
        losses = losses + (positive_part(excess) - level * excess)
    return total(losses)


@kernel
def _hand_out(pieces: Pieces, steps: Floats, out: Floats) -> None:
    for piece in range(len(out)):
        out[piece] = steps[np.uint64(pieces.owners[piece])]


@kernel
def rises_by_group(pieces: Pieces, fit: Fit, steps: Floats, out: Floats) -> None:
    """Write how far each group's loss would rise, for each of two rows of `steps` in its effect."""
    first, second = fit.by_piece[0], fit.by_piece[1]
    _hand_out(pieces, steps[0], first)
    _hand_out(pieces, steps[1], second)
    for block in range(len(pieces.starts) - 1):
        one, other = load(first, WIDTH * block), load(second, WIDTH * block)
        here = after_one = after_other = repeated(0.0)
        for at in range(pieces.starts[block], pieces.starts[block + 1], WIDTH):
            excess, values = load(fit.excess, at), load(pieces.values, at)
            here = here + positive_part(excess)
            after_one = after_one + positive_part(excess + one * values)
            after_other = after_other + positive_part(excess + other * values)
        store(first, WIDTH * block, after_one - here)
        store(second, WIDTH * block, after_other - here)
    clear(out)
    for k in range(2):
        rises, own, by_piece = out[k], steps[k], fit.by_piece[k]
        for piece in range(len(by_piece)):
            rises[np.uint64(pieces.owners[piece])] += by_piece[piece]
        for g in range(len(rises)):
            rises[g] -= fit.level * own[g] * pieces.totals[g]


@kernel
def whole_rise(pieces: Pieces, fit: Fit, steps: Floats) -> float:
    """Return how far the loss would rise if every effect took its step."""
    by_piece, rises = fit.by_piece[0], repeated(0.0)
    _hand_out(pieces, steps, by_piece)
    for block in range(len(pieces.starts) - 1):
        step = load(by_piece, WIDTH * block)
        for at in range(pieces.starts[block], pieces.starts[block + 1], WIDTH):
            excess = load(fit.excess, at)
            moved = excess + step * load(pieces.values, at)
            rises = rises + (positive_part(moved) - positive_part(excess))
    return total(rises) - fit.level * dot(steps, pieces.totals, len(steps))


@kernel
def take_steps(pieces: Pieces, fit: Fit, steps: Floats, effects: Floats) -> None:
    """Add the `steps` to the `effects`, and bring the excesses in line."""
    by_piece = fit.by_piece[0]
    _hand_out(pieces, steps, by_piece)
    for block in range(len(pieces.starts) - 1):
        step = load(by_piece, WIDTH * block)
        for at in range(pieces.starts[block], pieces.starts[block + 1], WIDTH):
            store(fit.excess, at, load(fit.excess, at) + step * load(pieces.values, at))
    for g in range(len(effects)):
        effects[g] += steps[g]
