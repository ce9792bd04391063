"""From the kernels' draws to an ArviZ tree."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from bqr_models.kernels.compiling import Floats
from bqr_models.models.plan import Plan
from bqr_models.models.regression import Regression
from bqr_models.sampling.blas import single_threaded_blas


def gather(regression: Regression, recorded: Floats) -> dict[str, Floats]:
    """Unpack draws of shape (..., level, width), keeping the level's axis only for several."""
    return regression.unpack(recorded if regression.batch else recorded[..., 0, :])


def build_tree(plan: Plan, results: list[tuple[Floats, list[int]]], chains: int) -> xr.DataTree:
    """Join the tasks' draws, each of shape (chain, draw, width), and their sweeps per draw."""
    regression, recorded, model = plan.regression, results[0][0], plan.declared
    if len(results) > 1:  # Ctrl-C may have stopped the workers at different draws
        kept = min(part.shape[1] for part, _ in results)
        recorded = np.concatenate([part[:, :kept] for part, _ in results])
    by_level = recorded.reshape(-1, chains, *recorded.shape[1:])
    with single_threaded_blas():
        variables = gather(regression, np.moveaxis(by_level, 0, 2))

    sample_coords = {"chain": np.arange(chains), "draw": np.arange(recorded.shape[1])}
    posterior = _dataset(regression, variables, sample_coords)
    computed = [] if model is None else [each.name for each in model.deterministics]
    if added := [name for name in computed if name not in variables]:
        posterior = pm.compute_deterministics(
            posterior, var_names=added, model=model, extend_dataset=True, progressbar=False
        )
    posterior.attrs["sweeps_per_draw"] = [count for _, counts in results for count in counts]
    groups = {"posterior": posterior}
    if not regression.design.whole:
        groups["observed_data"] = _dataset(regression, {"y": regression.declared_response()}, {})
    return xr.DataTree.from_dict(groups)


def _dataset(
    regression: Regression, variables: dict[str, Floats], leading: dict[str, Any]
) -> xr.Dataset:
    labelled = {
        name: ((*leading, *regression.dims(name)), values) for name, values in variables.items()
    }
    labels = {dim: list(each) for dim, each in regression.coords().items()}
    used = dict.fromkeys(dim for name in variables for dim in regression.dims(name))
    coords = leading | {
        dim: np.arange(len(regression.observed)) if dim == "obs" else labels[dim] for dim in used
    }
    return xr.Dataset(labelled, coords, attrs={"sample_dims": list(leading)})
