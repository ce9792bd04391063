"""Running a study's cells in parallel, and saving each as it finishes."""

import argparse
import hashlib
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

RESULTS = Path(__file__).parent / "results"
QUIET = {"cores": 1, "progressbar": False}

type Replicate = Callable[..., dict[str, float]]


def run_study(replicate: Replicate, cells: Iterable[dict[str, Any]], default: int) -> pd.DataFrame:
    """Return a row for each replication of each cell: its settings, then what it measured.

    ``replicate(rng, **cell)`` is seeded by the cell alone. A finished cell is read back from
    studies/results, so delete that folder to start afresh.
    """
    parser = argparse.ArgumentParser()
    parser.add_argument("--replications", type=int, default=default)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    RESULTS.mkdir(exist_ok=True)
    with ProcessPoolExecutor(arguments.workers) as pool:
        tables = pool.map(partial(_run_cell, replicate, arguments.replications), cells)
        return pd.concat(tables, ignore_index=True)


def correlated_normals(rng: np.random.Generator, rows: int, size: int, rho: float) -> np.ndarray:
    """Return standard normal columns whose correlation is rho ** |i - j|."""
    x = rng.standard_normal((rows, size))
    for j in range(1, size):
        x[:, j] = rho * x[:, j - 1] + np.sqrt(1 - rho**2) * x[:, j]
    return x


def _run_cell(replicate: Replicate, replications: int, cell: dict[str, Any]) -> pd.DataFrame:
    key = hashlib.sha256(repr(cell).encode()).hexdigest()[:12]
    path = RESULTS / f"{replicate.__name__}-{key}-{replications}.csv"
    if not path.exists():
        warnings.simplefilter("ignore")
        streams = np.random.default_rng(int(key, 16)).spawn(replications)
        rows = pd.DataFrame([cell | replicate(rng, **cell) for rng in streams])
        rows.to_csv(path.with_suffix(".part"), index=False)
        path.with_suffix(".part").replace(path)
    return pd.read_csv(path)
