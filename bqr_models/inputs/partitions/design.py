"""A design that holds a sample of the rows, but is centred and scaled by all of them."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bqr_models.errors import InputError
from bqr_models.inputs import options, support
from bqr_models.inputs.clustering import Clustering
from bqr_models.inputs.design import Design, build_design
from bqr_models.inputs.fitted_rows import Stored
from bqr_models.inputs.formulas.indexed import Codes
from bqr_models.inputs.formulas.parsing import parse_formula
from bqr_models.inputs.formulas.source import Formula
from bqr_models.inputs.frames import is_partitioned, take_columns
from bqr_models.inputs.partitions.passes import Coding, PartitionedRows
from bqr_models.inputs.partitions.sample import draw_sample
from bqr_models.inputs.partitions.source import Partitions, Totals
from bqr_models.inputs.rows import InMemory, RowSource
from bqr_models.kernels.compiling import Floats
from bqr_models.kernels.plumbing.rows import Rows, total


def kind_of_source(data: Any) -> type[RowSource]:
    """Return the class of the source that a design of these data will have."""
    return Partitions if is_partitioned(data) else InMemory


def build_any_design(formula: str | Formula, data: Any, **given: Any) -> Design:
    """Build the design of a table in memory, or in two passes that of a Dask DataFrame."""
    if not is_partitioned(data):
        design = build_design(formula, data, **given)
        if isinstance(data, Stored) and isinstance(data.source, Partitions):
            return _rescaled(design, data.source)
        return design

    weights = given.get("weights")
    clustering = Clustering.of(given.get("cluster"), given.get("time"), given.get("strata"))
    if clustering.draws_rows:
        raise InputError(
            "With a Dask DataFrame, strata needs cluster too. If single rows were drawn, leave "
            "strata out, which can only widen the intervals."
        )
    na_action = options.choice("na_action", given["na_action"], ("drop", "raise"))
    if not isinstance(weights, str | None):
        raise InputError("With a Dask DataFrame, weights must be the name of a column.")
    if not all(isinstance(name, str) for name in data.columns):
        data = data.rename(columns=str)
    reserved = [*clustering.columns, *filter(None, [weights])]
    parsed = parse_formula(formula, data.columns.tolist(), reserved)
    if parsed.groups:
        raise InputError(
            "Group terms need every row in memory, and this fit is to partitioned data. Use a "
            "factor for the groups."
        )
    given["codes"] = Codes.NEVER
    if parsed.lags:
        raise InputError(
            f"The term {next(iter(parsed.lags))!r} depends on all the rows, and each partition has "
            "only its own. Compute it as a column first."
        )
    used = [*parsed.used, *reserved]
    table = take_columns(data, dict.fromkeys(used))
    sample = draw_sample(table, parsed, weights, na_action)
    # The formula may subtract columns that were never read.
    unread = pd.DataFrame(False, sample.index, [name for name in data.columns if name not in used])
    design = build_design(parsed.source, sample.join(unread)[data.columns.unique()], **given)
    design.require_row_wise()
    return _rescaled(design, _measure(table, weights, design))


def _measure(table: Any, weights: str | None, design: Design) -> Partitions:
    """Sum over all the rows, about the sample's centre so that no digits are lost."""
    response = design.less_offset(design.numeric_response())
    centres = np.append(design.centres, response.mean())
    scales = np.append(design.scales, response.std())
    coding = Coding(design.encoder, weights, centres, scales, design.weight_type)
    rows = PartitionedRows(table, coding, np.nan, Rows(design.columns, response, design.weights))
    inverse = support.inverse_gram(rows.sampled.gram())
    summed = functools.partial(_sums, inverse, design.is_frequency)
    count, weight, squared_weight, sums, squares, *shares = rows.gather(summed, total)
    shift = sums / weight
    sd = coding.scale * np.sqrt(np.maximum(squares / weight - shift**2, 0))
    moments = coding.centre + coding.scale * shift, sd, support.effective_count(*shares)
    unit = count / weight if design.weight_type == "sampling" else 1.0
    sizes = count, weight * unit, squared_weight * unit**2
    totals = Totals(*sizes, *moments)
    centres, scales = _scaling(design, totals)
    final = replace(coding, centre=np.append(centres, 0.0), scale=np.append(scales, 1.0))
    return Partitions(totals, table, replace(final, weight_unit=unit))


def _sums(inverse: Floats, frequency: bool, rows: Rows) -> tuple[Any, ...]:
    values, weights = np.vstack([rows.columns, rows.response]), rows.weights
    moments = values @ weights, values**2 @ weights, *support.share_sums(inverse, frequency, rows)
    return len(weights), weights.sum(), weights @ weights, *moments


def _scaling(design: Design, totals: Totals) -> tuple[Floats, Floats]:
    with_response = totals.scaling(design.has_intercept, design.standardized)
    centres, scales = (each[:-1] for each in with_response)
    if design.has_intercept:
        centres[0], scales[0] = 0.0, 1.0
    return centres, np.where(scales > 0, scales, design.scales)


def _rescaled(design: Design, source: Partitions) -> Design:
    centres, scales = _scaling(design, source.totals)
    design = replace(design, centres=centres, scales=scales, source=source)
    return replace(design, columns=design.columns_of(design.frame)[1])
