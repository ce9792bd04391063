"""Matching draws that were made elsewhere to a model, by their labels."""

import numpy as np
import xarray as xr

from bqr_models.errors import InputError, listing
from bqr_models.models.regression import Regression


def match_draws(regression: Regression, idata: xr.DataTree) -> xr.DataTree:
    """Return the tree with its posterior in the model's order, or refuse another model's."""
    if not isinstance(idata, xr.DataTree) or "posterior" not in idata.children:
        raise InputError("idata must be an ArviZ DataTree with a posterior group.")
    idata = _with_present_names(idata)
    given = matched = idata.children["posterior"].to_dataset()
    for name, dims in regression.variables().items():
        wanted = ("chain", "draw", *dims)
        if name not in given and name in regression.prior.sampled:
            continue  # only some tables need the hyperparameters, so a user may leave them out
        if name not in given:
            raise InputError(f"The draws have no {name!r}, so they are not this model's.")
        if set(given[name].dims) != set(wanted):
            raise InputError(
                f"The draws of {name!r} have the dimensions {listing(given[name].dims)}, where "
                f"this model's have {listing(wanted)}."
            )
        if given[name].dims != wanted:
            matched = matched.assign({name: given[name].transpose(*wanted)})
    for name in regression.predictor.user_variables.recorded:
        if name not in given:
            raise InputError(f"The draws have no {name!r}, so they are not this model's.")
    if "beta" in given and not regression.predictor.beta.labels:
        raise InputError("The draws have slopes, and this model has none.")
    if "intercept" in given and not regression.design.has_intercept:
        raise InputError("The draws have an intercept, and this model has none.")
    for dim, labels in regression.coords().items():
        if dim in given.dims and (found := given[dim].values.tolist()) != list(labels):
            _require_same(dim, found, list(labels))
            matched = matched.sel({dim: list(labels)})
    # One level has no dimension to be labelled by, so `sample` notes it.
    noted = given["tau"].values if "tau" in given.coords else given.attrs.get("quantile")
    if noted is not None:
        _require_same("tau", np.ravel(noted).tolist(), list(regression.likelihood.levels))
    if matched is not given:
        idata = idata.copy()
        idata["posterior"] = xr.DataTree(matched)
    return idata


def _with_present_names(idata: xr.DataTree) -> xr.DataTree:
    """Rename the dimension that joint fits once called ``column``, which ArviZ's plots reserve."""
    for name, node in idata.children.items():
        if "spread_slope" in node.data_vars and "column" in node["spread_slope"].dims:
            idata = idata.copy()
            idata[name] = xr.DataTree(node.to_dataset().rename(column="design_column"))
    return idata


def _require_same(dim: str, found: list[object], labels: list[object]) -> None:
    if len(found) != len(labels) or set(found) != set(labels):
        raise InputError(
            f"The draws are for {dim} {listing(found)}, but this model has "
            f"{listing(labels) or 'none'}."
        )
