"""The data and models that the benchmarks time."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import bqr_models as bqr


@dataclass(frozen=True)
class Workload:
    name: str
    formula: str
    data: pd.DataFrame
    options: dict[str, Any] = field(default_factory=dict)
    model: str = "ald"


def simulated(rows: int, predictors: int) -> pd.DataFrame:
    """Return independent normal predictors, three of which matter, and t₃ errors."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((rows, predictors))
    y = x[:, [0, 1, 4]] @ [3, 1.5, 2] + rng.standard_t(3, rows)
    return pd.DataFrame(x).add_prefix("x").assign(y=y)


BOSTON = "np.log(medv) ~ .", bqr.load_dataset("boston")
_TABLES = {
    "Boston": BOSTON,
    "body": ("wgt ~ .", bqr.load_dataset("body")),
    "10,000 × 11": ("y ~ .", simulated(10_000, 10)),
}
WORKLOADS = [
    Workload(f"{name}, τ = {level}", *table, {"quantile": level})
    for name, table in _TABLES.items()
    for level in (0.5, 0.95)
]
