"""Outliers and censoring that distort the spread of the group effects."""

from collections.abc import Iterator

import numpy as np

from bqr_models.errors import listing
from bqr_models.inference.cautions.caution import Caution
from bqr_models.inference.draws.posterior import Posterior
from bqr_models.models.pilot import Pilot
from bqr_models.models.tempering import neutral_rate, ordinary_loss
from bqr_models.terms.group import GroupEffects

_MOST_BLUR = 1.6  # the temperature over the ordinary rows' σ, from which small groups' sds shrink
_FEWEST_GROUPS, _FEW = 15, 0.05
_MOST_FROM_FEW = 0.8  # of the sum of squared effects; normal ones give 0.3
_LARGE_GROUP = 10  # rows
_MOST_CENSORED = 0.05  # of the fitted quantiles


def distorted_spread(posterior: Posterior) -> Iterator[Caution]:
    """Describe what makes the sds of a model under the check loss unreliable."""
    design, level = posterior.design, posterior.level
    groups = posterior.regression.predictor.of_kind(GroupEffects)
    if not groups or not posterior.likelihood.has_check_loss or posterior.ties:
        return
    if posterior.regression.data.least_sigma:  # a floor, and no outlier, has then raised σ
        return
    location = posterior.mean_location()
    if (blur := _blur(posterior, location)) > _MOST_BLUR:
        text = (
            f"outliers have inflated σ about {blur:,.1f} times, so that the groups' variation is "
            "taken for noise, and their sds are too small. Check the extreme values; if they are "
            "real, cap them, which leaves the quantile where it is."
        )
        yield Caution.at(level, "inflated sigma", text)
    regression = posterior.regression
    censored = np.mean(regression.response.held(regression.data, location) != location)
    for term in groups:
        name = term.coding.name
        if (wild := _dominant(term.effects(posterior.means))).size:
            text = (
                f"a few groups of {name!r} set the effects' sd, which is then too large for the "
                f"others: {listing([term.coding.labels[at] for at in wild], 3)}. Check their rows "
                "for outliers, and cap any that are real."
            )
            yield Caution.at(level, f"dominant groups of {name}", text)
        small = design.observations <= _LARGE_GROUP * term.fitted.levels
        if small and censored > _MOST_CENSORED and not posterior.likelihood.response.conjugate:
            text = (
                f"the groups of {name!r} are small for Powell's form, which gains by moving a "
                "group beyond the limit. The effects' sds are too large, and the intercept is "
                'biased. Use model="joint".'
            )
            yield Caution.at(level, f"censored groups of {name}", text)


def _blur(posterior: Posterior, location: np.ndarray) -> float:
    """Return the temperature over what it would be without outliers."""
    pilot = Pilot(posterior.regression, posterior.means, posterior.row_scores, location)
    relative_rate = posterior.likelihood.rate / neutral_rate(posterior.design)
    # A rate that the user's weights or an earlier release made low is not the outliers' doing.
    return pilot.sigma / max(relative_rate, 1) / (ordinary_loss(pilot) + 1e-300)


def _dominant(effects: np.ndarray) -> np.ndarray:
    """Return the few groups that hold most of an effect's sum of squares, largest first."""
    for own in effects.T if len(effects) >= _FEWEST_GROUPS else ():
        squares = (own - np.median(own)) ** 2
        few = np.argsort(-squares)[: 1 + int(_FEW * len(own))]
        if squares[few].sum() > _MOST_FROM_FEW * squares.sum():
            return few
    return np.empty(0, int)
