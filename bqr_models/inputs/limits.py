"""The largest design that is built, checked before anything is allocated."""

import ast
import math

import pandas as pd

from bqr_models.errors import InputError
from bqr_models.inputs.formulas import ParsedFormula, Piece
from bqr_models.inputs.frames import is_categorical, refuse_numbers_as_text

MOST_LEVELS = 1_000
MOST_COLUMNS = 10_000
MOST_CELLS = 500_000_000
_MOST_DIGITS = 75  # the square of a ratio of two such sizes still fits in a float
_FEWEST_IDENTIFIERS = 20
_BASES = {"bs", "cr", "cs", "cc", "poly", "hashed"}


def check_size(formula: ParsedFormula, frame: pd.DataFrame) -> None:
    """Refuse a design with too many levels, columns or cells."""
    text = {name for name, dtype in frame.dtypes.items() if is_categorical(dtype)}
    factors = {factor.expr for term in formula.predictors for factor in term.factors}
    pieces = {
        name: _width(name, piece, frame, text)
        for name, piece in formula.pieces.items()
        if name in factors
    }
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


def check_magnitude(name: str, size: float) -> None:
    """Refuse values so large or small that a slope's variance would overflow."""
    if abs(math.log10(size)) > _MOST_DIGITS:
        raise InputError(
            f"{name!r} has values of size {size:.0e}, outside the limits of 1e-{_MOST_DIGITS} and "
            f"1e{_MOST_DIGITS}. Change its units."
        )


def _width(name: str, piece: Piece, frame: pd.DataFrame, text: set[str]) -> int:
    """Estimate how many columns one factor of the formula becomes."""
    if isinstance(piece.syntax, ast.Call) and piece.function in _BASES:
        return _basis_size(piece.syntax)
    declared = piece.function == "C"
    if piece.bare_column is None or not (declared or piece.bare_column in text):
        return 1
    column = frame[piece.bare_column]
    if not declared:
        refuse_numbers_as_text(column)  # the likeliest reason for too many levels
    levels = column.nunique()
    advice = "If it identifies rows, leave it out: in `y ~ .`, subtract it with `-`."
    if levels > MOST_LEVELS:
        raise InputError(
            f"The factor {name!r} has {levels:,} levels, past the limit of {MOST_LEVELS:,}. "
            + advice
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
