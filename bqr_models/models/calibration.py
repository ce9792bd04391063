"""The learning rate: the power c to which a working likelihood is raised.

It is chosen so that tr(ΣJ) = tr(ΣH), where Σ is the posterior covariance, J the variance of the
tempered score and H its expected derivative. The posterior is then, on average over the
coefficients, as wide as the sampling distribution (compare Lyddon, Holmes and Walker 2019).

That rule says nothing of where the posterior is centred, so four things restrain it.

- Under the check loss the posterior depends only on the temperature s = σ/c, whose right value is
  τ(1-τ)/f for the errors' density f. With many coefficients the rule asks for more, so s is at most
  what the left-out residuals give, and less where few rows lie beyond the quantile.
- σ is the mean loss over the posterior, so it grows without bound as cn falls to the number of
  coefficients. Where cn is small, a prior anchors it.
- A tempered likelihood takes the variation between small units for noise. So a model with group
  terms or such fixed effects is never tempered, and its smooths take their smoothness from a
  tempered pilot chain.
- Powell's loss has plateaus, onto which a tempered posterior would spill.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bqr_models import progress
from bqr_models.errors import InputError, listing
from bqr_models.inputs import options
from bqr_models.inputs.needs import Need
from bqr_models.inputs.ties import Ties
from bqr_models.kernels.numerics.approximation import self_consistent
from bqr_models.kernels.structured import typical
from bqr_models.models.pilot import Pilot
from bqr_models.models.regression import Regression
from bqr_models.models.small_units import has_small_units, lowest_temperature
from bqr_models.models.tempering import (
    highest_temperature,
    least_rate,
    neutral_rate,
    ordinary_loss,
    right_temperature,
)
from bqr_models.terms.fitted import Draws

# With fewer rows, or fewer beyond the quantile, the posterior is far from normal.
_ROWS_PER_COLUMN, _BEYOND_PER_COLUMN = 8, 3
# A curve rests on the rows near each point, so it needs more. On fewer, pilot chains cost little.
_FOR_CURVES, _FEWEST_FOR_CURVES = 3, 5000
_TIED = 2.0  # from a ratio of about 2.5, ties drive the rate to infinity
_ROUNDS = 12
_RUNAWAY = 4.0  # the rise in one round, of a rate already over 1, that ties are suspected of
_SETTLED = 0.15  # in the logarithm of the rate
_EVIDENCE_PER_COEFFICIENT = 20  # rows' worth on σ, which the posterior's spread then raises by 5%
_INFLATED = 1.4  # the rate from which outliers blur a model that is never tempered


class _Choice(NamedTuple):
    """What calibration gives one level."""

    rate: float
    anchor: tuple[float, float] = (0.0, 0.0)  # added to the shape and the rate of σ's prior
    #: A pilot chain's draws and its relative rate, if the penalties are held where it had them.
    smoothness: tuple[Draws, float] | None = None

    def applied_to(self, regression: Regression) -> Regression:
        anchors = (self.anchor,) if self.anchor[0] else ()
        return regression.with_likelihood(rates=(self.rate,), anchors=anchors)


def calibrated(regression: Regression, calibrate: Any) -> Regression:
    """Apply the option ``calibrate``. A saved fit brings its own rates."""
    design = regression.design
    wanted = design.encoder.formula.is_structured if calibrate is None else calibrate
    if not options.flag("calibrate", wanted) or design.restored or regression.data.least_sigma:
        return regression
    if latent := regression.predictor.user_variables.latent:
        if calibrate:
            raise InputError(
                f"Each row has its own value of {listing(latent)}. A learning rate would change "
                "how the row's error is divided between that and σ. Leave calibrate out."
            )
        return regression
    if not regression.likelihood.samplers(regression.data):
        if calibrate:
            raise InputError(
                "Calibration runs a compiled sampler many times, and this model has none for that "
                "response. Leave calibrate out."
            )
        return regression
    parts, choices = regression.separate(), []
    with progress.stage("Calibrating", len(parts)) as stage:
        for part in parts:
            choices.append(_choose(part))
            stage.done += 1
    rates, anchors, smoothness = zip(*choices, strict=True)
    if all(smoothness):
        pilots, pilot_rates = zip(*smoothness, strict=True)
        held = regression.predictor.held_at(pilots, np.array(pilot_rates))
        regression = replace(regression, predictor=held)
    return regression.with_likelihood(rates=rates, anchors=anchors if np.any(anchors) else ())


def _choose(regression: Regression) -> _Choice:
    """Calibrate one level. Its rate is exactly 1 where ties leave no density to calibrate to."""
    design, (level,) = regression.design, regression.likelihood.levels
    needed = max(_ROWS_PER_COLUMN, _BEYOND_PER_COLUMN / min(level, 1 - level)) * len(design.columns)
    if design.is_structured:
        needed = max(_FOR_CURVES * needed, _FEWEST_FOR_CURVES)
    direct = regression.likelihood.has_check_loss and regression.response.conjugate
    direct &= regression.predictor.is_dense  # the approximation knows only of columns
    if Need.EVERY_ROW in design.source.refusals:  # which pilot chains need
        choice, ties = _from_approximation(regression)
    elif has_small_units(design):
        choice, ties = _untempered(regression)
    elif direct and design.observations >= needed:
        choice, ties = _from_approximation(regression)
        if ties and design.is_structured:  # a curve can bend to follow them, as only a chain shows
            choice, ties = _from_last_pilot(regression)
    else:
        choice, ties = _from_last_pilot(regression)
    tied = ties and ties.ratio > _TIED and choice.rate > 1  # ties can only raise the rate
    return _Choice(1.0) if tied or not 1e-12 < choice.rate < 1e12 else choice


def _from_approximation(regression: Regression) -> tuple[_Choice, Ties | None]:
    """Use the Gaussian approximation, under a prior that is flat but for the learned penalties."""
    rows, source, spread = regression.rows(), regression.source(), regression.data.spread
    sizes = np.einsum("ji,ji->j", rows.columns, rows.columns) / len(rows.response)
    prior, (level,) = regression.new_prior(), regression.likelihood.levels
    flat = prior._replace(mean=0 * sizes, variance=(1e3 * spread) ** 2 / np.where(sizes, sizes, 1))
    curves = regression.predictor.structure().curves
    first = typical.with_sds(flat.variance, curves, typical.sds_in(prior.variance, curves))
    flat, frequency = flat._replace(variance=first), regression.design.is_frequency
    near = self_consistent(source, level, flat, frequency, typical.learner(curves))
    coefficients = near.freedom if curves else len(sizes)
    # σ is the mean check loss, which over the posterior exceeds the least by half a temperature
    # for each coefficient.
    sigma = (near.loss + 0.5 * coefficients * near.temperature) / source.total_weight
    choice = _anchored(regression, sigma / near.temperature, sigma, coefficients)
    return choice, regression.ties(level, near.centre, near.factor @ near.factor.T)


def _from_last_pilot(regression: Regression) -> tuple[_Choice, Ties | None]:
    """Use pilot chains, and look for ties in the last of them."""
    choice, last = _from_pilot_chains(regression)
    return choice, last.ties()


def _untempered(regression: Regression) -> tuple[_Choice, Ties | None]:
    """Let each row count once, or as much more as undoes what outliers have added to σ."""
    choice, ties = _Choice(neutral_rate(regression.design)), None
    if regression.likelihood.has_check_loss:
        choice, ties = _without_outliers(regression, choice)
    if regression.predictor.penalised:
        # A sharper pilot could send a curve out to the outliers.
        _, pilot = _from_pilot_chains(regression, most=choice.rate)
        relative_rate = pilot.regression.likelihood.rate / choice.rate
        choice = choice._replace(smoothness=(pilot.draws, relative_rate))
    return choice, ties


def _without_outliers(regression: Regression, neutral: _Choice) -> tuple[_Choice, Ties | None]:
    """Bring the temperature down to the σ of the ordinary rows, if that is far lower."""
    rng, choice = np.random.default_rng(0), neutral
    for _ in range(_ROUNDS):
        pilot = Pilot.run(choice.applied_to(regression), rng)
        temperature = max(ordinary_loss(pilot) / neutral.rate, lowest_temperature(pilot))
        before, rate = choice.rate, pilot.sigma / max(temperature, 1e-100)
        if rate < _INFLATED * neutral.rate:
            return neutral, None
        choice = _anchored(regression, rate, pilot.sigma, pilot.coefficients)
        if abs(math.log(rate / before)) < _SETTLED:
            break
    return choice, pilot.ties()


def _from_pilot_chains(regression: Regression, most: float = np.inf) -> tuple[_Choice, Pilot]:
    """Divide the rate by tr(ΣJ)/tr(ΣH) in short chains, as far as is safe, until it settles."""
    design, weights = regression.design, regression.data.all_rows().weights
    rng, choice, right = np.random.default_rng(0), _Choice(neutral_rate(design)), np.inf
    for _ in range(_ROUNDS):
        pilot = Pilot.run(choice.applied_to(regression), rng)
        before, rate = choice.rate, choice.rate / pilot.scores.excess(weights, design.is_frequency)
        if regression.likelihood.has_check_loss:
            # A chain that is too hot has wider residuals, which must not excuse a hotter one.
            right = min(right, right_temperature(pilot))
            hottest = highest_temperature(pilot, right)
            rate = pilot.sigma / max(min(pilot.sigma / rate, hottest), lowest_temperature(pilot))
        else:
            rate = max(rate, least_rate(pilot))
        rate = min(rate, most)
        choice = _anchored(regression, rate, pilot.sigma, pilot.coefficients)
        if abs(math.log(rate / before)) < _SETTLED:
            return choice, pilot
        if design.is_structured and rate > _RUNAWAY * before > _RUNAWAY and pilot.is_tied():
            break  # before rounding hides the ties, and lets the rate settle
    still_doubling = design.is_structured and rate > 2 * before  # as only ties make it
    return _Choice(np.inf) if still_doubling else choice, pilot


def _anchored(regression: Regression, rate: float, sigma: float, coefficients: float) -> _Choice:
    """Return the rate, with a prior at `sigma` for whatever evidence on σ the rows then lack."""
    lacking = _EVIDENCE_PER_COEFFICIENT * coefficients - rate * regression.design.total_weight
    if lacking > 0 and sigma > 0 and regression.likelihood.sigma_prior[0]:
        return _Choice(float(rate), (float(lacking), float(lacking * sigma)))
    return _Choice(float(rate))
