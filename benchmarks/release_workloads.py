"""The workloads of releases.py. As a program, it times one with whichever package it imports.

Every call here must also work in the earlier release.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from workloads import BOSTON, PROSTATE, WORKLOADS, simulated, spreading, with_factor

import bqr_models as bqr

QUIET = {"cores": 1, "progressbar": False, "random_seed": 1}
_MOST_RUNS, _AMPLE_SECONDS = 25, 5.0


class Job(NamedTuple):
    """A default fit with its summary."""

    formula: str
    data: Callable[[], pd.DataFrame]
    options: dict[str, Any]

    def run(self, data: pd.DataFrame, **run: int) -> float:
        """Return the least bulk ESS."""
        return bqr.fit(self.formula, data, **QUIET, **self.options, **run).summary().ess_bulk.min()


class Case(NamedTuple):
    title: str
    jobs: list[Job]
    peer: str | None = "release"
    is_cold: bool = False  # whether it starts from an empty cache, and so includes compiling


def job(formula: str, data: pd.DataFrame | Callable[[], pd.DataFrame], **options: Any) -> Job:
    return Job(formula, data if callable(data) else data.copy, options)


def sloped_groups() -> pd.DataFrame:
    """Return 200 groups of 6 rows, with normal intercepts, slopes and errors."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(200), 6)
    x = rng.standard_normal(len(g))
    a, b = rng.standard_normal((2, 200))
    y = 1 + x + a[g] + 0.5 * b[g] * x + rng.standard_normal(len(g))
    return pd.DataFrame({"y": y, "x": x, "g": g})


ENGEL, SLOPED = (
    ("foodexp ~ income", bqr.load_dataset("engel")),
    ("y ~ x + (x | g)", sloped_groups),
)
EACH_KIND = [
    job(*ENGEL),
    job(*ENGEL, quantile=0.9, calibrate=True),
    job(*SLOPED),
    job("y ~ x + (1 | g)", partial(with_factor, 2000, 100)),
    job("y ~ s(x)", sloped_groups),
    job(*ENGEL, model="joint"),
    job(*ENGEL, model="composite"),
    job(*ENGEL, model="composite_lp"),
    job(*ENGEL, model="lp"),
    job(*ENGEL, model="max_entropy"),
    job(*ENGEL, model="two_piece"),
    job(*PROSTATE, prior="spike_slab"),
    job(*PROSTATE, prior="horseshoe", sampler="gibbs"),
    job("diabetes ~ .", bqr.load_dataset("pima"), response="binary"),
    job("medv ~ rm", bqr.load_dataset("boston"), response=bqr.Censored(upper=50)),
]
CASES = {
    "first-engel": Case("the first fit of Engel, from an empty cache", [job(*ENGEL)], is_cold=True),
    "first-kinds": Case(
        f"one fit of each of {len(EACH_KIND)} kinds, from an empty cache", EACH_KIND, is_cold=True
    ),
    "joint-tall": Case(
        "`joint`, 20,000 × 5", [job("y ~ .", partial(spreading, 20_000, 5), model="joint")]
    ),
    "joint-groups": Case(
        "`joint`, 200 groups of 6 with random slopes", [job(*SLOPED, model="joint")]
    ),
    "spike-slab": Case(
        "`spike_slab`, 250 × 5,000",
        [job("y ~ .", partial(simulated, 250, 5000), prior="spike_slab")],
    ),
    "horseshoe": Case(
        "`horseshoe`, 200 × 1,000", [job("y ~ .", partial(simulated, 200, 1000), prior="horseshoe")]
    ),
    "groups": Case(
        "20,000 rows in 1,000 groups",
        [job("y ~ x + (1 | g)", partial(with_factor, 20_000, 1000))],
        peer="GPBoost",
    ),
    "factor": Case(
        "20,000 rows with a factor of 500 levels",
        [job("y ~ x + C(g)", partial(with_factor, 20_000, 500))],
        peer="sfn",
    ),
    "million": Case(
        "`joint`, 1,000,000 × 5",
        [job("y ~ .", partial(spreading, 10**6, 5), model="joint")],
        peer=None,
    ),
}
_USUAL = {
    "Engel": job(*ENGEL),
    "Engel, `joint`": job(*ENGEL, model="joint"),
    "Boston, `joint`": job(*BOSTON, model="joint"),
    "200 groups of 6 with random slopes": job(*SLOPED),
    "1,000,000 × 10": job("y ~ .", partial(spreading, 10**6, 10)),
    **{x.name: job(x.formula, x.data, model=x.model, **x.options) for x in WORKLOADS},
}
CASES |= {f"usual-{at:02}": Case(x, [each]) for at, (x, each) in enumerate(_USUAL.items(), 1)}


def least_seconds[T](call: Callable[[], T]) -> tuple[float, T]:
    """Return the least processor time of a few runs, or of one if that is long, and the result."""
    seconds: list[float] = []
    while len(seconds) < _MOST_RUNS and sum(seconds) < _AMPLE_SECONDS:
        began = time.process_time()
        result = call()
        seconds.append(time.process_time() - began)
    return min(seconds), result


def measure(case: Case) -> tuple[float, float]:
    """Return the processor seconds and the least ESS."""
    tables = [each.data() for each in case.jobs]
    if case.is_cold:
        began = time.process_time()
        least = min(each.run(table) for each, table in zip(case.jobs, tables, strict=True))
        return time.process_time() - began, least
    ((each,), (table,)) = case.jobs, tables
    each.run(table[:20_000], draws=20, tune=20, chains=2)  # which compiles or loads the kernels
    return least_seconds(lambda: each.run(table))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps([bqr.__file__, *measure(CASES[sys.argv[1]])]))
