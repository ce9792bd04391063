"""True and false positive rates of each prior and rule."""

from itertools import product

import numpy as np
import pandas as pd
from interval_coverage import RUN, SHRINKAGE
from replication import correlated_normals, run_study

import bqr_models as bqr

SIGNALS = {"strong": [3, 1.5, 0, 0, 2], "weak": [0.5, 0.3, 0, 0, 0.4]}


def prior_selection(rng: np.random.Generator, signal: str, level: float) -> dict[str, float]:
    """Fit 200 rows of 20 columns correlated 0.5 ** |i - j|, with t₃ errors."""
    slopes, x = np.pad(SIGNALS[signal], (0, 15)), correlated_normals(rng, 200, 20, 0.5)
    data = pd.DataFrame(x).add_prefix("x").assign(y=x @ slopes + rng.standard_t(3, 200))
    rates = {}
    for prior in SHRINKAGE:
        fit = bqr.fit(
            "y ~ .", data, quantile=level, prior=prior, random_seed=rng, **RUN | {"draws": 1000}
        )
        for rule in ["hdi", "adjusted", "inclusion"][: 2 + ("spike" in prior)]:
            selected = fit.select(rule=rule)["selected"].to_numpy()
            rates[f"{prior} {rule} true"] = selected[slopes != 0].mean()
            rates[f"{prior} {rule} false"] = selected[slopes == 0].mean()
    return rates


if __name__ == "__main__":
    cells = [{"signal": signal, "level": level} for signal, level in product(SIGNALS, [0.5, 0.9])]
    results = run_study(prior_selection, cells, default=100).groupby(
        ["signal", "level"], sort=False
    )
    table = (100 * results.mean()).T
    table.index = pd.MultiIndex.from_tuples(map(tuple, table.index.str.split()))
    print(table.unstack(sort=False).round(1).to_string())
    print(f"Standard errors are at most {100 * results.sem().max(axis=None):.1f}.")
