"""EMVS beside stochastic search and the lasso, on accuracy, selection and CPU time."""

import time

import numpy as np
import pandas as pd
from replication import QUIET, correlated_normals, run_study

import bqr_models as bqr

SHORT_RUN = {"chains": 1, "tune": 300, "draws": 1000, **QUIET}
SIGNAL = [3, 1.5, 0, 0, 2]
DESIGNS = [(200, 20, 0.5), (100, 500, 0.5), (200, 20, 0.9)]
KEYS = ["rows", "columns", "level"]


def simulate(rng: np.random.Generator, rows: int, columns: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Return columns correlated 0.5 ** |i - j| and a response with t₃ errors; and its slopes."""
    slopes = np.pad(SIGNAL, (0, columns - len(SIGNAL)))
    x = correlated_normals(rng, rows, columns, 0.5)
    return pd.DataFrame(x).add_prefix("x").assign(y=x @ slopes + rng.standard_t(3, rows)), slopes


def estimate(
    rng: np.random.Generator, method: str, data: pd.DataFrame, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the slopes, and which are selected."""
    if method == "SSVS":
        fit = bqr.fit(
            "y ~ .", data, quantile=level, prior="spike_slab", random_seed=rng, **SHORT_RUN
        )
        slopes = fit.idata["posterior"]["beta"].values.mean(axis=(0, 1))
        return slopes, fit.select(rule="inclusion")["selected"].to_numpy()
    solve = bqr.emvs if method == "EMVS" else bqr.classical.lasso
    chosen = solve("y ~ .", data, quantile=level).select()
    return chosen["coef"].to_numpy(), chosen["selected"].to_numpy()


def zhao_lian(rng: np.random.Generator, rows: int, columns: int, level: float) -> dict[str, float]:
    (data, truth), measured = simulate(rng, rows, columns), {}
    for method in ["EMVS", "SSVS", "lasso"]:
        began = time.process_time()
        slopes, selected = estimate(rng, method, data, level)
        measured |= {
            f"{method} seconds": time.process_time() - began,
            f"{method} squared_error": np.sum((slopes - truth) ** 2),
            f"{method} true": selected[truth != 0].sum(),
            f"{method} false": selected[truth == 0].sum(),
            f"{method} exact": float(np.array_equal(selected, truth != 0)),
        }
    return measured


def zhao_lian_default_run(
    rng: np.random.Generator, rows: int, columns: int, level: float
) -> dict[str, float]:
    """Time SSVS with its default four chains, since one short chain cannot show convergence."""
    data, _ = simulate(rng, rows, columns)
    began = time.process_time()
    mode = bqr.emvs("y ~ .", data, quantile=level)
    between = time.process_time()
    fit = bqr.fit("y ~ .", data, quantile=level, prior="spike_slab", random_seed=rng, **QUIET)
    ended = time.process_time()
    doubtful = any(isinstance(each, bqr.ConvergenceWarning) for each in fit.warnings)
    return {
        "EMVS seconds": between - began,
        "EMVS converged": float(mode.converged),
        "SSVS seconds": ended - between,
        "SSVS converged": float(not doubtful),
    }


def tabulate(results: pd.DataFrame) -> pd.DataFrame:
    """Give means with their standard errors, and the median time, which leaves out compiling."""
    wide = results.set_index(KEYS, append=True)
    wide.columns = wide.columns.str.split(expand=True).set_names(["method", None])
    groups = wide.stack("method").groupby([*KEYS, "method"], sort=False)
    table = groups.mean().join(groups.sem().add_suffix("_se")).drop(columns="seconds_se")
    return table.assign(seconds=groups["seconds"].median())


if __name__ == "__main__":
    cells = [dict(zip(KEYS, design, strict=True)) for design in DESIGNS]
    print(tabulate(run_study(zhao_lian, cells, default=100)).round(3).to_string())
    print(tabulate(run_study(zhao_lian_default_run, cells[:2], default=10)).round(3).to_string())
