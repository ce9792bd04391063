"""A map of the least bulk ESS per processor second, over rows, columns and levels.

Each sampler has one chain of 400 draws after 300, in a process that is stopped at a time limit. One
that met its limit is not tried on a larger design. nutpie is not charged for compiling. Arguments
choose the numbers of rows.
"""

import multiprocessing
import sys
import time
import warnings
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from peers import coefficients, nutpie_peer
from threadpoolctl import threadpool_limits
from workloads import Workload, spreading

import bqr_models as bqr
from bqr_models.models.call import Call
from bqr_models.sampling.choice import choose_sampler

TUNE, DRAWS = 300, 400
SECONDS = {"auto": 90, "screened": 30, "gibbs": 30, "nutpie": 45}
ROWS, COLUMNS, LEVELS = [10**3, 10**4, 10**5, 10**6], [10, 100, 300, 1000], [0.5, 0.95]
MOST_CELLS = 10**8


def sample(sampler: str, data: pd.DataFrame, level: float) -> tuple[np.ndarray, float]:
    if sampler == "nutpie":
        model = bqr.models.ald("y ~ .", data, quantile=level)
        return nutpie_peer(Workload("", "y ~ .", data), model)(1, TUNE, DRAWS)
    run = {"tune": TUNE, "draws": DRAWS, "chains": 1, "progressbar": False, "random_seed": 1}
    bqr.fit("y ~ .", spreading(3000, 5), sampler=sampler, **run)  # a new process starts cold
    began = time.process_time()
    fit = bqr.fit("y ~ .", data, quantile=level, sampler=sampler, **run)
    return coefficients(fit.idata), time.process_time() - began


def rate(limit: float, *given: Any) -> float:
    """Return the least ESS per second, or NaN if the time ran out."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=lambda: sender.send(sample(*given)))
    process.start()
    sender.close()
    try:
        if not receiver.poll(limit):
            return np.nan
        draws, seconds = receiver.recv()
    finally:
        process.kill()
        process.join()
    return array_stats.ess(draws.T[:, None], method="bulk").min() / seconds


def cell(rows: int, columns: int, level: float, too_slow: list[tuple]) -> None:
    data, found = spreading(rows, columns), {}
    chosen = choose_sampler(Call.of(bqr.models.ald, "y ~ .", data[: 20 * columns]), "auto").name
    for sampler in ("screened", "gibbs", "nutpie"):
        found[sampler] = np.nan
        if not any(x == sampler and rows >= r and columns >= c for x, r, c in too_slow):
            limit = SECONDS["auto" if sampler == chosen else sampler]
            found[sampler] = rate(limit, sampler, data, level)
            if np.isnan(found[sampler]):
                too_slow.append((sampler, rows, columns))
    best = np.fmax(found["screened"], found["gibbs"])
    figures = [*found.values(), best / found[chosen], found[chosen] / found["nutpie"]]
    cells = [f"{x:,.{int(x < 100)}f}" if np.isfinite(x) else "–" for x in figures]
    print(f"| {rows:,} × {columns:,} | {level} | {chosen} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    warnings.simplefilter("ignore")
    for sampler, rows in product(("gibbs", "screened"), (500, 100_000)):
        bqr.fit("y ~ .", spreading(rows, 5), sampler=sampler, draws=10, tune=20, progressbar=False)
    print("| size | τ | auto | screened | gibbs | nutpie | best over auto | auto over nutpie |")
    print("|---" * 8 + "|")
    too_slow: dict[float, list[tuple]] = {level: [] for level in LEVELS}
    for rows, columns, level in product(list(map(int, sys.argv[1:])) or ROWS, COLUMNS, LEVELS):
        if columns < rows and rows * columns <= MOST_CELLS:
            cell(rows, columns, level, too_slow[level])


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
