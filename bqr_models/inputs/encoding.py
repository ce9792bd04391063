"""Turning a table's columns into a design's, the same way for new data as for the fitted."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError

from bqr_models.errors import InputError, listing
from bqr_models.inputs.formulas import ParsedFormula
from bqr_models.inputs.frames import (
    as_frame,
    is_categorical,
    plain_columns,
    refuse_numbers_as_text,
    row_label,
    take_columns,
)
from bqr_models.kernels.compiling import Floats


@dataclass(frozen=True)
class Encoder:
    """The predictors' side of a formula, with the knots and levels that it learned."""

    spec: ModelSpec
    inputs: tuple[str, ...]
    numeric: frozenset[str]
    categories: dict[str, pd.Index]

    @classmethod
    def learn(cls, formula: ParsedFormula, frame: pd.DataFrame) -> tuple[Self, Floats]:
        """Return the encoder, and the design with one row of the array per column."""
        inputs = formula.columns(formula.predictors)
        pieces = [formula.pieces[f.expr] for term in formula.predictors for f in term.factors]
        kinds = frame.dtypes[inputs]
        numeric = frozenset(name for name, dtype in kinds.items() if dtype.kind in "fib")
        for name in {piece.columns[0] for piece in pieces if piece.columns and not piece.syntax}:
            if name == "Intercept":
                raise InputError("A column named 'Intercept' clashes with the model's. Rename it.")
            if name not in numeric:
                refuse_numbers_as_text(frame[name])
        matrix = _materialise(_new_spec(formula.predictors), frame)
        spec = matrix.model_spec
        categories = {}
        for name, (_, state) in spec.encoder_state.items():
            if "categories" in state and (column := formula.pieces[name].bare_column):
                categories[column] = pd.Index(state["categories"])
        return cls(spec, tuple(inputs), numeric, categories), _as_columns(matrix, frame.index)

    @property
    def names(self) -> tuple[str, ...]:
        """The design's column names."""
        return tuple(self.spec.column_names)

    def encode(self, data: Any) -> tuple[pd.Index, Floats]:
        """Return the index and design of new data. A row with a missing value is all NaN."""
        frame = take_columns(as_frame(data), self.inputs)
        complete = frame.notna().all(axis=1).to_numpy()
        columns = np.full((len(self.names), len(frame)), np.nan)
        if complete.any():
            kept = plain_columns(frame[complete])
            self._check_like_fitted(kept)
            columns[:, complete] = _as_columns(_materialise(self.spec, kept), kept.index)
        return frame.index, columns

    def _check_like_fitted(self, frame: pd.DataFrame) -> None:
        for name in self.inputs:
            column, seen = frame[name], self.categories.get(name)
            if seen is not None:
                if unseen := column[~column.isin(seen)].drop_duplicates().tolist():
                    raise InputError(
                        f"Column {name!r} has the level {listing(unseen)}, which the fit has not "
                        f"seen. It knows {listing(seen.tolist())}."
                    )
            elif name in self.numeric and is_categorical(column):
                words = column[pd.to_numeric(column.astype(object), errors="coerce").isna()]
                raise InputError(
                    f"Column {name!r} was numeric in the fitted data, but here it holds text such "
                    f"as {(column if words.empty else words).iloc[0]!r}."
                )


def evaluate_response(formula: ParsedFormula, frame: pd.DataFrame) -> pd.Series:
    """Evaluate the left side. A bare column keeps its type, since labels can be a response."""
    (term,) = formula.response
    if len(term.factors) == 1 and formula.pieces[term.factors[0].expr].syntax is None:
        if not (names := formula.columns(formula.response)):
            raise InputError(f"The response {str(term)!r} is not a column of the data.")
        return frame[names[0]]
    matrix = _materialise(_new_spec(formula.response), frame)
    if matrix.shape[1] != 1:
        raise InputError(f"The response {str(term)!r} must be a single numeric column.")
    return pd.Series(_as_columns(matrix, frame.index)[0], frame.index, name=str(term))


def require_finite(name: str, values: Floats, index: pd.Index) -> None:
    """Refuse infinities, and the NaN that a transform gives outside its domain."""
    if not (finite := np.isfinite(values)).all():
        hint = " A logarithm needs positive values." if "log" in name and "(" in name else ""
        raise InputError(
            f"{name!r} is {values[~finite][0]} in row {row_label(index, ~finite)}, and not finite "
            f"in {(~finite).sum():,} of {len(values):,} rows.{hint}"
        )


def _new_spec(side: SimpleFormula) -> ModelSpec:
    return ModelSpec(side, na_action="ignore", output="pandas", materializer="pandas")


def _materialise(spec: ModelSpec, frame: pd.DataFrame) -> Any:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            return spec.get_model_matrix(frame.reset_index(drop=True))
    except DataMismatchWarning as error:
        levels = str(error).partition("): ")[2].partition(". They")[0]
        raise InputError(f"A factor of the formula meets levels it lacks: {levels}.") from error
    except (FormulaicError, ValueError, TypeError) as error:
        raise InputError(f"The formula could not be applied to the data: {error}") from error


def _as_columns(matrix: pd.DataFrame, index: pd.Index) -> Floats:
    columns = np.empty((matrix.shape[1], len(index)))
    for out, (name, values) in zip(columns, matrix.items(), strict=True):
        if values.dtype.kind not in "fiub":
            raise InputError(
                f"{name!r} holds {values.dtype} values. Convert it to numbers (for dates, the days "
                "since some start), or wrap it in C() to make it a factor."
            )
        out[:] = values.to_numpy()
        require_finite(str(name), out, index)
    return columns
