"""Pooled distributions, with the sampling covariance of their values at some quantiles.

A scenario's distribution is F(y) = Σ aᵢ F(y | xᵢ), over its rows' shares a (Chernozhukov,
Fernández-Val and Melly 2013). Its error has a part from the coefficients, and a part from the
sampling of the rows. Those are uncorrelated if the model is right.

The corrected estimate counts an unchanged row by its own response. For the rows that change arms
it adds Σ rⱼ (1[yⱼ ≤ y] - F(y | xⱼ)) over the rows of the new arm, weighted to resemble them. It is
right if either the model or the weights are, and to first order the coefficients' error drops out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from bqr_models.errors import DataWarning, warn
from bqr_models.inference.draws.influence import Influence
from bqr_models.inference.population.balancing import Balance
from bqr_models.inference.population.model import LevelModel
from bqr_models.inference.population.pooling import Curve
from bqr_models.inference.population.sample import Responses, Sample
from bqr_models.inference.population.scenarios import Scenario
from bqr_models.kernels.compiling import Floats
from bqr_models.responses import Response

# Overlap is poor if over a share of the population is so many times rarer among an arm's rows.
_RARER, _MOST_RARE = 40.0, 0.05
_FEWEST_BEYOND = 3.0  # observations beyond a corrected quantile
_PSEUDO_COUNT = 0.1  # added to each arm's rows in a level
_INSIDE = 1e-9  # of the response's sd, which keeps the end of a step on that step


class Pooled(NamedTuple):
    """Each scenario's distribution, and the covariance of F at its quantiles, end to end."""

    curves: list[Curve]
    levels: Floats
    influence: Influence
    response: Response
    unit: float

    def quantiles(self, chances: Floats) -> Floats:
        """Return the response's quantiles at `chances` of shape (..., scenario, level)."""
        found = [curve.quantile(chances[..., at, :]) for at, curve in enumerate(self.curves)]
        inside = _INSIDE * self.unit if self.response.has_steps else 0.0
        return self.response.inverse_link(np.stack(found, axis=-2) - inside)


def from_model(
    model: LevelModel, sample: Sample, scenarios: Sequence[Scenario], levels: Floats
) -> Pooled:
    """Pool the rows' fitted distributions."""
    response, unit = _response_and_unit(model)
    centre, curves, influences, gradients = model.whole.regression.data.centre, [], [], []
    for scenario in scenarios:
        balance_of(model, sample, scenario)  # which warns of poor overlap
        rows, shares = model.rows(scenario.blend), scenario.shares
        curves.append(Curve.pooled(rows.sorted, shares, centre, unit))
        chances, own = model.mean_chances(rows, shares, _cuts(response, curves[-1], levels, unit))
        chances -= (chances @ shares)[:, None]
        influences.append(chances * (shares / np.sqrt(1 - sample.leverage(shares))))
        gradients += own
    if (outside := levels[(levels < model.chances[0]) | (levels > model.chances[-1])]).size:
        warn(
            f"The level {outside[0]:g} lies beyond the fitted ones, {model.chances[0]:g} to "
            f"{model.chances[-1]:g}, so it rests on an extrapolated tail and its interval may be "
            'too narrow. Fit a finer grid that reaches it, or model="joint".',
            DataWarning,
        )
    of_rows, of_model = sample.summed(np.vstack(influences)), model.influence(gradients)
    influence = of_rows._replace(
        covariance=of_rows.covariance + of_model.covariance,
        leading=np.hstack([of_rows.leading, of_model.leading]),
        most_freedom=min(of_rows.most_freedom, of_model.most_freedom),
        design_freedom=min(of_rows.design_freedom, of_model.design_freedom),
    )
    return Pooled(curves, levels, influence, response, unit)


def corrected(
    model: LevelModel,
    sample: Sample,
    responses: Responses,
    scenarios: Sequence[Scenario],
    levels: Floats,
) -> Pooled:
    """Pool the observed responses, and use the model only to carry rows to another arm."""
    found = (_corrected(model, sample, responses, each, levels) for each in scenarios)
    curves, influences, counts = zip(*found, strict=True)
    tails = np.minimum(levels, 1 - levels)
    if (beyond := min(counts) * tails.min()) < _FEWEST_BEYOND:
        warn(
            f"The {levels[tails.argmin()]:g} quantile rests on a handful of rows: in effect "
            f"{min(counts):.0f}, of which {beyond:.1f} lie beyond it. Its interval is unreliable. "
            "Use levels nearer 0.5.",
            DataWarning,
        )
    influence = sample.summed(np.vstack(influences))
    return Pooled(list(curves), levels, influence, *_response_and_unit(model))


