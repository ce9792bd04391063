"""How far a likelihood can be tempered before that moves the estimates."""

import math

import numpy as np
from scipy.special import ndtr

from bqr_models.inputs.design import Design
from bqr_models.kernels.compiling import Floats
from bqr_models.models.left_out import LeftOut
from bqr_models.models.pilot import Pilot
from bqr_models.models.row_scores import MOST_LEVERAGE

# With fewer rows beyond the quantile for each coefficient, the right temperature pushes the fit
# outward by more than it gains. So the bound is proportional to them (studies/random_designs.py).
_AMPLE_BEYOND = 2
_COOLEST = 0.5  # of the right temperature, to which that bound may sharpen a posterior
_ROWS_PER_COEFFICIENT = 5  # the fewest that a tempered likelihood without a check loss counts as
_FEWEST_UNCENSORED = 8
_WILD_LOSS = 12  # times the mean, which one asymmetric Laplace error in 160,000 exceeds
_MOST_WILD = 0.15  # of the rows
# A plateau is as wide as the prior, which is up to e⁸ times the posterior in each direction, and
# should hold under e⁻¹⁰ of the mass.
_LOG_WIDTH, _LOG_MARGIN = 8.0, 10.0


def neutral_rate(design: Design) -> float:
    """Return the rate at which an observation counts once on average, whatever the weights."""
    rate = design.observations / design.total_weight
    return 1.0 if math.isclose(rate, 1.0) else rate


def least_rate(pilot: Pilot) -> float:
    """Return the lowest safe rate for a likelihood that has no check loss."""
    design = pilot.regression.design
    enough = _ROWS_PER_COEFFICIENT * pilot.coefficients / design.total_weight
    return min(enough, neutral_rate(design))


def right_temperature(pilot: Pilot) -> float:
    """Return τ(1-τ)/f for the density f of the left-out residuals, or infinity for none."""
    design, (level,) = pilot.regression.design, pilot.regression.likelihood.levels
    if len(seen := np.flatnonzero(pilot.uncensored)) < _FEWEST_UNCENSORED:
        return np.inf
    left_out = LeftOut.of(design, seen, pilot.residuals[seen], pilot.scores.part(seen))
    if pilot.regression.predictor.penalised:
        # A curve is so loose at a lone row that this row alone could fill the density's window.
        left_out = left_out.evened()
    weights, copies = design.weights[seen], design.copies[seen]
    typical_weight = np.average(weights / copies, weights=weights)
    return level * (1 - level) * left_out.sparsity(level, copies.sum()) * typical_weight or np.inf


def highest_temperature(pilot: Pilot, right: float) -> float:
    """Return the highest safe σ/c for the check loss, given the `right_temperature`."""
    design, (level,) = pilot.regression.design, pilot.regression.likelihood.levels
    plain, rows = pilot.sigma / neutral_rate(design), design.copies @ pilot.uncensored
    if rows < _FEWEST_UNCENSORED:
        return plain
    beyond = rows * min(level, 1 - level) / pilot.coefficients
    # The left-out residuals also hold the fit's own error, which grows with the leverage.
    floor = min(plain, _COOLEST * right * (1 - min(pilot.coefficients / rows, MOST_LEVERAGE)))
    found = max(right * beyond / _AMPLE_BEYOND, floor)
    return min(found, max(_plateau_temperature(pilot), plain))


def ordinary_loss(pilot: Pilot) -> float:
    """Return what σ would be without outliers: the posterior mean of the other rows' losses."""
    regression, (level,) = pilot.regression, pilot.regression.likelihood.levels
    residuals, weights = pilot.residuals, regression.design.weights
    sd = np.sqrt(pilot.scores.variance[: len(residuals)])
    distance = np.clip(residuals / sd, -40, 40)
    density = np.exp(-0.5 * distance**2) / math.sqrt(2 * math.pi)
    losses = residuals * (level - ndtr(-distance)) + sd * density
    losses = np.where(pilot.uncensored, losses, check_loss(residuals, level))
    order = np.argsort(losses)
    means = np.cumsum((weights * losses)[order]) / np.cumsum(weights[order])
    # The outliers begin at the first row whose loss is wild beside the mean of all smaller ones.
    wild = losses[order][1:] > _WILD_LOSS * means[:-1]
    wild[: int(len(wild) * (1 - _MOST_WILD))] = False
    # A count's zeros add to the loss, but not to the rows among which σ shares it.
    counted = 1 - np.average(regression.response.in_pile(regression.data.observed), weights=weights)
    return float(means[wild.argmax() if wild.any() else -1] / counted)


def check_loss(residuals: Floats, level: float) -> Floats:
    """Return each residual's check loss."""
    return residuals * (level - (residuals < 0))


def _plateau_temperature(pilot: Pilot) -> float:
    """Return the greatest temperature at which the posterior keeps off Powell's plateaus.

    His loss is flat where the fit lies beyond a limit in every row, or in every row that has one
    value of a two-valued column.
    """
    regression = pilot.regression
    design, data, (level,) = regression.design, regression.data, regression.likelihood.levels
    limits, size = regression.response.row_limits(design, data.observed), len(design.columns)

    def loss(fitted: Floats) -> Floats:
        return design.weights * check_loss((data.observed - fitted) / data.scale, level)

    found = np.inf
    for limit in limits:
        if not np.isfinite(limit).any():
            continue
        gains = loss(limit) - loss(np.clip(pilot.location, *limits))  # infinite with no limit
        found = min(found, gains.sum() / (_LOG_MARGIN + _LOG_WIDTH * size))
        for column in design.predictors:
            high = column == column.max()
            if (high | (column == column.min())).all():
                least = min(gains[high].sum(), gains[~high].sum())
                found = min(found, least / (_LOG_MARGIN + _LOG_WIDTH))
    return found
