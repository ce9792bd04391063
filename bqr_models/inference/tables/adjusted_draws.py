"""The adjusted distribution as a labelled covariance, and as draws."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.linalg import solve_triangular

from bqr_models.errors import InputError
from bqr_models.inference.adjustment.absorbed import Absorbed
from bqr_models.inference.adjustment.covariance import Adjustment
from bqr_models.inference.adjustment.drawn import adjust_from_draws
from bqr_models.inference.analysis import Analysis
from bqr_models.kernels.compiling import Floats
from bqr_models.sampling.tree import stacked
from bqr_models.terms.combinations import Combinations
from bqr_models.terms.gradients import combinations_of
from bqr_models.terms.indexed import IndexTerm
from bqr_models.terms.predictor import LinearPredictor

MOST_JOINT = 10_000
_LARGEST_BLOCK = 500
_NORMALS_AT_ONCE = 1_000_000


def _joint(adjustment: Adjustment, combinations: Combinations, levels: int) -> Floats:
    return adjustment.restricted(combinations.across(np.eye(levels))).covariance


def _require_small(count: int) -> None:
    if count > MOST_JOINT:
        raise InputError(
            f"That is the joint distribution of {count:,} coefficients, past the limit of "
            f"{MOST_JOINT:,}. Use contrast() for those that you need."
        )


def covariance(analysis: Analysis) -> pd.DataFrame:
    """Return the adjusted covariance of the user's coefficients, over all the levels."""
    predictor, levels = analysis.regression.predictor, analysis.levels
    _require_small(len(predictor.names) * len(analysis.posteriors))
    index = pd.Index(predictor.names, name="term")
    every = combinations_of(predictor, sparse.eye_array(len(index)))
    found = _joint(analysis.jointly(), every, len(analysis.posteriors))
    if len(levels) > 1:
        index = pd.MultiIndex.from_product([levels, index], names=["tau", "term"])
    return pd.DataFrame(found, index, index)


def adjusted_tree(analysis: Analysis) -> xr.DataTree:
    """Return the fit's tree, with normal draws of the adjusted distribution as its coefficients."""
    first = analysis.posteriors[0]
    is_drawn = first.is_adjusted and (first.is_described_by_draws or first.added)
    parts = _stretched(analysis) if is_drawn else _normal(analysis)
    draws = analysis.idata["posterior"].to_dataset()
    batch = {"tau": list(analysis.levels)} if len(parts) > 1 else {}
    for name, values in stacked(parts, 2).items():
        own = (dim for dim in draws[name].dims[2:] if dim != "tau") if name in draws else ()
        draws = draws.assign({name: (("chain", "draw", *batch, *own), values)})
    draws = draws.assign_coords(batch)
    tree = analysis.idata.copy()
    tree["posterior"] = xr.DataTree(draws)
    return tree


def _normal(analysis: Analysis) -> list[dict[str, Floats]]:
    """Return each level's coefficients, drawn from their adjusted normal distribution."""
    posteriors, predictor = analysis.posteriors, analysis.regression.predictor
    _require_small(len(analysis.regression.design.names) * len(posteriors))
    adjustment, size = analysis.jointly(), posteriors[0].working.shape[1]
    if posteriors[0].is_adjusted:
        dense, effects = _normal_draws(analysis, adjustment)
    else:  # a joint model's own draws need no adjusting
        dense = np.hstack([each.working for each in posteriors])
        effects = dense[:, :0]
    shape = (*posteriors[0].standardised.shape[:2], len(posteriors))
    dense, effects = dense.reshape(*shape, size), effects.reshape(*shape, -1)
    parts = []
    for at in range(len(posteriors)):
        variables = predictor.unpack(dense[:, :, at])
        for term, places in _fixed_places(predictor).items():
            variables |= term.unpack({"effects": effects[:, :, at, places]})
        parts.append(variables | predictor.beta.completed(variables))
    return parts


def _fixed_places(predictor: LinearPredictor) -> dict[IndexTerm, slice]:
    """Return where the effects lie that are coefficients like any other. The random ones follow."""
    return {term: at for term, at in predictor.effect_places.items() if not term.coding.is_random}


def _stretched(analysis: Analysis) -> list[dict[str, Floats]]:
    """Return each level's coefficients and added variables, stretched to their adjusted spread."""
    posteriors, predictor = analysis.posteriors, analysis.regression.predictor
    own = {each.about.name: each.about for each in posteriors[0].added}
    names = [*(x.name for x in predictor.dense), *predictor.beta.variables(), *own]
    names += predictor.user_variables.recorded
    adjustment, parts = adjust_from_draws(posteriors, bool(posteriors[0].family)), []
    for at, posterior in enumerate(posteriors):
        drawn = {name: posterior.draws[name] for name in names}
        found = {n: adjustment.stretched(at, x) for n, x in drawn.items() if x.dtype.kind == "f"}
        for name in found.keys() & own.keys():
            found[name] = found[name].clip(own[name].lower, own[name].upper)
        parts.append(found)
    return parts


def _normal_draws(analysis: Analysis, adjustment: Adjustment) -> tuple[Floats, Floats]:
    """Draw the dense working coefficients β and the fixed effects b, with levels side by side.

    As `absorbed` explains, b = b̃ - Cβ, where b̃ is independent of β and has a sparse covariance.
    """
    posteriors, design = analysis.posteriors, analysis.regression.design
    fixed, width = _fixed_places(analysis.regression.predictor), design.effect_count
    count, size = posteriors[0].working.shape
    no_effects = sparse.csc_array((width, size)) if width else None
    root = _roots(_joint(adjustment, Combinations(np.eye(size), no_effects), len(posteriors)))
    whole_root: Floats | sparse.sparray = root
    if fixed and (absorbed := adjustment.absorbed):
        rows = np.flatnonzero(np.tile(~design.is_random_effect, len(posteriors)))
        blocks = [[root, None], [-absorbed.regression[rows] @ root, _sparse_root(absorbed, rows)]]
        whole_root = sparse.block_array(blocks, format="csr")
    drawn = _centred_draws(whole_root, count, np.random.default_rng(posteriors[0].seed))
    drawn += np.hstack(
        [each.working.mean(axis=0) for each in posteriors]
        + [term.effects(each.means).ravel() for each in posteriors for term in fixed]
    )
    return drawn[:, : len(root)], drawn[:, len(root) :]


def _centred_draws(root: Floats | sparse.sparray, count: int, rng: np.random.Generator) -> Floats:
    """Return draws of mean zero and covariance RR', which is exact if there are enough of them."""
    size = root.shape[1]
    if count > 2 * size:
        normals = rng.standard_normal((size, count))
        normals -= normals.mean(axis=1, keepdims=True)
        factor = np.linalg.cholesky(np.atleast_2d(np.cov(normals)))
        return (root @ solve_triangular(factor, normals, lower=True)).T
    drawn, step = np.empty((count, root.shape[0])), max(1, _NORMALS_AT_ONCE // size)
    for start in range(0, count, step):
        part = drawn[start : start + step]
        part[:] = (root @ rng.standard_normal((size, len(part)))).T
    drawn -= drawn.mean(axis=0)
    return drawn


def _roots(covariances: Floats) -> Floats:
    """Return an R for which RR' is the covariance, or one for each of a stack of them."""
    sd = np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1))[..., None]
    variances, axes = np.linalg.eigh(covariances / (sd + 1e-150) / (sd.mT + 1e-150))
    # The symmetric root does not depend on the signs that LAPACK gives the axes.
    return sd * (axes * np.sqrt(np.maximum(variances, 0))[..., None, :]) @ axes.mT


def _sparse_root(absorbed: Absorbed, rows: np.ndarray) -> sparse.sparray:
    """Return a sparse root of the covariance of some of b̃, the effects with β held fixed.

    One factor's covariance has a small block for each of its levels. Crossed factors link all of
    theirs, so their root is the influences themselves, with a column for each row of the data.
    """
    from scipy.sparse.csgraph import connected_components

    covariance = absorbed.covariance[rows][:, rows]
    _, block_of = connected_components(covariance != 0, directed=False)
    order = np.argsort(block_of, kind="stable")
    sizes = np.bincount(block_of)[block_of[order]]
    if sizes.max() > _LARGEST_BLOCK:
        return absorbed.root[rows]
    root = sparse.csr_array(covariance.shape)
    for size in np.unique(sizes):
        members = order[sizes == size].reshape(-1, size)
        down, across = (
            x.ravel() for x in np.broadcast_arrays(members[..., None], members[:, None])
        )
        values = _roots(covariance[down, across].reshape(-1, size, size))
        root += sparse.csr_array((values.ravel(), (down, across)), root.shape)
    return root
