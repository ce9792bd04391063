"""Which factors are large enough to be held as codes, and how their rows are coded."""

import math
from dataclasses import dataclass
from typing import Never

import numpy as np
import pandas as pd

from bqr_models.inputs.formulas.blocks import Block
from bqr_models.inputs.formulas.codings import Coding
from bqr_models.inputs.formulas.dtypes import Dtypes, with_dtypes
from bqr_models.inputs.formulas.indexed import Codes, IndexCoding
from bqr_models.inputs.formulas.labels import level_label
from bqr_models.inputs.formulas.parsing import ParsedFormula
from bqr_models.inputs.frames import take_columns
from bqr_models.inputs.limits import MOST_LEVELS, is_within_size
from bqr_models.kernels.plumbing.rows import Index

_FEWEST_INDEXED, _MOST_DENSE_CELLS = 50, 100_000_000


@dataclass(frozen=True, eq=False)
class FactorCoding(IndexCoding[Never]):
    """A factor of many levels, under the usual contrasts with its first level."""

    is_random = False

    coding: Coding
    reduced: bool  # whether that level has no coefficient
    position: int  # how many of the dense columns come before its coefficients
    dtypes: Dtypes  # of the fitted rows

    @property
    def name(self) -> str:
        return self.coding.expression.text

    @property
    def has_base_level(self) -> bool:
        return self.reduced

    @property
    def _levels(self) -> list[object]:
        """The levels that have a coefficient."""
        return (self.coding.levels or [])[self.reduced :]

    @property
    def coefficients(self) -> list[str]:
        start = f"{self.name}[T." if self.reduced else f"{self.name}["
        return [f"{start}{level}]" for level in self._levels]

    def coefficient_labels(self) -> list[str]:
        return [level_label(self.coding, level) for level in self._levels]

    def encode(self, table: pd.DataFrame) -> Index:
        frame = take_columns(table, self.coding.expression.columns)
        complete, codes = frame.notna().all(axis=1).to_numpy(), np.full(len(frame), -1)
        if complete.any():
            codes[complete] = self.coding.values(with_dtypes(frame[complete], self.dtypes))[0]
        count = self.coding.width - self.reduced
        return Index(np.maximum(codes - self.reduced, -1), self.multipliers(table), count)


def held_as_codes(
    alone: set[str],
    codes: Codes,
    formula: ParsedFormula,
    codings: dict[str, Coding],
    frame: pd.DataFrame,
) -> set[str]:
    """Choose the large factors, among the expressions that are `alone` in their terms."""
    large = {x for x in alone if codings[x].has_dummies and _is_large(codings[x].width, len(frame))}
    if codes is Codes.IF_NEEDED:
        fixed = large & formula.fixed.keys()  # whose prior is the same either way
        large = fixed | _too_large_for_columns(large, formula, codings, frame)
    if all({*term.factors} & large for term in formula.terms):  # a kernel needs one column
        return set()
    return large


def _is_large(levels: int, rows: int) -> bool:
    """Whether a factor is quicker as codes than as dummies, or too large for those."""
    slow = levels > min(0.7 * math.sqrt(rows), MOST_LEVELS) or levels * rows > _MOST_DENSE_CELLS
    return levels >= _FEWEST_INDEXED and slow


def _too_large_for_columns(
    large: set[str], formula: ParsedFormula, codings: dict[str, Coding], frame: pd.DataFrame
) -> set[str]:
    """Return the large factors with too many levels, or all if the design is still too large."""
    columns = {text: codings[text].expression.bare_column for text in large}
    found = {text for text, name in columns.items() if name and frame[name].nunique() > MOST_LEVELS}
    rest = (term for term in formula.terms if not {*term.factors} & found)
    width = sum(math.prod(codings[text].width for text in term.factors) for term in rest)
    return found if is_within_size(width, len(frame)) else large


def without_factors(
    blocks: tuple[Block, ...], codings: dict[str, Coding], large: set[str], dtypes: Dtypes
) -> tuple[tuple[Block, ...], list[FactorCoding]]:
    """Return the blocks that stay as columns, and a coding in place of each `large` factor's."""
    dense, factors = list[Block](), []
    for block in blocks:
        if {*block.term.factors} & large:
            ((text, reduced),) = block.parts
            before = sum(len(each.names(codings)) for each in dense)
            factors.append(FactorCoding(codings[text], reduced, before, dtypes))
        else:
            dense.append(block)
    factors.sort(key=lambda factor: factor.coding.expression.is_fixed)  # the slopes' come first
    return tuple(dense), factors
