"""Drawing a model's posterior into an ArviZ tree."""

import functools
import os
import time
from importlib.metadata import version
from typing import Any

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

_VERSION = version("bqr-models")


def draw_posterior(
    model: pm.Model,
    *,
    draws: int,
    tune: int,
    chains: int,
    cores: int | None,
    sampler: str,
    random_seed: Any,
    progressbar: bool,
) -> xr.DataTree:
    """Check the options, run the sampler, and record which one ran."""
    run = {
        "draws": options.count("draws", draws, 1),
        "tune": options.count("tune", tune, 0),
        "chains": options.count("chains", chains, 1),
        "cores": _available_cores() if cores is None else options.count("cores", cores, 1),
        "progressbar": bool(progressbar),
    }
    rng, sampler = _generator(random_seed), choose_sampler(model, sampler)
    began = time.perf_counter()
    idata = _nuts(model, rng, **run) if sampler == "nuts" else _compiled(model, sampler, rng, **run)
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


def gather(regression: Regression, recorded: Floats) -> dict[str, Floats]:
    """Unpack draws of shape (..., level, width), keeping the level's axis only for several."""
    return regression.unpack(recorded if regression.batch else recorded[..., 0, :])


def _compiled(
    model: pm.Model, sampler: str, rng: np.random.Generator, *, chains: int, **run: Any
) -> xr.DataTree:
    regression = regression_of(model)
    with single_threaded_blas():
        starters = regression.likelihood.starters(regression, sampler)
        starts = [
            functools.partial(starter, seed)
            for starter in starters
            for seed in map(np.random.default_rng, rng.integers(2**63, size=chains))
        ]
        recorded, sweeps = run_chains(starts, width=regression.width, **run)
        by_level = recorded.reshape(len(starters), chains, -1, regression.width)
        variables = gather(regression, np.moveaxis(by_level, 0, 2))

    sample_coords = {"chain": np.arange(chains), "draw": np.arange(recorded.shape[1])}
    posterior = _dataset(model, variables, sample_coords)
    if added := [each.name for each in model.deterministics if each.name not in variables]:
        posterior = pm.compute_deterministics(
            posterior, var_names=added, model=model, merge_dataset=True, progressbar=False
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


def _nuts(model: pm.Model, rng: np.random.Generator, **run: Any) -> xr.DataTree:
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


def _generator(random_seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"random_seed must be a whole number of at least 0 or a NumPy generator, not "
            f"{random_seed!r}."
        ) from error


def _available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
