"""The rules of the first release, which wrote format 1."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from bqr_models.inference.adjustment import covariance, partitioned
from bqr_models.inference.draws import posterior
from bqr_models.inputs import design
from bqr_models.inputs.formulas import blocks, codings, expressions, functions, parsing
from bqr_models.inputs.frames import as_frame, plain_columns, take_columns
from bqr_models.inputs.rules import Rules
from bqr_models.io.saved.earlier import format_1_intervals as intervals
from bqr_models.io.saved.earlier import format_2
from bqr_models.io.saved.earlier.format_2 import never
from bqr_models.kernels.compiling import Floats


def _always(*_: Any) -> bool:
    return True


def _provided() -> dict[str, Any]:
    return functions.provided() | {"exp10": _tenth_power}


def _tenth_power(x: Any) -> Any:
    return np.power(x, 10)


def _labelling_columns(formula: parsing.ParsedFormula) -> Collection[str]:
    """Leave as integers, which can overflow, the columns that also label a factor."""
    return formula.labelled


def _multiplier_of_each_piece(multiplier: float, whole_factors: int) -> float:
    """Apply a term's multiplier once for each piece that was merged into the block."""
    return multiplier ** (2**whole_factors)


def _fitted_or_new_columns(fitted: design.Design, data: Any) -> tuple[pd.Index, Floats]:
    """Predict a term that depends on all the rows, which was right for the fitted ones."""
    if fitted.encoder.pooling:
        given = plain_columns(take_columns(as_frame(data), fitted.encoder.inputs))
        if np.array_equal(given, fitted.frame[given.columns]):
            return given.index, fitted.columns
    return design.new_columns(fitted, data)


RULES = Rules(
    {
        **format_2.RULES.replacements,
        # Formulas: operators were NumPy's, so that a sum of Booleans was their logical or.
        functions.provided: _provided,
        functions.call: functions.plain_call,
        functions.operate: functions.plain_operate,
        parsing.is_one_term: _always,
        parsing.integer_columns: _labelling_columns,
        expressions.takes_lags_first: never,
        codings.lacks_labels: never,
        blocks.block_multiplier: _multiplier_of_each_piece,
        design.new_columns: _fitted_or_new_columns,
        # Intervals
        posterior.needs_adjusting: intervals.has_check_loss,
        covariance.own_influence: intervals.sandwich,
        covariance.allowing_for_ties: intervals.ignoring_ties,
        partitioned.is_kept: never,
    },
    format=1,
)
