"""How often 95% intervals hold the true slopes."""

from itertools import product

import numpy as np
import pandas as pd
from replication import QUIET, run_study
from scipy import stats

import bqr_models as bqr

WEIGHTS = {
    "equal": lambda rng, rows: None,
    "lognormal": lambda rng, rows: rng.lognormal(-0.28, 0.75, rows),
    "1 to 5": lambda rng, rows: rng.integers(1, 6, rows),
    "near 1,000": lambda rng, rows: rng.uniform(500, 1500, rows),
}


def coverage(
    rng: np.random.Generator, rows: int, errors: str, level: float, weights: str
) -> dict[str, float]:
    """Fit y = 1 + 2u + z + error, where u is uniform on (0, 2) and z is normal."""
    u, z = rng.uniform(0, 2, rows), rng.standard_normal(rows)
    noise = stats.t(3) if errors == "t3" else stats.norm()
    growth = 1.0 if errors == "heteroscedastic" else 0.0
    y = 1 + 2 * u + z + (1 + growth * u) * noise.rvs(rows, random_state=rng)
    truth = np.array([2 + growth * noise.ppf(level), 1])
    fit = bqr.fit(
        "y ~ u + z",
        {"y": y, "u": u, "z": z},
        quantile=level,
        weights=WEIGHTS[weights](rng, rows),
        random_seed=rng,
        **QUIET,
    )
    slopes = fit.summary().loc[["u", "z"]]
    return {
        kind: ((slopes[f"{kind}_lower"] < truth) & (truth < slopes[f"{kind}_upper"])).mean()
        for kind in ("hdi", "adj")
    }


if __name__ == "__main__":
    unweighted = product(["equal"], [100, 500], ["normal", "t3", "heteroscedastic"], [0.5, 0.9])
    weighted = product(list(WEIGHTS)[1:], [500], ["heteroscedastic"], [0.5, 0.9])
    keys = ["weights", "rows", "errors", "level"]
    cells = [dict(zip(keys, values, strict=True)) for values in [*unweighted, *weighted]]
    results = run_study(coverage, cells, default=400).groupby(keys, sort=False)
    table = pd.concat([results.mean(), results["adj"].sem().rename("adj_se")], axis=1)
    print((100 * table).round(1).to_string())
