"""The mean of a new response beyond one of its quantiles."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bqr_models.errors import DataWarning, listing, warn
from bqr_models.inference.cautions.censoring import hidden_levels
from bqr_models.inference.draws.posterior import Posterior
from bqr_models.inference.draws.predictive import Mixture, interpolation, predictive_parts
from bqr_models.inference.predictions.scales import Scale
from bqr_models.inputs.frames import row_label
from bqr_models.kernels.compiling import Floats
from bqr_models.responses.base import Response

_DRAWS, _DRAWS_WITH_GROUPS = 200, 1000  # each draw has only one effect for a new group
# A few draws' tails may have no mean, and the exponential of a Pareto tail never has one. So the
# fitted quantiles are followed until this share of the tail is left, which is then extrapolated.
_REST = 0.01
_MOST_SHAPE = 0.5  # of the Pareto tail that does so
_MOST_FROM_REST = 0.25  # of the mean excess. The rest holds 0.19 of it at that shape.
_FEWEST_BEYOND = 3  # fitted rows that a tail should hold
_SEEN = 0.25  # the part of a tail that censoring may hide

# The log of the share of the tail that is left: where quantiles are solved for, and summed.
# One more lies near the start, where the quantile function bends most if that is the median.
_NODES = np.union1d(np.linspace(np.log(_REST), 0, 9), [-0.2])
_EDGES = np.linspace(np.log(_REST), 0, 301)
# The trapezium rule's, with the rest of the tail on the outermost quantile.
_WEIGHTS = np.diff([0, *(np.exp(_EDGES[:-1]) + np.exp(_EDGES[1:])) / 2, 1])


def shortfalls(whole: Posterior, data: Any, levels: Sequence[float], scale: Scale) -> pd.DataFrame:
    """Tabulate each row's expected shortfall at each level."""
    draws = _DRAWS_WITH_GROUPS if whole.design.random_indices else _DRAWS
    index, few, parts = predictive_parts(whole, data, "predict_shortfall", draws)
    response, between = whole.likelihood.response, interpolation(_NODES, _EDGES)
    found = []
    for mixture in (Mixture.of(few, part) for part in parts):
        found.append([_tail_mean(mixture, level, between, response, scale) for level in levels])
    means, is_heavy = np.concatenate(found, axis=-1).transpose(1, 2, 0)
    _warn_if_unseen(whole, levels)
    if (rows := is_heavy.any(axis=1)).any():
        warn(
            f"In {rows.sum():,} of {len(rows):,} rows, starting at row {row_label(index, rows)}, "
            "the fitted tail is so heavy that it may have no mean, and the shortfall depends on "
            "how it is extrapolated. Report quantiles instead.",
            DataWarning,
        )
    return pd.DataFrame(means, index, pd.Index(levels, name="tau"))


def _tail_mean(
    mixture: Mixture, level: float, between: Floats, response: Response, scale: Scale
) -> tuple[Floats, np.ndarray]:
    """Average the quantile function over the nearer tail, and mark where that is doubtful."""
    side, chances = (1 if level > 0.5 else -1), min(level, 1 - level) * np.exp(_NODES)
    nodes = np.array([mixture.quantile(1 - each if side > 0 else each) for each in chances])
    latent = between @ nodes
    values, smooth = (
        side * scale.restore(link(latent)) for link in (response.inverse_link, response.continuous)
    )
    last, middle, first = outer = side * scale.restore(response.continuous(nodes[:5:2]))
    beyond = _REST * _mean_excess(outer)
    excess, from_rest = (
        _WEIGHTS @ smooth + beyond - smooth[-1],
        beyond + _REST * (last - smooth[-1]),
    )
    is_growing = (last - middle > middle - first) & (first > smooth[-1])
    mean = side * (_WEIGHTS @ values + beyond) + 0.0  # which is never -0.0
    return mean, is_growing & (from_rest > _MOST_FROM_REST * excess)


def _mean_excess(quantiles: Floats) -> Floats:
    """Return the mean excess over the first of three quantiles, as Pickands (1975) would fit it."""
    step, (outer, inner) = _NODES[2] - _NODES[0], -np.diff(quantiles, axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        shape = np.nan_to_num(np.log(outer / inner) / step)
    shape = np.clip(shape, 1e-6, _MOST_SHAPE)
    return outer * shape / -np.expm1(-shape * step) / (1 - shape)


def _warn_if_unseen(whole: Posterior, levels: Sequence[float]) -> None:
    count = whole.design.observations
    if sparse := [x for x in levels if count * min(x, 1 - x) < _FEWEST_BEYOND]:
        warn(
            f"Fewer than {_FEWEST_BEYOND} of the {count:,} fitted rows are expected beyond the "
            f"level {listing(sparse)}, so its shortfall rests on the model's tail and not on data.",
            DataWarning,
        )
    if not whole.likelihood.response.columns:  # then predictions are held within any limits
        return
    far = {x: 1 - _SEEN * (1 - x) if x > 0.5 else _SEEN * x for x in levels if x not in sparse}
    if hidden := [level for level, further in far.items() if hidden_levels(whole, [further])]:
        warn(
            f"Censoring hides much of the tail beyond the level {listing(hidden)}, so its "
            "shortfall extrapolates from the levels that are seen.",
            DataWarning,
        )
