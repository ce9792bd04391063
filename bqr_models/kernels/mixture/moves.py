"""Moves of a mixture's weights, intercepts, σ and p, with the labels integrated out.

Under a sparse Dirichlet prior, drawing weights given labels hardly ever revives an empty
component. These Metropolis-Hastings moves (Hastings 1970) let a pair swap, split or merge.
"""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Integers, Scalars, inlined, kernel, named_scalars
from bqr_models.kernels.marginal.sepd import log_constant, log_eta_prior
from bqr_models.kernels.mixture import density
from bqr_models.kernels.mixture.density import POWER, SIGMA, intercepts_of, weights_of
from bqr_models.kernels.numerics.linalg import add_multiple, copy, fitted_values
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.random import Stream, categorical, exponential, gamma, normal, uniform

_POWER_MOVES = 2
# A power that rises at once lets one flat component cover several peaks, and it then stays there.
_SWEEPS_AT_FIRST_POWER = 100


class MixturePrior(NamedTuple):
    """The levels, and the priors of all but σ."""

    levels: Floats
    concentration: float
    intercept_mean: Floats
    intercept_sd: float
    lowest_power: float
    highest_power: float
    eta: Floats  # as `log_eta_prior` takes it


@by_reference
class Mixture(NamedTuple):
    """One chain's point and a trial point, with their densities at the `residual`s."""

    prior: MixturePrior
    point: Floats
    trial: Floats
    density: Floats
    trial_density: Floats
    row_weights: Floats
    residual: Floats
    offset: Floats
    total: Floats
    labels: Integers
    kept: Floats  # the trial's weights, for the components that it leaves as they are
    scalars: Scalars


def new_mixture(prior: MixturePrior, point: Floats, row_weights: Floats) -> Mixture:
    """Allocate one chain's mixture."""
    count, rows = len(prior.levels), len(row_weights)
    scalars = named_scalars(
        total_weight=float(row_weights.sum()),
        log_posterior=0.0,
        sigma_shape=0.0,
        sigma_rate=0.0,
        warm_up=0,
        attempted=0,
        accepted=0,
    )
    return Mixture(
        prior=prior,
        point=point,
        trial=point.copy(),
        density=np.empty((count, rows)),
        trial_density=np.empty((count, rows)),
        row_weights=row_weights,
        residual=np.empty(rows),
        offset=np.empty(rows),
        total=np.empty(rows),
        labels=np.zeros(rows, np.int64),
        kept=np.empty(count),
        scalars=scalars,
    )


@kernel
def move_mixture(
    stream: Stream, mixture: Mixture, tuning: bool, sigma_shape: float, sigma_rate: float
) -> float:
    """Make a round of moves that leaves `density` up to date. Return the share accepted."""
    prior, point, scalars = mixture.prior, mixture.point, mixture.scalars
    density.all_exponents(mixture.residual, point, prior.levels, mixture.density, mixture.offset)
    for k in range(len(prior.levels)):
        density.exponentiate(mixture.density[k], mixture.offset, prior.levels[k], point)
    copy(point, mixture.trial)
    scalars.sigma_shape, scalars.sigma_rate = sigma_shape, sigma_rate
    scalars.attempted = scalars.accepted = 0
    scalars.log_posterior = _trial_log_posterior(mixture)
    for k in range(len(prior.levels)):
        _attempt(stream, mixture, _propose_intercept(stream, mixture, k))
        j = categorical(stream, weights_of(point))
        # The pair's chance depends only on its total weight, which no move changes.
        reach = 1 if uniform(stream) < 0.5 else len(prior.levels) - 1
        sign = 1 if uniform(stream) < 0.5 else -1
        other = (j + sign * (1 + int(reach * uniform(stream)))) % len(prior.levels)
        if other != j:
            _attempt(stream, mixture, _propose_share(stream, mixture, j, other))
            _attempt(stream, mixture, _propose_regroup(stream, mixture, j, other, k % 3 == 0))
    _attempt(stream, mixture, _propose_scale(stream, mixture, False))
    if tuning:
        scalars.warm_up += 1
    held = tuning and scalars.warm_up <= _SWEEPS_AT_FIRST_POWER
    for _ in range(_POWER_MOVES if prior.highest_power > prior.lowest_power and not held else 0):
        _attempt(stream, mixture, _propose_scale(stream, mixture, True))
    return scalars.accepted / scalars.attempted


