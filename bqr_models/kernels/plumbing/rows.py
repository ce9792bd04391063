"""The data on the working scale, in memory or spread over partitions."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from bqr_models.kernels.compiling import Floats, Integers
from bqr_models.kernels.numerics import tall
from bqr_models.kernels.plumbing.references import by_reference

BATCH, _MOST_IN_BATCH, _BATCH_CELLS = 8000, 32_000, 400_000
_SAMPLED_ROWS, _SAMPLED_PER_COLUMN = 20_000, 200


class Source(Protocol):
    """Rows that can be read a batch at a time."""

    @property
    def total_weight(self) -> float:
        """The sum of the weights."""

    def gather[T](self, function: Callable[["Rows"], T], combine: Callable[[list[T]], T]) -> T:
        """Apply `function` to every batch in one pass, and `combine` the results in any groups."""

    def sample(self) -> "Rows":
        """Return enough rows for a first fit, which may be all of them."""

    def tempered(self, rate: float) -> "Source":
        """Return the rows with every weight multiplied by `rate`."""


@by_reference
class Rows(NamedTuple):
    """Rows in memory, shared by all chains."""

    columns: Floats  # (coefficients, rows)
    response: Floats
    weights: Floats

    @property
    def total_weight(self) -> float:
        """The sum of the weights."""
        return float(self.weights.sum())

    def part(self, rows: slice) -> "Rows":
        """Return a view of some of the rows."""
        return Rows(*(array[..., rows] for array in self))

    def batches(self) -> Iterator["Rows"]:
        """Split the rows, to keep temporary arrays small."""
        size = min(max(_BATCH_CELLS // max(len(self.columns), 1), BATCH), _MOST_IN_BATCH)
        for start in range(0, len(self.response), size):
            yield self.part(slice(start, start + size))

    def tempered(self, rate: float) -> "Rows":
        """Return the rows with every weight multiplied by `rate`."""
        return self if rate == 1 else self._replace(weights=rate * self.weights)

    def gather[T](self, function: Callable[["Rows"], T], combine: Callable[[list[T]], T]) -> T:
        """Apply `function` to every batch, and `combine` the results."""
        return combine([function(batch) for batch in self.batches()])

    def gram(self) -> Floats:
        """Return Σ wᵢ xᵢxᵢ'."""
        return np.sum([tall.gram(x, w) for x, _, w in self.batches()], axis=0)

    def sample(self) -> "Rows":
        """Return evenly spaced rows, or all of them if there are not many."""
        stride = self.sample_stride()
        return Rows(*(array[..., ::stride].copy() for array in self)) if stride > 1 else self

    def sample_stride(self) -> int:
        """Return how far apart the rows of `sample` lie."""
        size, count = self.columns.shape
        stride = count // min(max(count // 12, 3000, 50 * size), sample_size(size))
        return stride if stride > 2 else 1


class Index(NamedTuple):
    """The rows of an index term: each one's level, and the values that multiply its effects."""

    codes: Integers  # negative for a level that has no effects
    values: Floats  # (effect, row)
    levels: int

    @property
    def width(self) -> int:
        """The number of its effects over all the levels."""
        return self.levels * len(self.values)

    def parents(self, outer: Integers) -> Integers | None:
        """Return each level's code in `outer`, or None if a level has rows of several."""
        found = np.zeros(self.levels + 1, np.int64)  # the last is for the negative code
        found[self.codes] = outer
        return found[:-1] if (found[self.codes] == outer).all() else None


def no_rows(size: int) -> Rows:
    """Return what a kernel takes in place of rows that are not in memory."""
    return Rows(np.empty((size, 0)), np.empty(0), np.empty(0))


def has_intercept(columns: Floats) -> bool:
    """Whether the first column is all ones."""
    return bool((columns[0] == 1).all())


def sample_size(columns: int) -> int:
    """Return the most rows that a first fit needs."""
    return max(_SAMPLED_ROWS, _SAMPLED_PER_COLUMN * columns)


def total(parts: list[tuple]) -> tuple:
    """Add up, entry by entry, what each batch returned."""
    return tuple(sum(entries) for entries in zip(*parts, strict=True))