def _corrected(
    model: LevelModel, sample: Sample, responses: Responses, scenario: Scenario, levels: Floats
) -> tuple[Curve, Floats, float]:
    """Return a distribution, each row's influence at the levels, and how many rows it rests on."""
    response, unit = _response_and_unit(model)
    shares, changed = scenario.shares, scenario.changed
    moved, balance = shares * changed, balance_of(model, sample, scenario)
    lent = moved.sum() * balance.weights if balance else np.zeros(len(shares))
    masses = shares - moved + lent
    curve = Curve.observed(responses.values, masses, sample.copies)
    if balance:
        # Groups' estimated effects would hide their part of the misses, and so of the variance.
        ((points, _),) = scenario.blend
        rows = model.rows([(model.whole.design.without_random_effects(points), 1.0)]).sorted
        curve = curve.plus(
            Curve.pooled(rows, moved - lent, model.whole.regression.data.centre, unit)
        )
    cuts = _cuts(response, curve, levels, unit)
    values = (responses.thresholds <= cuts[:, None]).astype(np.float64)
    influences = np.zeros_like(values)
    if balance:
        fitted = np.array([expit(rows.logit(cut)) for cut in cuts])
        # Balancing takes out of the estimate whatever the columns explain of the misses.
        fitted += balance.explained(values - fitted)
        influences = (values - fitted) * (lent / np.sqrt(1 - balance.leverage(sample.copies)))
        values[:, changed] = fitted[:, changed]
    influences += (values - (values @ shares)[:, None]) * shares
    influences /= np.sqrt(1 - np.maximum(sample.leverage(masses), sample.leverage(shares)))
    return curve, influences, sample.effective_count(masses)


def overlaps(model: LevelModel, sample: Sample, scenario: Scenario) -> bool:
    """Whether nearly all the rows that are moved into an arm are like some that were seen in it."""
    return _balance_and_rare_share(model, sample, scenario)[1] <= _MOST_RARE


def balance_of(model: LevelModel, sample: Sample, scenario: Scenario) -> Balance | None:
    """Weight an arm's rows to resemble any that are moved into it, and warn if few of them do."""
    balance, share = _balance_and_rare_share(model, sample, scenario)
    if share > _MOST_RARE:
        remedy = "Keep to the rows that the arms have in common."
        if model.whole.design.encoder.formula.fixed:
            remedy = (
                "They hold if the fixed effects add up as the formula says, and if the units that "
                "change arms stand for those that never do."
            )
        warn(
            f"The arms overlap poorly: {share:.0%} of the population is unlike almost any row with "
            f"{scenario.arm}. The estimates extrapolate there, and may be biased however narrow "
            f"their intervals are. {remedy}",
            DataWarning,
        )
    return balance


def _balance_and_rare_share(
    model: LevelModel, sample: Sample, scenario: Scenario
) -> tuple[Balance | None, float]:
    """Return the weights, and the share of the population that is rare among the arm's rows."""
    if scenario.donors is None or not scenario.changed.any():
        return None, 0.0
    ((points, _),) = scenario.blend
    # A factor whose own level is what changes says nothing about who resembles whom.
    factors = model.whole.design.without_random_effects(points).indices
    factors = tuple(x for x in factors if np.ptp(x.codes[scenario.changed | scenario.donors]))
    columns = np.vstack(
        [
            points.columns[model.leading],
            *(values**2 for values in sample.numbers.values()),
            *(_log_odds_by_level(index.codes, scenario.donors) for index in factors),
        ]
    )
    donors, target = sample.shares(scenario.donors), sample.shares(scenario.changed)
    count = min(sample.effective_count(donors), sample.effective_count(target))
    balance = Balance.of(columns, donors, target, count)
    # A standard error is taken off each ratio, since a small sample's extreme ones are noisy.
    log_ratios = balance.log_ratios - np.sqrt(balance.distances() / count)
    rare = scenario.changed & (log_ratios > np.log(_RARER))
    return balance, float(scenario.shares @ rare)


def _log_odds_by_level(codes: np.ndarray, donors: np.ndarray) -> Floats:
    """Return the log odds of an arm within each row's level of a factor too large for columns."""
    inside, outside = (
        np.bincount(codes + 1, chosen) + _PSEUDO_COUNT for chosen in (donors, ~donors)
    )
    return np.log(inside / outside)[codes + 1]


def _response_and_unit(model: LevelModel) -> tuple[Response, float]:
    data = model.whole.regression.data
    return model.whole.likelihood.response, data.spread * data.scale


def _cuts(response: Response, curve: Curve, levels: Floats, unit: float) -> Floats:
    """Return the latent values at or below which the response is at most each quantile."""
    latent = curve.quantile(levels)
    if response.conjugate:
        return latent
    observed = response.inverse_link(latent - _INSIDE * unit * response.has_steps)
    cuts = response.threshold(observed)
    return np.where(np.isinf(cuts), response.latent(observed), cuts)