@kernel
def draw_labels_and_weights(stream: Stream, mixture: Mixture) -> None:
    """Draw each row's component from `density`, then the weights from their Dirichlet."""
    weights, labels, remaining = weights_of(mixture.point), mixture.labels, mixture.total
    fitted_values(mixture.density, weights, remaining)
    for i in range(len(labels)):
        remaining[i] *= uniform(stream)
        labels[i] = 0
    for k in range(len(weights) - 1):
        weight, row = weights[k], mixture.density[k]
        for i in range(len(labels)):
            remaining[i] -= weight * row[i]
            labels[i] += remaining[i] > 0.0
    total = 0.0
    for k in range(len(weights)):
        count = 0
        for i in range(len(labels)):
            count += labels[i] == k
        weights[k] = gamma(stream, mixture.prior.concentration + count)
        total += weights[k]
    for k in range(len(weights)):
        weights[k] /= total


@kernel
def rough_median(mixture: Mixture) -> float:
    """Return roughly the mixture's median, by which warm-up judges its mixing."""
    point, total = mixture.point, 0.0
    for k, level in enumerate(mixture.prior.levels):
        total += weights_of(point)[k] * (intercepts_of(point)[k] + _middle(point, level))
    return total


@inlined
def _changed(mixture: Mixture, k: int) -> bool:
    point, trial = mixture.point, mixture.trial
    same_shape = point[SIGMA] == trial[SIGMA] and point[POWER] == trial[POWER]
    return not (same_shape and intercepts_of(point)[k] == intercepts_of(trial)[k])


@kernel
def _trial_log_posterior(mixture: Mixture) -> float:
    """Return the trial's density over log σ, p and the intercepts, without the weights' prior."""
    prior, trial, total = mixture.prior, mixture.trial, mixture.total
    log_sigma = math.log(trial[SIGMA])
    value = log_eta_prior(log_sigma, trial[POWER], prior.eta)
    value -= mixture.scalars.sigma_shape * log_sigma + mixture.scalars.sigma_rate / trial[SIGMA]
    for k, weight in enumerate(weights_of(trial)):
        mixture.kept[k] = 0.0 if _changed(mixture, k) else weight
    fitted_values(mixture.density, mixture.kept, total)
    for k in range(len(prior.levels)):
        if _changed(mixture, k):
            row = mixture.trial_density[k]
            density.write_exponents(mixture.residual, trial, k, prior.levels[k], row)
            density.exponentiate(row, mixture.offset, prior.levels[k], trial)
            add_multiple(weights_of(trial)[k], row, total, len(total))
        z = (intercepts_of(trial)[k] - prior.intercept_mean[k]) / prior.intercept_sd
        value -= 0.5 * z**2
    return value + density.log_likelihood(total, mixture.row_weights, trial)


@kernel
def _attempt(stream: Stream, mixture: Mixture, log_ratio: float) -> None:
    """Accept or refuse the trial, given the log of its proposal's and weights' prior ratio."""
    mixture.scalars.attempted += 1
    if log_ratio > -np.inf:
        value = _trial_log_posterior(mixture)
        if -exponential(stream) < value - mixture.scalars.log_posterior + log_ratio < np.inf:
            for k in range(len(mixture.density)):
                if _changed(mixture, k):
                    copy(mixture.trial_density[k], mixture.density[k])
            copy(mixture.trial, mixture.point)
            mixture.scalars.log_posterior = value
            mixture.scalars.accepted += 1
    copy(mixture.point, mixture.trial)


@kernel
def _sides(point: Floats, level: float) -> tuple[float, float]:
    """Return a component's scales below and above its intercept."""
    root = -1.0 / point[POWER]
    return point[SIGMA] * (1.0 - level) ** root, point[SIGMA] * level**root


@kernel
def _middle(point: Floats, level: float) -> float:
    """Return roughly how far a component's median lies above its intercept."""
    below, above = _sides(point, level)
    wider = max(below, above)
    return math.copysign(wider, above - below) * math.log(2.0 * wider / (below + above))


@kernel
def _propose_intercept(stream: Stream, mixture: Mixture, k: int) -> float:
    prior, intercepts = mixture.prior, intercepts_of(mixture.trial)
    rows = weights_of(mixture.point)[k] * mixture.scalars.total_weight
    if rows * uniform(stream) < 1.0:
        old, new = (intercepts[k] - prior.intercept_mean[k]) / prior.intercept_sd, normal(stream)
        intercepts[k] = prior.intercept_mean[k] + prior.intercept_sd * new
        return 0.5 * (new**2 - old**2)
    below, above = _sides(mixture.point, prior.levels[k])
    intercepts[k] += 3.0 * math.sqrt(below * above / rows) * normal(stream)
    return 0.0


