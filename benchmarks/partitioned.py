"""Thirty million rows of Parquet, on a local Dask cluster of two workers with 1 GB each.

It writes 2.7 GB to a temporary folder. The second fit loses a worker part of the way through.
"""

import logging
import tempfile
import threading
import time

import dask.dataframe as dd
import numpy as np
import psutil
from distributed import Client, LocalCluster, get_task_stream
from workloads import simulated

import bqr_models as bqr

FILES, ROWS_PER_FILE = 60, 500_000
QUIET = {"progressbar": False, "random_seed": 1}


def main(folder: str, client: Client) -> None:
    for number in range(FILES):
        simulated(ROWS_PER_FILE, 10, number).to_parquet(f"{folder}/{number:03}.parquet")

    million = dd.read_parquet([f"{folder}/{number:03}.parquet" for number in range(2)])
    spread, held = (
        bqr.fit("y ~ .", data, **QUIET).summary() for data in (million, million.compute())
    )
    error = np.hypot(*(table["sd"] / np.sqrt(table["ess_bulk"]) for table in (spread, held)))
    gap = (abs(spread["mean"] - held["mean"]) / error).max()
    print(f"A million rows: the largest gap from the in-memory fit is {gap:.1f} Monte Carlo errors")

    table, began = dd.read_parquet(folder), time.perf_counter()
    with get_task_stream(client) as stream:
        first = bqr.fit("y ~ .", table, **QUIET).summary()
    seconds = time.perf_counter() - began
    passes = sum("read_parquet" in str(task["key"]) for task in stream.data) / table.npartitions
    rate = passes * FILES * ROWS_PER_FILE / seconds / 2
    least = first["ess_bulk"].drop("sigma").min()
    print(
        f"{FILES * ROWS_PER_FILE:,} rows: {seconds:.0f} s, {passes:.0f} passes, {rate / 1e6:.1f} "
        f"million rows a second on each worker; least ESS {least:,.0f}"
    )

    victim = psutil.Process(next(iter(client.cluster.workers.values())).pid)
    threading.Timer(seconds / 3, victim.kill).start()
    began = time.perf_counter()
    second = bqr.fit("y ~ .", table, **QUIET).summary()
    print(
        f"With a worker killed ({not victim.is_running()}): {time.perf_counter() - began:.0f} s; "
        f"the same draws: {first.equals(second)}"
    )


if __name__ == "__main__":
    workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GB"}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(dashboard_address=None, silence_logs=logging.CRITICAL, **workers) as cluster,
        Client(cluster) as client,
    ):
        main(folder, client)
