"""Drawing a model's posterior into an ArviZ tree."""

import dataclasses
import functools
import os
import pickle
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import xarray as xr

from bqr_models.errors import ConvergenceWarning, InputError, warn
from bqr_models.inputs import options
from bqr_models.kernels.compiling import Floats
from bqr_models.models.declaration import regression_of
from bqr_models.models.regression import Regression
from bqr_models.sampling.blas import single_threaded_blas
from bqr_models.sampling.chains import run_chains
from bqr_models.sampling.choice import choose_sampler
from bqr_models.sampling.executors import Jobs

_VERSION = version("bqr-models")


def start_posterior(
    model: pm.Model,
    jobs: Jobs,
    *,
    draws: int,
    tune: int,
    chains: int,
    cores: int | None,
    sampler: str,
    random_seed: Any,
    progressbar: bool,
) -> Callable[[], xr.DataTree]:
    """Check the options and hand out the work. Return the function that collects the draws."""
    if cores is None:  # an executor's workers already share the cores
        cores = _available_cores() if jobs.local else 1
    run = {
        "draws": options.count("draws", draws, 1),
        "tune": options.count("tune", tune, 0),
        "chains": options.count("chains", chains, 1),
        "cores": options.count("cores", cores, 1),
        "progressbar": bool(progressbar) and jobs.local,
    }
    rng, sampler = generator(random_seed), choose_sampler(model, sampler)
    began = time.perf_counter()
    if sampler == "nuts":
        # A PyMC model holds local functions, which a process pool's pickle cannot write.
        sent = model if jobs.local else cloudpickle.dumps(model)
        collect = jobs.submit(functools.partial(_nuts, sent, rng, **run))
    else:
        collect = _start_compiled(model, jobs, sampler, rng, **run)

    def finish() -> xr.DataTree:
        idata = collect()
        idata["posterior"].attrs.update(
            sampler=sampler,
            tuning_steps=run["tune"],
            sampling_time=time.perf_counter() - began,
            bqr_models_version=_VERSION,
        )
        if (kept := idata["posterior"].sizes["draw"]) < draws:
            warn(
                f"Sampling was interrupted. Each chain keeps {kept:,} of {draws:,} draws.",
                ConvergenceWarning,
            )
        return idata

    return finish


def gather(regression: Regression, recorded: Floats) -> dict[str, Floats]:
    """Unpack draws of shape (..., level, width), keeping the level's axis only for several."""
    return regression.unpack(recorded if regression.batch else recorded[..., 0, :])


def _start_compiled(
    model: pm.Model, jobs: Jobs, sampler: str, rng: np.random.Generator, *, chains: int, **run: Any
) -> Callable[[], xr.DataTree]:
    regression = regression_of(model)
    levels = regression.likelihood.levels
    seeds = rng.integers(2**63, size=(len(levels) or 1, chains))
    shares = [(regression, seeds)]
    if regression.batch and not jobs.local:
        shares = [(_at_level(regression, level), seeds[[k]]) for k, level in enumerate(levels)]
    results = [
        jobs.submit(functools.partial(_run_kernels, part, sampler, own, **run))
        for part, own in shares
    ]
    return lambda: _tree(model, [result() for result in results], chains)


def _at_level(regression: Regression, level: float) -> Regression:
    likelihood: Any = regression.likelihood
    alone = dataclasses.replace(likelihood, quantiles=(level,))
    return dataclasses.replace(regression, likelihood=alone)


def _run_kernels(
    regression: Regression, sampler: str, seeds: np.ndarray, **run: Any
) -> tuple[Floats, list[int]]:
    with single_threaded_blas():
        starters = regression.likelihood.starters(regression, sampler)
        starts = [
            functools.partial(starter, np.random.default_rng(seed))
            for starter, own in zip(starters, seeds, strict=True)
            for seed in own
        ]
        return run_chains(starts, width=regression.width, **run)


def _tree(model: pm.Model, results: list[tuple[Floats, list[int]]], chains: int) -> xr.DataTree:
    regression, recorded = regression_of(model), results[0][0]
    if len(results) > 1:  # Ctrl-C may have stopped the workers at different draws
        kept = min(part.shape[1] for part, _ in results)
        recorded = np.concatenate([part[:, :kept] for part, _ in results])
    sweeps = [count for _, counts in results for count in counts]
    by_level = recorded.reshape(-1, chains, *recorded.shape[1:])
    with single_threaded_blas():
        variables = gather(regression, np.moveaxis(by_level, 0, 2))

    sample_coords = {"chain": np.arange(chains), "draw": np.arange(recorded.shape[1])}
    posterior = _dataset(model, variables, sample_coords)
    if added := [each.name for each in model.deterministics if each.name not in variables]:
        posterior = pm.compute_deterministics(
            posterior, var_names=added, model=model, extend_dataset=True, progressbar=False
        )
    posterior.attrs["sweeps_per_draw"] = sweeps
    observed = {each.name: model.rvs_to_values[each].data for each in model.observed_RVs}
    groups = {"posterior": posterior, "observed_data": _dataset(model, observed, {})}
    return xr.DataTree.from_dict(groups)


def _dataset(model: pm.Model, variables: dict[str, Floats], leading: dict[str, Any]) -> xr.Dataset:
    labelled = {
        name: ((*leading, *model.named_vars_to_dims.get(name, ())), values)
        for name, values in variables.items()
    }
    coords = dict(leading)
    for dims, values in labelled.values():
        for dim, size in zip(dims, values.shape, strict=True):
            if dim not in coords:
                labels = model.coords[dim]
                coords[dim] = np.arange(size) if labels is None else list(labels)
    return xr.Dataset(labelled, coords, attrs={"sample_dims": list(leading)})


def _nuts(sent: pm.Model | bytes, rng: np.random.Generator, **run: Any) -> xr.DataTree:
    model = pickle.loads(sent) if isinstance(sent, bytes) else sent
    quiet = not run["progressbar"]
    idata = pm.sample(
        model=model, random_seed=rng, quiet=quiet, compute_convergence_checks=False, **run
    )
    # After Ctrl-C, nutpie pads the chains that were behind with NaN.
    drawn = idata["posterior"][model.free_RVs[0].name].notnull()
    complete = int(drawn.all([dim for dim in drawn.dims if dim != "draw"]).sum())
    if not complete:
        raise KeyboardInterrupt
    return idata.isel(draw=slice(complete))


def generator(random_seed: Any) -> np.random.Generator:
    """Return the generator that the option ``random_seed`` stands for."""
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"random_seed must be a whole number of at least 0 or a NumPy generator, not "
            f"{random_seed!r}."
        ) from error


def _available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