@kernel
def _propose_share(stream: Stream, mixture: Mixture, j: int, k: int) -> float:
    """Share the pair's weight anew: from its prior, or by a step in the log odds."""
    weights, concentration = weights_of(mixture.trial), mixture.prior.concentration
    first, second = weights[j], weights[k]
    total, from_prior = first + second, uniform(stream) < 0.5
    if from_prior:
        one, other = gamma(stream, concentration), gamma(stream, concentration)
    else:
        one, other = first * math.exp(normal(stream) * 4.0 * uniform(stream) ** 2), second
    weights[j], weights[k] = total * (one / (one + other)), total * (other / (one + other))
    if not min(weights[j], weights[k]) > 1e-280:
        return -np.inf
    if from_prior:
        return 0.0
    return concentration * (math.log(weights[j] / first) + math.log(weights[k] / second))


@kernel
def _propose_regroup(stream: Stream, mixture: Mixture, j: int, k: int, rescale: bool) -> float:
    """Redraw the pair's shares and the gap between its medians, about the same centre."""
    prior, point, trial = mixture.prior, mixture.point, mixture.trial
    old, new, intercepts = weights_of(point), weights_of(trial), intercepts_of(trial)
    first = intercepts[j] + _middle(point, prior.levels[j])
    second = intercepts[k] + _middle(point, prior.levels[k])
    centre = (old[j] * first + old[k] * second) / (old[j] + old[k])
    log_ratio = _propose_share(stream, mixture, j, k)
    if rescale:  # so that the components' mean entropy stays the same
        own, other = prior.levels[j], prior.levels[k]
        difference = log_constant(own, point[POWER]) - log_constant(other, point[POWER])
        trial[SIGMA] *= math.exp((new[j] - old[j]) * difference)
    mean, sd = _likely_gap(mixture, trial, j, k)
    gap = mean + sd * normal(stream)
    if uniform(stream) < 0.5:
        gap = first - second + 0.3 * prior.intercept_sd * uniform(stream) * normal(stream)
    else:
        old_mean, old_sd = _likely_gap(mixture, point, j, k)
        log_ratio += 0.5 * (((gap - mean) / sd) ** 2 - ((first - second - old_mean) / old_sd) ** 2)
        log_ratio += math.log(sd / old_sd)
    intercepts[j] = centre + gap * new[k] / (new[j] + new[k]) - _middle(trial, prior.levels[j])
    intercepts[k] = centre - gap * new[j] / (new[j] + new[k]) - _middle(trial, prior.levels[k])
    return log_ratio


@kernel
def _likely_gap(mixture: Mixture, point: Floats, j: int, k: int) -> tuple[float, float]:
    """Two full components that share one peak lie close; an empty one lies anywhere."""
    prior, weights = mixture.prior, weights_of(point)
    rows = min(weights[j], weights[k]) * mixture.scalars.total_weight
    apart = prior.intercept_mean[j] + _middle(point, prior.levels[j])
    apart -= prior.intercept_mean[k] + _middle(point, prior.levels[k])
    freedom = 1.0 / (1.0 + 0.1 * rows)
    return apart * freedom, prior.intercept_sd * math.sqrt(0.05 + freedom)


@kernel
def _propose_scale(stream: Stream, mixture: Mixture, with_power: bool) -> float:
    """Step in log σ, or in log p while σ and the intercepts keep the errors in place."""
    prior, trial = mixture.prior, mixture.trial
    step, reach = normal(stream) * uniform(stream), 6.0 / math.sqrt(mixture.scalars.total_weight)
    if not with_power:
        trial[SIGMA] *= math.exp(step * reach)
        return 0.0
    old, step = trial[POWER], step * min(2.0 * reach, 1.0)
    new = trial[POWER] = old * math.exp(step)
    if not prior.lowest_power < new < prior.highest_power:
        return -np.inf
    change = 1.0 / old - 1.0 / new  # of the entropy, beside the constants
    for k, weight in enumerate(weights_of(trial)):
        change += weight * (log_constant(prior.levels[k], new) - log_constant(prior.levels[k], old))
    trial[SIGMA] *= math.exp(change)
    for k, level in enumerate(prior.levels):
        intercepts_of(trial)[k] += _middle(mixture.point, level) - _middle(trial, level)
    return step
