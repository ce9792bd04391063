"""How many true and false terms EMVS and the penalised classical estimators keep."""

import numpy as np
import pandas as pd
from replication import correlated_normals, run_study

from bqr_models import classical, emvs

SIGNALS = {
    "sparse": [3, 1.5, 0, 0, 2],
    "weak": [0.5, 0.3, 0, 0, 0.4],
    "ten": [1] * 10,
    "dense": [0.85] * 8,
    "none": [],
}
METHODS = {
    "emvs": emvs,
    "lasso": classical.lasso,
    "adaptive_lasso": classical.adaptive_lasso,
    "scad": classical.scad,
}
DESIGNS = [  # signal, rows, columns, level, errors
    ("sparse", 200, 20, 0.5, "t3"),
    ("sparse", 200, 20, 0.9, "t3"),
    ("sparse", 100, 500, 0.5, "t3"),
    ("sparse", 100, 500, 0.9, "t3"),
    ("sparse", 100, 500, 0.5, "normal"),
    ("sparse", 200, 20, 0.5, "Cauchy"),
    ("weak", 200, 20, 0.5, "t3"),
    ("ten", 100, 500, 0.5, "t3"),
    ("dense", 100, 8, 0.5, "t3"),
    ("none", 200, 20, 0.9, "t3"),
    ("none", 100, 500, 0.5, "t3"),
]
ERRORS = {
    "normal": lambda rng, rows: rng.standard_normal(rows),
    "t3": lambda rng, rows: rng.standard_t(3, rows),
    "Cauchy": lambda rng, rows: rng.standard_cauchy(rows),
}


def point_selection(
    rng: np.random.Generator,
    method: str,
    signal: str,
    rows: int,
    columns: int,
    level: float,
    errors: str,
) -> dict[str, float]:
    """Fit columns correlated 0.5 ** |i - j|, with default settings."""
    slopes = np.pad(SIGNALS[signal], (0, columns - len(SIGNALS[signal])))
    x = correlated_normals(rng, rows, columns, 0.5)
    data = pd.DataFrame(x).add_prefix("x").assign(y=x @ slopes + ERRORS[errors](rng, rows))
    selected = METHODS[method]("y ~ .", data, quantile=level).select()["selected"].to_numpy()
    return {"true": selected[slopes != 0].sum(), "false": selected[slopes == 0].sum()}


if __name__ == "__main__":
    keys = ["method", "signal", "rows", "columns", "level", "errors"]
    settings = [("emvs", *design) for design in DESIGNS]
    settings += [(method, *design) for method in list(METHODS)[1:] for design in DESIGNS[:3]]
    cells = [dict(zip(keys, values, strict=True)) for values in settings]
    results = run_study(point_selection, cells, default=50).groupby(keys, sort=False)
    print(results.mean().join(results.sem().add_suffix("_se")).round(2).to_string())
