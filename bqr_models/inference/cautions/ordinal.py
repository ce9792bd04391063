"""Whether an ordinal fit's quantile changes category where the data's does.

The likelihood takes the errors to be asymmetric Laplace, with one spread for all the rows. What a
quantile claims needs neither: where μ meets a cut point, a share τ of the rows lie below that cut
point. So the rows near each cut point are compared with the fit, overall and along each column.
A spread that changes with a column biases its slope, and all the rows show that more clearly.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtri

from bqr_models.errors import listing
from bqr_models.inference.cautions.checks import Checks, checks_for
from bqr_models.inference.draws.posterior import Posterior
from bqr_models.inputs.design import Design
from bqr_models.kernels.compiling import Floats
from bqr_models.likelihoods.ordinal import CutLaplace, category_ends

_NEAR = 1.0  # in log odds, within which a row's fitted chance of lying below is near the level
# Near rows on each side of a cut point, in their μ and as expected in their y.
_FEWEST_ON_A_SIDE = 5
_FALSE_ALARMS = 0.002  # the chance that sampling error alone makes any gap significant
# In log odds, as for a continuous response's share below: from 0.9 it reaches 0.85 and 0.94. Along
# a column it is the change over two of that column's sds.
_FAR_ODDS = 0.5
# The change in the log spread over two sds of a column. The heteroscedastic design of
# studies/response_bias.py has about 0.75, and the rating scales WVS, bfi and housing under 0.35.
_UNEVEN = 0.5
_CENTRAL = 0.15  # the distance from the median within which that hardly matters
# With fewer, each row draws the fit toward itself, and the shares below say little of new rows.
_ROWS_PER_COEFFICIENT = 20
_BINS, _ROWS_PER_BIN = 20, 25  # of μ, within which the rows' spreads are compared
_STEP = 0.05  # of a central difference in log σ
_REMEDY = (
    "Use a level nearer 0.5. Or, if the categories can be taken as equally wide, number them and "
    "use response=bqr.Rounded(1), which lets the errors have any shape and spread."
)


class Gap(NamedTuple):
    """How far the rows are from the fit, at one cut point or along one column."""

    size: float  # in log odds, or in the log of the spread
    z: float
    cut: int | None = None
    column: str | None = None


class OrdinalChecks(Checks):
    """The checks of a response with cut points."""

    def of_response(self, posterior: Posterior) -> list[tuple[str, str]]:
        if separated := super().of_response(posterior):
            return separated
        (level,) = posterior.likelihood.levels
        if abs(level - 0.5) > _CENTRAL and (far := _clear(spread_gaps(posterior), _UNEVEN)):
            text = (
                "the slopes are biased toward their values at the median. Among rows with the same "
                f"fitted quantile, the errors' spread changes with {listing(x.column for x in far)}"
                f", and the likelihood gives every row the same. {_REMEDY}"
            )
            return [("uneven spread", text)]
        needed = _ROWS_PER_COEFFICIENT * posterior.design.coefficient_count
        if posterior.latent or posterior.design.observations < needed:
            return []
        if far := _clear(level_gaps(posterior), _FAR_ODDS):
            return [("off level", _describe(posterior, far[0]))]
        return []


@checks_for.register
def _ordinal_checks(likelihood: CutLaplace) -> Checks:
    return OrdinalChecks()


def _clear(gaps: list[Gap], least_size: float) -> list[Gap]:
    """Return the gaps that are both significant and large, the most significant first."""
    least_z = -ndtri(_FALSE_ALARMS / 2 / max(len(gaps), 1))
    far = [gap for gap in gaps if abs(gap.z) > least_z and abs(gap.size) > least_size]
    return sorted(far, key=lambda gap: -abs(gap.z))


def spread_gaps(posterior: Posterior) -> list[Gap]:
    """Take one Newton step toward the slope of log σ along each column.

    Errors of the wrong shape make the rows' scores depend on μ, so only rows with a like μ are
    compared.
    """
    design, location, errors = posterior.design, posterior.mean_location(), posterior.conditional
    codes, ends = posterior.regression.data.observed.astype(int), category_ends(posterior.means)
    lower, upper = ends[codes] - location, ends[codes + 1] - location
    wider, held, narrower = (
        errors.log_between(lower * x, upper * x) for x in np.exp([-_STEP, 0, _STEP])
    )
    count = int(np.clip(design.observations // _ROWS_PER_BIN, 1, _BINS))
    bins = np.searchsorted(np.quantile(location, np.arange(1, count) / count), location)
    weights, totals = design.weights, np.bincount(bins, design.weights) + 1e-300

    def centred(values: Floats) -> Floats:
        return values - (np.bincount(bins, weights * values) / totals)[bins]

    scores = centred(wider - narrower) / (2 * _STEP)
    curvature = max(np.average(2 * held - wider - narrower, weights=weights) / _STEP**2, 1e-3)
    found, units = [], _units(design)
    for name, column in zip(design.terms, design.predictors, strict=True):
        direction = centred(column)
        if (sd := np.sqrt(np.average(direction**2, weights=weights))) > 1e-6 * column.std():
            own = weights * scores * direction / (2 * sd)
            size = 4 * own.sum() / (curvature * weights.sum())
            found.append(Gap(size, _z(own, own**2 @ (1 / design.copies), units), column=name))
    return found


def level_gaps(posterior: Posterior) -> list[Gap]:
    """Measure the gap at each cut point that the quantile crosses, and along each slope."""
    design, (level,) = posterior.design, posterior.likelihood.levels
    distances = category_ends(posterior.means)[1:-1, None] - posterior.mean_location()
    odds = posterior.conditional.logit(distances)  # as (cut point, row)
    near = np.abs(odds - logit(level)) < _NEAR
    near &= (near @ design.copies >= _FEWEST_ON_A_SIDE / min(level, 1 - level))[:, None]
    for side in (distances > 0, distances < 0):
        near &= ((near & side) @ design.copies >= _FEWEST_ON_A_SIDE)[:, None]
    if not near.any():
        return []
    below = posterior.regression.data.observed <= np.arange(len(odds))[:, None]
    surprises = near * design.weights * (below - expit(odds))
    variances = near * design.weights * expit(odds) * expit(-odds)
    totals, units = variances.sum(axis=1), _units(design)

    def gap(directions: Floats) -> Gap:
        scores, information = (directions * surprises).sum(axis=0), directions**2 * variances
        variance = information.sum(axis=0) @ (design.weights / design.copies)
        return Gap(scores.sum() / information.sum(), _z(scores, variance, units))

    cuts = np.eye(len(totals))[..., None]
    found = [gap(cuts[at])._replace(cut=int(at)) for at in np.flatnonzero(totals)]
    for name, column in zip(design.terms, design.predictors, strict=True):
        centred = column - (variances @ column / (totals + 1e-300))[:, None]
        sd = np.sqrt(np.sum(variances * centred**2) / totals.sum())
        if sd > 1e-6 * column.std():
            found.append(gap(centred / (2 * sd))._replace(column=name))
    return found


def _z(scores: Floats, variance: float, units: list[np.ndarray]) -> float:
    """Divide the scores' sum by its sd, given its `variance` if the rows are independent."""
    clustered = (np.sum(np.bincount(codes, scores) ** 2) for codes in units)
    return scores.sum() / np.sqrt(max([variance, *clustered, 1e-300]))


def _units(design: Design) -> list[np.ndarray]:
    """Number the clusters, within which the rows' surprises may go together."""
    return [codes.to_numpy() for _, codes in design.clustering.codes(design.frame).items()]


def _describe(posterior: Posterior, gap: Gap) -> str:
    (level,), categories = posterior.likelihood.levels, posterior.likelihood.categories
    assert categories
    if gap.cut is not None:
        lower, upper = categories.names[gap.cut : gap.cut + 2]
        return (
            f"the fit is off its level: where the quantile steps from {lower!r} to {upper!r}, "
            f"about {expit(logit(level) + gap.size):.0%} of the rows are at {lower!r} or below. "
            f"The errors do not have the shape that the likelihood assumes. {_REMEDY}"
        )
    low, high = expit(logit(level) + np.array([-0.5, 0.5]) * gap.size)
    return (
        f"the slope of {gap.column!r} is biased: where the quantile steps up, the share of the "
        f"rows below it goes from about {low:.0%} to {high:.0%} as that column rises by two sds. "
        f"A term may be missing, or the errors' spread may change with it. {_REMEDY}"
    )
