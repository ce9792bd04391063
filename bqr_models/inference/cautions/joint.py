"""Data that the joint model's continuous density cannot describe, or that stall its sampler."""

from collections.abc import Iterator

import numpy as np

from bqr_models.inference.cautions.caution import Caution
from bqr_models.inference.cautions.censoring import hidden_levels
from bqr_models.inference.cautions.checks import Checks, checks_for
from bqr_models.inference.cautions.ties import response_for_ties
from bqr_models.inference.draws.posterior import Posterior
from bqr_models.inference.draws.predictive import fitted_chances
from bqr_models.inputs.frames import row_label
from bqr_models.likelihoods.joint import Joint
from bqr_models.models.regression import Regression

_FEWEST_TIED, _TIED_SHARE = 10, 0.15
# Ties on the least or greatest value draw the end knot's scale toward zero from a smaller share.
_TIED_SHARE_ON_LIMIT = 0.1
_COLLAPSED = 0.1  # a knot's scale, over the greatest on each side of it
# A fit matches its own rows far more closely than Kolmogorov's bound for new ones, which is 1.36.
_MOST_KOLMOGOROV, _LEAST_GAP = 1.4, 0.03
# The gap between a few rows and the rest along a smooth, over the rest's range: from which the
# chains nearly always stall, and from which it is the likely cause if they do.
_STALLING_GAP, _SUSPECT_GAP = 1.0, 0.25
_MOST_FAR_ROWS, _MOST_FAR_SHARE = 5, 0.05


class JointChecks(Checks):
    """A density of any shape has no one σ to inflate, but ties spoil it at every level."""

    def before_sampling(self, regression: Regression) -> list[Caution]:
        return [*_ties(regression, _TIED_SHARE), *_far_rows(regression, _STALLING_GAP)]

    def of_errors(self, posterior: Posterior, prior_conflicts: bool) -> Iterator[Caution]:
        yield from list(_fitted_ties(posterior)) or _poor_fit(posterior)
        yield from _far_rows(posterior.regression, _STALLING_GAP)

    def of_response(self, posterior: Posterior) -> list[tuple[str, str]]:
        hidden = hidden_levels(posterior, posterior.likelihood.reported_levels)
        return [("hidden levels", hidden)] if hidden else []

    def mixing_advice(self, posterior: Posterior, usual: str, chains_disagree: bool) -> str:
        whole = posterior.whole
        if any(_fitted_ties(whole)):
            return "The ties in the response are the likely cause, so mend those first."
        if any(_far_rows(whole.regression, _STALLING_GAP)):
            return "The rows far out along a smooth are the likely cause, so mend those first."
        if suspect := next(_far_rows(whole.regression, _SUSPECT_GAP), None):
            return suspect.text
        if not chains_disagree:
            return usual
        return (
            f"{usual} Chains this far apart can also mean that rows pile up near a limit, such as "
            "a minimum wage. Set those rows to the limit and declare it with bqr.Censored, or use "
            'model="ald".'
        )


@checks_for.register
def _joint_checks(likelihood: Joint) -> Checks:
    return JointChecks()


def _fitted_ties(whole: Posterior) -> Iterator[Caution]:
    scales = whole.means["knot_scale"]
    beside = np.minimum(np.maximum.accumulate(scales), np.maximum.accumulate(scales[::-1])[::-1])
    return _ties(whole.regression, 0.0 if (scales < _COLLAPSED * beside).any() else _TIED_SHARE)


def _ties(regression: Regression, least_share: float) -> Iterator[Caution]:
    design, seen = regression.design, np.equal(*regression.response.ranges(regression.data))
    values, codes = np.unique(regression.data.observed[seen], return_inverse=True)
    counts = np.bincount(codes, design.copies[seen])
    if not len(values):
        return
    at, observed = counts.argmax(), regression.data.observed
    side = {observed.min(): "lower", observed.max(): "upper"}.get(values[at])
    remedy = ""
    if side and regression.response.is_continuous:
        least_share = min(least_share, _TIED_SHARE_ON_LIMIT)
        # Censoring one value is no cure if the next is tied as badly.
        if np.sort(counts)[:-1].max(initial=0) < _TIED_SHARE * design.observations:
            remedy = (
                " If that value is a limit, such as a minimum wage, pass "
                f"response=bqr.Censored({side}={float(values[at])!r})."
            )
    if counts[at] >= max(_FEWEST_TIED, least_share * design.observations):
        yield Caution(
            "ties",
            f"There are ties: {design.response.name!r} is {values[at]:g} in "
            f"{counts[at]:,.0f} of {design.observations:,} rows. The joint model's density piles "
            "up there, so its intervals and criteria are unreliable. "
            f"{response_for_ties(regression)}{remedy}",
        )


def _far_rows(regression: Regression, least_gap: float) -> Iterator[Caution]:
    """Name the few rows that lie apart from the rest along each smooth.

    Nothing else holds the median's curve or the spread's near such a row.
    """
    design = regression.design
    for curve in regression.predictor.profiles(design):
        if not curve.is_unbounded:
            continue
        x, applies = curve.x, curve.applies
        most = min(_MOST_FAR_ROWS, int(_MOST_FAR_SHARE * applies.sum()))
        far = np.zeros(len(x), dtype=bool)
        for sign in (1, -1):
            ordered = np.sort(sign * x[applies])
            for count in range(1, most + 1):
                gap, rest = ordered[-count] - ordered[-count - 1], ordered[most:-count]
                if gap > least_gap * np.ptp(rest):
                    far |= applies & (sign * x >= ordered[-count])
        if far.any():
            rest = x[applies & ~far]
            others = f" and {far.sum() - 1} more" if far.sum() > 1 else ""
            yield Caution(
                f"far rows in {curve.call.text}",
                f"Row {row_label(design.frame.index, far)}{others} can keep the joint model's "
                f"chains from mixing. It lies at {x[far][0]:g} along {curve.label!r}, where the "
                f"rest run from {rest.min():.3g} to {rest.max():.3g}, so nothing else shows the "
                "spread there. Drop or cap that value, smooth the column's logarithm if it is "
                'skewed, or use model="ald".',
            )


def _poor_fit(whole: Posterior) -> Iterator[Caution]:
    chances, weights = fitted_chances(whole), whole.design.weights
    order, shares = np.argsort(chances), weights / weights.sum()
    below = np.cumsum(shares[order]) - shares[order] / 2
    gaps, rows = np.abs(below - chances[order]), 1 / np.sum(shares**2 / whole.design.copies)
    if gaps.max() >= max(_MOST_KOLMOGOROV / np.sqrt(rows), _LEAST_GAP):
        yield Caution(
            "poor fit",
            f"The joint model's smooth distribution fits poorly: {below[gaps.argmax()]:.0%} of the "
            f"rows lie below the fitted {chances[order][gaps.argmax()]:.2f} quantile. The errors "
            'may have two peaks. Add the term that separates them, or use model="ald".',
        )
