"""Turning a table's columns into a design's, the same way for new data as for the fitted."""

import warnings
from collections import Counter
from collections.abc import Collection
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

    spec: ModelSpec | None  # None if every term is a numeric column as it stands
    names: tuple[str, ...]  # of the design's columns
    inputs: tuple[str, ...]
    numeric: frozenset[str]
    labelled: frozenset[str]
    categories: dict[str, pd.Index]
    pooling: tuple[str, ...] = ()  # the factors whose value in one row depends on the other rows

    @classmethod
    def learn(cls, formula: ParsedFormula, frame: pd.DataFrame) -> tuple[Self, Floats]:
        """Return the encoder, and the design with one row of the array per column."""
        inputs, labelled = tuple(formula.columns(formula.predictors)), formula.labelled
        kinds = frame.dtypes.to_dict()
        numeric = frozenset(str(name) for name, dtype in kinds.items() if dtype.kind in "fib")
        terms = [[factor.expr for factor in term.factors] for term in formula.predictors]
        if ["Intercept"] in terms:
            raise InputError("A column named 'Intercept' clashes with the model's. Rename it.")
        bare = {expr for term in terms for expr in term}
        for name, dtype in kinds.items():
            if dtype.kind in "mM" and name in bare:
                raise _not_numbers(str(name), dtype)

        slopes = terms[terms[0] == ["1"] :]
        if slopes == [[name] for name in inputs] and numeric.issuperset(inputs):
            # Formulaic would take several times as long, and copy every column once more.
            names = ("Intercept",) * (len(terms) - len(slopes)) + inputs
            encoder = cls(None, names, inputs, numeric, labelled, {})
            return encoder, encoder._apply(frame)

        matrix = _materialise(_new_spec(formula.predictors), frame, labelled)
        spec, categories = matrix.model_spec, {}
        for name, (_, state) in spec.encoder_state.items():
            if "categories" in state and (column := formula.pieces[name].bare_column):
                categories[column] = pd.Index(state["categories"])
        names = tuple(spec.column_names)
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f"Two terms are both called {repeated[0]!r}. Rename that column.")
        pooling = tuple(sorted(expr for expr in bare if formula.pieces[expr].pools_rows))
        encoder = cls(spec, names, inputs, numeric, labelled, categories, pooling)
        return encoder, _as_columns(matrix, matrix.columns, frame.index)

    def encode(self, data: Any) -> tuple[pd.Index, Floats]:
        """Return the index and design of new data. A row with a missing value is all NaN."""
        if self.pooling:
            raise InputError(
                f"The term {self.pooling[0]!r} depends on all the rows, so it would mean something "
                "else for new ones. Use center() or scale(), or compute it in the data first."
            )
        frame = take_columns(as_frame(data), self.inputs)
        complete = frame.notna().all(axis=1).to_numpy()
        columns = np.full((len(self.names), len(frame)), np.nan)
        if complete.any():
            kept = plain_columns(frame[complete])
            columns[:, complete] = self._apply(self._like_fitted(kept))
        return frame.index, columns

    def _apply(self, frame: pd.DataFrame) -> Floats:
        if self.spec is not None:
            matrix = _materialise(self.spec, frame, self.labelled)
            return _as_columns(matrix, self.names, frame.index)
        return _as_columns(frame, self.names, frame.index)

    def _like_fitted(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Check each column against the fitted one, and spell a factor's levels as they were."""
        for name in self.inputs:
            column, seen = frame[name], self.categories.get(name)
            if seen is not None:
                codes, found = pd.factorize(column)
                known = {level: code for code, level in enumerate(seen.tolist())}
                if unseen := [level for level in found.tolist() if level not in known]:
                    raise InputError(
                        f"Column {name!r} has the level {listing(unseen)}, which the fit has not "
                        f"seen. It knows {listing(known)}."
                    )
                # To Python 1 equals True, but formulaic would take it for the base level.
                frame[name] = seen[np.take([known[level] for level in found.tolist()], codes)]
            elif name in self.numeric and is_categorical(column.dtype):
                words = column[pd.to_numeric(column.astype(object), errors="coerce").isna()]
                raise InputError(
                    f"Column {name!r} was numeric in the fitted data, but here it holds text such "
                    f"as {(column if words.empty else words).iloc[0]!r}."
                )
        return frame


def evaluate_response(formula: ParsedFormula, frame: pd.DataFrame) -> pd.Series:
    """Evaluate the left side. A bare column keeps its type, since labels can be a response."""
    (term,) = formula.response
    if len(term.factors) == 1 and formula.pieces[term.factors[0].expr].syntax is None:
        if not (names := formula.columns(formula.response)):
            raise InputError(f"The response {str(term)!r} is not a column of the data.")
        return frame[names[0]]
    matrix = _materialise(_new_spec(formula.response), frame, formula.labelled)
    if matrix.shape[1] != 1:
        raise InputError(f"The response {str(term)!r} must be a single numeric column.")
    return pd.Series(
        _as_columns(matrix, matrix.columns, frame.index)[0], frame.index, name=str(term)
    )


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


def _materialise(spec: ModelSpec, frame: pd.DataFrame, labelled: Collection[str]) -> Any:
    # Integers would wrap round in silence in a term such as I(population**3).
    whole = [name for name, dtype in frame.dtypes.items() if dtype.kind == "i"]
    if exposed := {name: np.float64 for name in whole if name not in labelled}:
        frame = frame.astype(exposed)
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            return spec.get_model_matrix(frame.reset_index(drop=True))
    except DataMismatchWarning as error:
        levels = str(error).partition("): ")[2].partition(". They")[0]
        raise InputError(f"A factor of the formula meets levels it lacks: {levels}.") from error
    except (FormulaicError, ValueError, TypeError) as error:
        for name, column in frame.items():
            if name not in labelled:
                refuse_numbers_as_text(column)
        raise InputError(f"The formula could not be applied to the data: {error}") from error


def _as_columns(table: pd.DataFrame, names: Collection[str], index: pd.Index) -> Floats:
    columns = np.empty((len(names), len(index)))
    for out, name in zip(columns, names, strict=True):
        if name == "Intercept":
            out[:] = 1.0
            continue
        values = table[name]
        if values.dtype.kind not in "fiub":
            raise _not_numbers(name, values.dtype)
        out[:] = values.to_numpy()
        require_finite(name, out, index)
    return columns


def _not_numbers(name: str, dtype: Any) -> InputError:
    return InputError(
        f"{name!r} holds {dtype} values. Convert it to numbers (for dates, the days since some "
        "start), or wrap it in C() to make it a factor."
    )
