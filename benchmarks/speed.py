"""Effective draws per second of the whole `bqr.fit` call, beside nutpie on the same model.

One core, one chain, 1,000 warm-up and 5,000 kept draws, in a warm process. nutpie's compiling is
left out. Each figure is the median of three seeds. Arguments choose workloads by part of a name.
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import arviz as az
import numpy as np
import nutpie
import xarray as xr
from threadpoolctl import threadpool_limits
from workloads import WORKLOADS, Workload

import bqr_models as bqr

RUN = {"draws": 5000, "tune": 1000, "chains": 1, "cores": 1}
SEEDS = (1, 2, 3)


def measure(run: Callable[[int], xr.DataTree]) -> tuple[np.ndarray, xr.Dataset]:
    """Return the least bulk and tail ESS per second, the seconds, and the coefficients' draws."""
    figures, chains = [], []
    for seed in SEEDS:
        began = time.perf_counter()
        idata = run(seed)
        seconds = time.perf_counter() - began
        draws = idata["posterior"].to_dataset()[["intercept", "beta"]]
        ess = [az.ess(draws, method="bulk"), az.ess(draws, method="tail", prob=(0.05, 0.95))]
        figures.append([*(float(each.to_dataarray().min()) / seconds for each in ess), seconds])
        chains.append(draws)
    return np.median(figures, axis=0), xr.concat(chains, "chain")


def disagreement(ours: xr.Dataset, theirs: xr.Dataset) -> float:
    """Return the largest gap between posterior means, in Monte Carlo standard errors."""
    gap = ours.mean(["chain", "draw"]) - theirs.mean(["chain", "draw"])
    error = np.hypot(az.mcse(ours), az.mcse(theirs))
    return float(abs(gap / error).to_dataarray().max())


def compare(workload: Workload) -> str:
    def fit(seed: int, **run: Any) -> bqr.Fit:
        settings = RUN | workload.options | run | {"progressbar": False, "random_seed": seed}
        return bqr.fit(workload.formula, workload.data, model=workload.model, **settings)

    warm = fit(0, draws=100, tune=100)
    compiled = nutpie.compile_pymc_model(warm.model)
    ours, our_draws = measure(lambda seed: fit(seed).idata)
    theirs, their_draws = measure(
        lambda seed: nutpie.sample(compiled, seed=seed, progress_bar=False, **RUN)
    )
    return (
        f"| {workload.name} | {warm.sampler} | {ours[2]:.2f} | {ours[0]:,.0f} | {theirs[0]:,.0f} "
        f"| {ours[0] / theirs[0]:.1f} | {ours[1] / theirs[1]:.1f} "
        f"| {disagreement(our_draws, their_draws):.1f} |"
    )


def main() -> None:
    warnings.simplefilter("ignore", bqr.ConvergenceWarning)
    print("| workload | sampler | seconds | bulk ESS/s | nutpie's | ratio | tail ratio | gap |")
    print("|---" * 8 + "|")
    with threadpool_limits(1):
        for workload in WORKLOADS:
            if any(part in workload.name for part in sys.argv[1:] or [""]):
                print(compare(workload), flush=True)


if __name__ == "__main__":
    main()
