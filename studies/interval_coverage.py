"""How often 95% intervals hold the true slopes: plain, weighted, shrunk and censored."""

from itertools import product

import numpy as np
import pandas as pd
from replication import QUIET, correlated_normals, run_study
from scipy import stats

import bqr_models as bqr

RUN = {"chains": 1, "tune": 300, "draws": 2000, **QUIET}
WEIGHTS = {
    "equal": lambda rng, rows: None,
    "lognormal": lambda rng, rows: rng.lognormal(-0.28, 0.75, rows),
    "1 to 5": lambda rng, rows: rng.integers(1, 6, rows),
    "near 10": lambda rng, rows: rng.uniform(5, 15, rows),
    "near 1,000": lambda rng, rows: rng.uniform(500, 1500, rows),
}
SHRINKAGE = [
    "normal",
    "lasso",
    "adaptive_lasso",
    "hierarchical_lasso",
    "elastic_net",
    "group_lasso",
    "normal_jeffreys",
    "horseshoe",
    "spike_slab",
    "narrow_spike_slab",
]


def covered(slopes: pd.DataFrame, truth: np.ndarray, kind: str) -> np.ndarray:
    return ((slopes[f"{kind}_lower"] <= truth) & (truth <= slopes[f"{kind}_upper"])).to_numpy()


def coverage(
    rng: np.random.Generator, weights: str, censored: float, rows: int, errors: str, level: float
) -> dict[str, float]:
    """Fit y = 1 + 2u + z + error, where u is uniform on (0, 2) and z is normal."""
    u, z = rng.uniform(0, 2, rows), rng.standard_normal(rows)
    noise = stats.t(3) if errors == "t3" else stats.norm()
    growth = 1.0 if errors == "heteroscedastic" else 0.0
    y = 1 + 2 * u + z + (1 + growth * u) * noise.rvs(rows, random_state=rng)
    limit = float(np.quantile(y, censored))
    fit = bqr.fit(
        "y ~ u + z",
        {"y": np.maximum(y, limit), "u": u, "z": z},
        quantile=level,
        weights=WEIGHTS[weights](rng, rows),
        response=bqr.Censored(lower=limit) if censored else "continuous",
        random_seed=rng,
        **RUN,
    )
    slopes, truth = fit.summary().loc[["u", "z"]], np.array([2 + growth * noise.ppf(level), 1])
    return {kind: covered(slopes, truth, kind).mean() for kind in ("hdi", "adj")}


def shrunk_coverage(rng: np.random.Generator, prior: str, level: float) -> dict[str, float]:
    """Fit 200 rows of 10 correlated columns: large, small and zero slopes, normal errors."""
    truth = np.array([3, 1.5, 0, 0, 2, 0, 0.25, 0, 0, 0.25])
    x = correlated_normals(rng, 200, len(truth), 0.5)
    data = pd.DataFrame(x).add_prefix("x").assign(y=x @ truth + rng.standard_normal(200))
    fit = bqr.fit("y ~ .", data, quantile=level, prior=prior, random_seed=rng, **RUN)
    slopes, sizes = (
        fit.summary().iloc[1:-1],
        {"large": truth > 1, "small": truth == 0.25, "zero": truth == 0},
    )
    return {
        f"{kind} {size}": covered(slopes, truth, kind)[chosen].mean()
        for kind in ("hdi", "adj")
        for size, chosen in sizes.items()
    }


def report(replicate: object, keys: list[str], settings: list[tuple], default: int) -> None:
    cells = [dict(zip(keys, values, strict=True)) for values in settings]
    results = run_study(replicate, cells, default).groupby(keys, sort=False)
    print((100 * results.mean()).round(1).to_string())
    print(f"Standard errors are at most {100 * results.sem().max(axis=None):.1f}.\n")


if __name__ == "__main__":
    levels = [0.5, 0.9]
    designs = [
        *product(["equal"], [0.0], [100, 500], ["normal", "t3", "heteroscedastic"], levels),
        *product(list(WEIGHTS)[1:], [0.0], [500], ["heteroscedastic"], levels),
        *product(["equal"], [0.2, 0.5], [500], ["heteroscedastic"], levels),
    ]
    report(coverage, ["weights", "censored", "rows", "errors", "level"], designs, 400)
    report(shrunk_coverage, ["prior", "level"], list(product(SHRINKAGE, levels)), 100)
