"""Each row's summaries of its log likelihood: moments, and Pareto-smoothed leave-one-out.

The smoothing is that of Vehtari, Simpson, Gelman, Yao and Gabry (2024). It replaces the largest
importance ratios by quantiles of a generalised Pareto distribution, which is fitted to them as in
Zhang and Stephens (2009). Where the papers leave a case open, the result is ArviZ's.
"""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, kernel
from bqr_models.kernels.numerics.elementary import exp, log

_PRIOR_SHAPE, _PRIOR_DRAWS = 0.5, 10.0  # the fitted shape is shrunk towards this
_LOG_RANGE = 600.0  # a product whose logarithm is within this neither overflows nor underflows


class _Workspace(NamedTuple):
    exponential: Floats  # the standard exponential's quantile at each place in the tail
    excess: Floats  # of the tail's ratios over the cutoff, ascending
    log_ratios: Floats  # of the tail, ascending
    grid: Floats  # of θ = -shape / scale
    product: Floats
    profile: Floats


def moments(block: Floats) -> Floats:
    """Return the mean, variance and log mean exponential of each row of (row, draw)."""
    out = np.empty((3, len(block)))
    _moments(np.ascontiguousarray(block), block.max(axis=1), out)
    return out


class Smoother:
    """Leaves rows out of a posterior in which their likelihood has the power `rate`.

    `efficiency` is the effective sample size over the number of `draws`.
    """

    def __init__(self, draws: int, efficiency: float, rate: float) -> None:
        long_run = draws * efficiency > 225
        self._tail = tail = int(3 * math.sqrt(draws / efficiency)) if long_run else draws // 5
        self._rate, points = float(rate), 30 + math.isqrt(tail)
        exponential = -np.log1p(-(np.arange(tail) + 0.5) / tail)
        self._work = _Workspace(
            exponential=exponential,
            excess=np.empty(tail),
            log_ratios=np.empty(tail),
            grid=np.empty(points),
            product=np.empty(points),
            profile=np.empty(points),
        )

    def leave_out(self, block: Floats) -> Floats:
        """Return the log predictive density and Pareto k of each row of (row, draw).

        A draw's ratio and its density both follow from its log likelihood, so the draws need not
        keep their places. They are reordered within `block`.
        """
        block, out = np.ascontiguousarray(block), np.empty((2, len(block)))
        block.partition(self._tail, axis=1)
        block[:, : self._tail].sort(axis=1)
        _leave_out(block, block.max(axis=1), self._rate, self._work, out)
        return out


@kernel
def _moments(block: Floats, largest: Floats, out: Floats) -> None:
    count = block.shape[1]
    for i in range(len(block)):
        row, top, total, squares, density = block[i], largest[i], 0.0, 0.0, 0.0
        for s in range(count):
            total += row[s]
        mean = total / count
        for s in range(count):
            squares += (row[s] - mean) ** 2
            density += exp(row[s] - top)
        out[0, i], out[1, i] = mean, squares / max(count - 1, 1)
        out[2, i] = top + math.log(density / count)


@kernel
def _leave_out(block: Floats, largest: Floats, rate: float, work: _Workspace, out: Floats) -> None:
    """Each row starts with its tail in order, then the cutoff. Ratios are over the largest."""
    log_ratios, tail = work.log_ratios, len(work.log_ratios)
    for i in range(len(block)):
        row, body, least = block[i], block[i, tail:], block[i, 0]
        if not largest[i] - least < np.inf:
            out[0, i], out[1, i] = np.nan, np.inf
            continue
        out[1, i] = _smooth(row, rate, work)
        # A term is a ratio times the density. In the body it is monotone in the log likelihood.
        top = max((1 - rate) * (body[0] - least), (1 - rate) * (largest[i] - least))
        peak = -rate * (body[0] - least)
        for s in range(tail):
            top = max(top, log_ratios[s] + row[tail - 1 - s] - least)
            peak = max(peak, log_ratios[s])
        ratios, terms = 0.0, 0.0
        for s in range(tail):
            ratios += exp(log_ratios[s] - peak)
            terms += exp(log_ratios[s] + (row[tail - 1 - s] - least) - top)
        ratios += _sum_exp(body, least, -rate, peak)
        terms += len(body) * exp(-top) if rate == 1 else _sum_exp(body, least, 1 - rate, top)
        out[0, i] = least + top - peak + math.log(terms / ratios)


@kernel
def _sum_exp(values: Floats, origin: float, slope: float, shift: float) -> float:
    total = 0.0
    for s in range(len(values)):
        total += exp(slope * (values[s] - origin) - shift)
    return total


@kernel
def _smooth(row: Floats, rate: float, work: _Workspace) -> float:
    """Write the tail's log ratios, smoothed if a distribution can be fitted, and return k."""
    excess, log_ratios, tail = work.excess, work.log_ratios, len(work.excess)
    cutoff = math.exp(-rate * (row[tail] - row[0]))
    for s in range(tail):
        log_ratios[s] = -rate * (row[tail - 1 - s] - row[0])
        excess[s] = math.exp(log_ratios[s]) - cutoff
    if row[tail - 1] == row[0]:  # equal ratios have no tail
        return 0.0
    quartile = excess[int(tail / 4 + 0.5) - 1]
    if quartile <= excess[0]:  # a chain that stood still has left too many ties
        return np.nan
    theta = _posterior_theta(quartile, work)
    shape = 0.0
    for s in range(tail):
        shape += log(1 - theta * excess[s]) / tail
    scale = -shape / theta
    if not 0 < scale < np.inf:
        return np.inf
    shape = (tail * shape + _PRIOR_DRAWS * _PRIOR_SHAPE) / (tail + _PRIOR_DRAWS)
    for s in range(tail):
        z = work.exponential[s]
        excess[s] = scale * (math.expm1(shape * z) / shape if shape else z)
    for s in range(tail):
        log_ratios[s] = log(min(cutoff + excess[s], 1.0))
    return shape


@kernel
def _posterior_theta(quartile: float, work: _Workspace) -> float:
    """Average θ over a grid of its prior's quantiles, weighted by the profile likelihood."""
    excess, grid, product, profile = work.excess, work.grid, work.product, work.profile
    tail, points = len(excess), len(grid)
    for j in range(points):
        grid[j] = 1 / excess[-1] + (1 - math.sqrt(points / (j + 0.5))) / (3 * quartile)
        profile[j] = 0.0
    # Σ log(1 - θx) is taken as the logarithms of a few long products.
    widest = max(math.log(1 - grid[0] * excess[-1]), -math.log(1 - grid[-1] * excess[-1]))
    if not widest < np.inf:
        return np.nan
    run = max(int(_LOG_RANGE / max(widest, 1.0)), 1)
    for start in range(0, tail, run):
        for j in range(points):
            product[j] = 1.0
        for s in range(start, min(start + run, tail)):
            x = excess[s]
            for j in range(points):
                product[j] *= 1 - grid[j] * x
        for j in range(points):
            profile[j] += log(product[j])
    best = -np.inf
    for j in range(points):
        shape = profile[j] / tail
        profile[j] = tail * (math.log(-grid[j] / shape) - shape - 1)
        best = max(best, profile[j])
    total, weighted = 0.0, 0.0
    for j in range(points):
        weight = exp(profile[j] - best)
        total, weighted = total + weight, weighted + weight * grid[j]
    return weighted / total
