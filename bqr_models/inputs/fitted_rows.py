"""The rows and columns of a table that a formula is fitted to."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bqr_models.errors import DataWarning, InputError, listing, warn
from bqr_models.inputs.clustering import Clustering
from bqr_models.inputs.formulas.codings import evaluate_response, warn_of_matching_by_label
from bqr_models.inputs.formulas.computed import with_computed
from bqr_models.inputs.formulas.doubtful_lags import warn_of_doubtful_lags
from bqr_models.inputs.formulas.encoding import Learned
from bqr_models.inputs.formulas.expressions import NO_STRUCTURE
from bqr_models.inputs.formulas.factors import warn_if_rounded
from bqr_models.inputs.formulas.parsing import ParsedFormula, parse_formula
from bqr_models.inputs.formulas.source import Formula, as_formula
from bqr_models.inputs.formulas.timeline import Timeline, note_on_gaps, with_lags
from bqr_models.inputs.frames import as_frame, plain_columns, row_label, take_columns
from bqr_models.inputs.open_ends import lower_ends, with_open_ends
from bqr_models.inputs.rows import RowSource
from bqr_models.inputs.weights import read_weights, weights_of_type
from bqr_models.kernels.compiling import Floats


class Stored(NamedTuple):
    """What a saved fit gives its factory as the data."""

    frame: pd.DataFrame
    source: RowSource
    learned: Learned | None  # without which it is learned from the frame again
    timeline: Timeline | None = None


class FittedRows(NamedTuple):
    """A formula, and the usable rows of the columns that a fit reads."""

    formula: ParsedFormula
    frame: pd.DataFrame
    response: pd.Series
    weights: Floats
    clustering: Clustering
    timeline: Timeline | None


@dataclass(frozen=True, kw_only=True)
class RowReader:
    """The options of ``build_design`` that decide which rows and columns are fitted."""

    weights: Any  # a column's name, or a value for each row
    weight_type: str | None
    clustering: Clustering
    na_action: str
    structured: bool
    limit_columns: tuple[str, ...]
    upper_column: str | None
    custom_inputs: tuple[str, ...] | None

    def read(self, formula: str | Formula, data: Any) -> FittedRows:
        """Parse the formula, take its lags, and drop the rows that cannot be used."""
        stored = isinstance(data, Stored)
        parsed, table = self._parsed(formula, data.frame if stored else as_frame(data))
        if not stored:
            _refuse_row_variables(parsed, len(table))
        clustering = replace(self.clustering, rules=parsed.source.rules)
        weights = read_weights(self.weights, table)
        timeline = data.timeline if stored else Timeline.of(parsed, table, clustering.time)
        lagged = timeline.lagged() if timeline and not stored else {}
        table, within = with_lags(table, lagged)
        frame = take_columns(table, [*parsed.used, *clustering.columns, *self.limit_columns])
        if not within.all():
            frame, weights = frame[within], weights[within]
        checked = frame
        if self.upper_column:
            frame, checked = with_open_ends(parsed, frame, self.upper_column, clustering.columns)
        usable = _usable_rows(checked, weights, self.na_action, note_on_gaps(lagged))
        if not usable.all():
            frame, weights = frame[usable], weights[usable]
        frame = _with_plain_types(frame, parsed, clustering)
        weights = weights_of_type(weights, self.weight_type, frame.index)
        clustering.check(frame, self.weight_type)
        if not stored:
            fitted = np.flatnonzero(within)[usable]
            warn_of_doubtful_lags(parsed, timeline, clustering, table, fitted, frame)
            warn_of_matching_by_label(parsed, frame)
        response = (lower_ends if self.upper_column else evaluate_response)(parsed, frame)
        return FittedRows(parsed, frame, response, weights, clustering, timeline)

    def _parsed(
        self, formula: str | Formula, table: pd.DataFrame
    ) -> tuple[ParsedFormula, pd.DataFrame]:
        """Return the parsed formula, and the table with a column for any limit that is computed."""
        if self.weights is None and self.weight_type is not None:
            raise InputError("weight_type says what the weights stand for: pass weights= too.")
        limits = self.limit_columns
        table, sources = with_computed(limits, table, as_formula(formula), self.upper_column)
        reserved = [*self.clustering.columns, *limits, *sources]
        if isinstance(self.weights, str):
            reserved.append(self.weights)
        parsed = parse_formula(formula, table.columns.tolist(), reserved, self.custom_inputs)
        if parsed.is_structured and not self.structured:
            raise InputError(NO_STRUCTURE)
        return parsed, table


def _refuse_row_variables(formula: ParsedFormula, rows: int) -> None:
    """Refuse a variable of the caller's that stands in for a column."""
    for expression in formula.every_expression:
        for name in sorted(expression.row_variables):
            value = expression.variables[name]
            if isinstance(value, pd.Series | np.ndarray | list) and np.shape(value) == (rows,):
                raise InputError(
                    f"Your {name!r} has a value for each row. Make it a column of the data."
                )


def _with_plain_types(
    frame: pd.DataFrame, formula: ParsedFormula, clustering: Clustering
) -> pd.DataFrame:
    """Give the columns plain types, keeping long labels exact if they still are."""
    identifiers = formula.identifiers(clustering.identifiers)
    frame = plain_columns(frame, identifiers)
    factors = identifiers & formula.labelled
    for name in sorted({*clustering.identifiers, *formula.groupings, *factors}):
        warn_if_rounded(frame[name])
    return frame


def _usable_rows(frame: pd.DataFrame, weights: Floats, na_action: str, note: str) -> np.ndarray:
    """Mark the rows that have a positive weight and no missing value. A `note` may say why not."""
    if len(frame) == 0:
        raise InputError("The data have no rows.")
    gaps, missing = frame.isna(), np.isnan(weights)
    if (incomplete := gaps.any().to_numpy()).any():
        missing |= gaps.to_numpy().any(axis=1)
    kept = ~missing & (weights > 0)
    if missing.any():
        where = list(frame.columns[incomplete])
        if np.isnan(weights).any():
            where.append("weights")
        found = f"{missing.sum():,} of {len(frame):,} rows have missing values in {listing(where)}"
        if na_action == "raise" or missing.all():
            raise InputError(f"{found}, starting at row {row_label(frame.index, missing)}.{note}")
        warn(f"{found}, and were dropped.{note}", DataWarning)
    if kept.sum() < 2:
        raise InputError(
            f"A fit needs at least 2 complete rows of positive weight, but there are {kept.sum()}."
        )
    return kept
