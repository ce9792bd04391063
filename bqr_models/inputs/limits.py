"""The largest design that is built, checked before anything is allocated."""

import ast
import math

import pandas as pd

from bqr_models.errors import InputError
from bqr_models.inputs.formulas import ParsedFormula, Piece
from bqr_models.inputs.frames import is_categorical

MOST_LEVELS = 1_000
MOST_COLUMNS = 10_000
MOST_CELLS = 500_000_000
_FEWEST_IDENTIFIERS = 20
_BASES = {"bs", "cr", "cs", "cc", "poly", "hashed"}


def check_size(formula: ParsedFormula, frame: pd.DataFrame) -> None:
    """Refuse a design with too many levels, columns or cells."""
    pieces = {name: _width(name, piece, frame) for name, piece in formula.pieces.items()}
    widths = {
        str(term): math.prod(pieces[factor.expr] for factor in term.factors)
        for term in formula.predictors
    }
    columns, widest = sum(widths.values()), max(widths, key=widths.__getitem__)
    cause = f" The term {widest!r} alone has {widths[widest]:,}." if widths[widest] > 1 else ""
    if columns > MOST_COLUMNS:
        raise InputError(
            f"The design would have {columns:,} columns, past the limit of {MOST_COLUMNS:,}.{cause}"
        )
    if columns * len(frame) > MOST_CELLS:
        raise InputError(
            f"The design would have {len(frame):,} rows of {columns:,} columns, past the limit of "
            f"{MOST_CELLS:,} cells.{cause}"
        )


def _width(name: str, piece: Piece, frame: pd.DataFrame) -> int:
    """Estimate how many columns one factor of the formula becomes."""
    if isinstance(piece.syntax, ast.Call) and piece.function in _BASES:
        return _basis_size(piece.syntax)
    if piece.bare_column is None:
        return 1
    column, declared = frame[piece.bare_column], piece.function == "C"
    if not (declared or is_categorical(column)):
        return 1
    levels = column.nunique()
    advice = "If it identifies rows, leave it out: in `y ~ .`, subtract it with `-`."
    if levels > MOST_LEVELS:
        raise InputError(
            f"The factor {name!r} has {levels:,} levels, past the limit of {MOST_LEVELS:,}. {advice}"
        )
    if not declared and levels >= max(_FEWEST_IDENTIFIERS, 0.9 * len(column)):
        raise InputError(
            f"Column {name!r} is text with {levels:,} different values in {len(column):,} rows. "
            f"{advice} To keep it as a factor, wrap it in C()."
        )
    return levels


def _basis_size(call: ast.Call) -> int:
    named = [option.value for option in call.keywords if option.arg in {"df", "degree", "levels"}]
    given = [node.value for node in [*call.args[1:2], *named] if isinstance(node, ast.Constant)]
    return max([1, *(size for size in given if isinstance(size, int))])
