"""The samplers that the benchmark compares against. None is charged for compiling."""

import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import formulaic
import numpy as np
import nutpie
import pymc as pm
import xarray as xr
from workloads import Workload

#: run(seed, tune, draws) returns the coefficients as (draw, coefficient), and the seconds.
type Sampler = Callable[[int, int, int], tuple[np.ndarray, float]]

_R_SCRIPT = """
suppressMessages(library(MCMCpack))
given <- commandArgs(TRUE)
table <- read.csv(given[1], header = FALSE)
number <- as.numeric(given[3:6])
seconds <- system.time(draws <- MCMCquantreg(
    V1 ~ ., table, tau = number[1], seed = number[2], burnin = number[3], mcmc = number[4]
))[["elapsed"]]
write.table(rbind(seconds, draws), given[2], row.names = FALSE, col.names = FALSE, na = "nan")
"""


def coefficients(idata: xr.DataTree) -> np.ndarray:
    """Return the slopes, after the intercept if the model declares one."""
    posterior = idata["posterior"]
    declared = "intercept" in posterior and "weight" not in posterior
    return np.column_stack([posterior[name][0] for name in ["intercept"] * declared + ["beta"]])


def nutpie_peer(workload: Workload, model: pm.Model) -> Sampler | None:
    if model.discrete_value_vars:
        return None
    compiled = nutpie.compile_pymc_model(model)

    def run(seed: int, tune: int, draws: int) -> tuple[np.ndarray, float]:
        began = time.perf_counter()
        idata = nutpie.sample(
            compiled, seed=seed, tune=tune, draws=draws, chains=1, cores=1, progress_bar=False
        )
        return coefficients(idata), time.perf_counter() - began

    return run


def pymc_peer(workload: Workload, model: pm.Model) -> Sampler | None:
    def run(seed: int, tune: int, draws: int) -> tuple[np.ndarray, float]:
        options = {"chains": 1, "cores": 1, "quiet": True, "compute_convergence_checks": False}
        idata = pm.sample(
            draws, tune=tune, model=model, random_seed=seed, nuts_sampler="pymc", **options
        )
        return coefficients(idata), idata["posterior"].attrs["sampling_time"]

    return None if workload.slow_for_nuts else run


def mcmcpack_peer(workload: Workload, model: pm.Model) -> Sampler | None:
    """MCMCquantreg fixes σ at 1, so its posterior is not ours."""
    if workload.model != "ald" or set(workload.options) != {"quantile"} or not has_mcmcpack():
        return None
    y, x = formulaic.model_matrix(workload.formula, workload.data)

    def run(seed: int, tune: int, draws: int) -> tuple[np.ndarray, float]:
        with tempfile.TemporaryDirectory() as folder:
            script, table, result = (Path(folder, name) for name in ("run.R", "in.csv", "out.txt"))
            script.write_text(_R_SCRIPT)
            np.savetxt(table, np.column_stack([y, x.iloc[:, 1:]]), delimiter=",")
            numbers = workload.options["quantile"], seed, tune, draws
            subprocess.run(["Rscript", script, table, result, *map(str, numbers)], check=True)
            found = np.loadtxt(result)
        return found[1:], found[0, 0]

    return run


def has_mcmcpack() -> bool:
    command = ["Rscript", "-e", "library(MCMCpack)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )
