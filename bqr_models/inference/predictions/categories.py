"""An ordinal response's chance of each category."""

from typing import Any

import numpy as np
import pandas as pd

from bqr_models.errors import DataWarning, warn
from bqr_models.inference.draws.new_groups import new_group_draws
from bqr_models.inference.draws.posterior import Posterior, once
from bqr_models.inputs.categories import Categories
from bqr_models.inputs.points import Points
from bqr_models.kernels.compiling import Floats
from bqr_models.likelihoods.ordinal import category_ends

_CACHED_CELLS = 60_000
# A miss in a category's share of a third of the rows. With normal errors, that is at most 0.06 for
# levels from 0.25 to 0.75, and reaches 0.14 at 0.1.
_LARGE_MISS, _CLEAR_MISS = 0.1, 4.0  # the second in standard errors
_CHECKED_ROWS, _CHECKED_DRAWS = 6000, 100


def category_probabilities(
    posteriors: list[Posterior], categories: Categories, data: Any
) -> pd.DataFrame:
    """Tabulate each category's posterior mean chance, under ``tau`` if there are several levels."""
    index, points = posteriors[0].design.points_of(data)
    columns, tables = categories.labels.rename(posteriors[0].design.response.name), {}
    for each in posteriors:
        if doubt := _wrong_shares(each):
            warn(doubt, DataWarning)
        tables[each.level] = pd.DataFrame(category_chances(each, points), index, columns)
    return pd.concat(tables, axis=1, names=["tau"]) if len(tables) > 1 else tables.popitem()[1]


@once
def _wrong_shares(posterior: Posterior) -> str:
    """Describe any large miss of a category's share, in a third of the rows by their μ."""
    categories = posterior.likelihood.categories
    assert categories
    design, location = posterior.design, posterior.mean_location()
    codes, worst = posterior.regression.data.observed.astype(int), None
    order = np.lexsort([codes, location])[:: 1 + len(codes) // _CHECKED_ROWS]
    thirds = np.searchsorted(np.quantile(location, [1 / 3, 2 / 3]), location[order])
    few, largest = posterior.thinned(_CHECKED_DRAWS), _LARGE_MISS
    for third in np.unique(thirds):
        rows = order[thirds == third]
        shares = design.weights[rows] / design.weights[rows].sum()
        expected = shares @ category_chances(few, design.points.part(rows))
        seen = np.bincount(codes[rows], shares, len(expected))
        errors = np.sqrt(expected * (1 - expected) * (shares**2 @ (1 / design.copies[rows])))
        misses = np.abs(seen - expected) * (np.abs(seen - expected) > _CLEAR_MISS * errors)
        if misses[at := misses.argmax()] > largest:
            largest, worst = misses[at], (categories.names[at], expected[at], seen[at])
    if not worst:
        return ""
    return (
        f"The probabilities from τ = {posterior.level:g} are off: in a third of the fitted "
        f"rows, they give {worst[0]!r} to {worst[1]:.0%}, where {worst[2]:.0%} have it. They "
        "rest on the shape of the errors, as the quantile does not. Take them from the level "
        "with the lowest WAIC, or from a joint model with response=bqr.Rounded(1)."
    )


def category_chances(posterior: Posterior, points: Points) -> Floats:
    """Return the posterior mean chance of each category, as (row, category)."""
    parts = points.parts(_CACHED_CELLS // posterior.count)
    below = np.vstack([_chances_below(posterior, part) for part in parts])
    return np.diff(below, axis=1, prepend=0, append=1)


def _chances_below(posterior: Posterior, points: Points) -> Floats:
    """Return the posterior mean chance of lying below each cut point, as (row, cut point)."""
    location = posterior.location(points) + new_group_draws(posterior, points)
    cuts = np.moveaxis(category_ends(posterior.draws)[..., 1:-1], -1, 0)
    chances = (posterior.conditional.cdf(cut[..., None] - location) for cut in cuts)
    return np.column_stack([each.mean(axis=(0, 1)) for each in chances])
