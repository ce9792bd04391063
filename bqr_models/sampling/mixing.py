"""A quick judgement of chains, since ArviZ's rank diagnostics can cost more than sampling."""

import numpy as np
from arviz_stats.base import array_stats

from bqr_models.kernels.compiling import Floats

MOST_R_HAT = 1.01
LEAST_ESS = 400
_MOST_SUSPECTS = 50


def suspects(draws: Floats) -> list[int]:
    """Pick the entries of (entry, chain, draw) whose ESS or R-hat may be poor, the worst first.

    Means of long batches vary more than independent draws would let them when chains are slow or
    disagree. The same test on the distances from the mean covers the tails. Both thresholds leave
    a wide margin, and values are pulled in first, as ranks would pull them.
    """
    entries, chains, length = draws.shape
    batches = 2 * min(16, length // 2)
    centred = draws[..., : length // batches * batches] - draws.mean(axis=(1, 2), keepdims=True)
    distance = np.abs(centred)
    typical = distance.mean(axis=(1, 2), keepdims=True)
    squashed = centred / np.maximum(distance + 2 * typical, 1e-300)
    doubt = np.zeros(entries)
    for series in (squashed, np.abs(squashed)):
        means = series.reshape(entries, 2 * chains, batches // 2, -1).mean(axis=3)
        within = np.maximum(series.var(axis=(1, 2)), 1e-300)
        ess = chains * batches * within / np.maximum(means.var(axis=(1, 2)), 1e-12 * within)
        excess = 0.5 * means.mean(axis=2).var(axis=1, ddof=1) / within
        doubt = np.max([doubt, 2.5 * LEAST_ESS / ess, 2.5 * excess / (MOST_R_HAT - 1)], axis=0)
    if chains * length < 2.5 * LEAST_ESS:
        doubt += 1
    return np.argsort(-doubt)[: min(int((doubt >= 1).sum()), _MOST_SUSPECTS)].tolist()


def nearly_agree(draws: Floats) -> bool:
    """Whether the chains just miss the bound on R-hat, so that more sweeps should meet it."""
    doubtful = draws[suspects(draws)] if np.isfinite(draws).all() else draws[:0]
    with np.errstate(invalid="ignore", divide="ignore"):
        worst = np.nan_to_num(array_stats.rhat(doubtful)).max() if len(doubtful) else 1.0
    return bool(MOST_R_HAT < worst < 1.1)
