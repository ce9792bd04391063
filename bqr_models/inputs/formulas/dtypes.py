"""New rows with the fitted rows' types, so that an expression makes the same of the same values."""

from typing import Any

import numpy as np
import pandas as pd

from bqr_models.errors import InputError
from bqr_models.inputs.formulas.factors import level_codes, unseen_levels
from bqr_models.inputs.frames import is_categorical, plain_columns

#: The NumPy or pandas type of each column.
type Dtypes = dict[str, Any]


def with_dtypes(frame: pd.DataFrame, dtypes: Dtypes) -> pd.DataFrame:
    """Give new rows, which have no gaps, the types that the fitted ones had."""
    labels = [name for name, x in dtypes.items() if isinstance(x, pd.CategoricalDtype)]
    kept = plain_columns(frame, labels)
    for name, dtype in kept.dtypes.items():
        if dtype != dtypes[name] or isinstance(dtype, pd.CategoricalDtype):
            kept[name] = _converted(kept[name], dtypes[name])
    return kept


def _converted(column: pd.Series, dtype: Any) -> pd.Series | pd.Categorical:
    name = str(column.name)
    if isinstance(dtype, pd.CategoricalDtype):
        levels = dtype.categories
        if not dtype.ordered and (unseen := unseen_levels(column, levels.tolist())):
            levels = levels.append(pd.Index(unseen))
        codes = level_codes(name, column, levels.tolist())
        return pd.Categorical.from_codes(codes, levels, dtype.ordered)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = plain_columns(column.astype(object).to_frame())[name]
    if dtype.kind in "fib" and is_categorical(column.dtype):
        words = column[pd.to_numeric(column, errors="coerce").isna()]
        raise InputError(
            f"Column {name!r} was numeric in the fitted data, but here it holds text such as "
            f"{(column if words.empty else words).iloc[0]!r}."
        )
    if all(isinstance(each, pd.DatetimeTZDtype) for each in (dtype, column.dtype)):
        return column.dt.tz_convert(dtype.tz)
    if dtype.kind in "fib" and column.dtype.kind in "fib" and np.isfinite(column).all():
        return cast if ((cast := column.astype(dtype)) == column).all() else column
    return column
