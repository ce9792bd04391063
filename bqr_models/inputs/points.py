"""Rows at which a linear predictor is evaluated."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bqr_models.kernels.compiling import Floats
from bqr_models.kernels.plumbing.rows import Index


class Points(NamedTuple):
    """Columns like the design's, and the rows' codes in the first so many of its index terms.

    A computed term needs the rows themselves. Points that have neither `positions` nor `table`
    leave it out, and those with no `offset` leave that out.
    """

    columns: Floats
    indices: tuple[Index, ...] = ()
    positions: np.ndarray | None = None  # among the fitted rows, if they are those
    table: pd.DataFrame | None = None  # or else the columns that a custom function reads
    offset: Floats | None = None

    @property
    def rows(self) -> int:
        """The number of rows."""
        return self.columns.shape[1]

    def part(self, rows: slice | np.ndarray) -> Self:
        """Return the points at some of the rows."""
        indices = (Index(x.codes[rows], x.values[:, rows], x.levels) for x in self.indices)
        positions = None if self.positions is None else self.positions[rows]
        table = None if self.table is None else self.table.iloc[rows]
        offset = None if self.offset is None else self.offset[rows]
        return type(self)(self.columns[:, rows], tuple(indices), positions, table, offset)

    def distinct(self) -> tuple[Self, np.ndarray]:
        """Return the points without any that repeat another, and each row's place in those."""
        if self.positions is not None or self.table is not None:  # a computed term tells any apart
            return self, np.arange(self.rows)
        coded = (each for index in self.indices for each in (index.codes, index.values))
        keys = np.vstack([self.columns, self.with_offset(np.zeros(self.rows)), *coded])
        _, firsts, places = np.unique(keys, axis=1, return_index=True, return_inverse=True)
        return self.part(firsts), places

    def with_offset(self, location: Floats) -> Floats:
        """Add any offset to the rest of μ, whose last axis is the rows."""
        return location if self.offset is None else location + self.offset

    def parts(self, size: int) -> list[Self]:
        """Split the points into runs of `size` rows, to keep temporary arrays small."""
        size = max(size, 1)
        return [self.part(slice(at, at + size)) for at in range(0, max(self.rows, 1), size)]
