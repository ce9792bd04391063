"""Groups and levels that are too small for what is asked of them."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from bqr_models.errors import listing
from bqr_models.inference.adjustment.left_out_rows import left_out_rows
from bqr_models.inference.cautions.caution import Caution
from bqr_models.inference.draws.posterior import Posterior
from bqr_models.inputs.design import Design
from bqr_models.kernels.plumbing.rows import Index
from bqr_models.models.small_units import unit_sizes

_FAR_TAIL = 0.3
_FEWEST_BEYOND = 2.5  # rows of a typical group
_FEWEST_IN_LEVEL = 7
_FEWEST_DUMMIES = 14  # with fewer units, such as the months, a slope's bias is small beside its sd
# Units that expect b rows beyond the quantile lose about this share, over b, of a slope's change
# from the median (studies/groups_and_smooths.py).
_LOST_CHANGE = 0.25
_HARMFUL_BIAS = 0.6  # in standard errors, at which a 95% interval covers 91%
_CLEAR_CHANGE = 4.0  # in standard errors of the spread's change along a column
_SPREAD_OF_SIZES = 0.76  # the sd of a normal error's size, over its mean
_JOINT_FOR_GROUPS = (
    'Use model="joint", which has little of that bias, and write fe() for the group term if the '
    "effects may be correlated with the predictors."
)
_JOINT_FOR_FIXED_EFFECTS = (
    'Use model="joint" with fe(unit), which keeps the comparison within units and has little of '
    "that bias."
)


def small_groups(design: Design, levels: tuple[float, ...], exempt: list[str]) -> Iterator[Caution]:
    """Describe a large factor's rare levels, and groupings in which every group has one row.

    The factors that are `exempt` have a warning of their own when their levels are asked for,
    and those of ``fe()`` are never reported.
    """
    exempt = [*exempt, *design.encoder.formula.fixed]
    for level in levels or (0.5,):
        tail = min(level, 1 - level)
        for coding, index in design.indexed:
            if coding.is_random or (name := coding.name) in exempt:
                continue
            size = _sizes(design, index)
            few = (size > 0) & (size < max(_FEWEST_IN_LEVEL, 1 / tail))
            if few.any():
                names = np.array(["its first level", *coding.coefficients], dtype=object)
                text = (
                    f"{few.sum():,} levels of {name!r} rest on a handful of rows, too few for the "
                    f"{level:g} quantile: {listing(names[few], 3)}. Their intervals are "
                    "unreliable. Merge rare levels if you need those."
                )
                yield Caution(f"small levels of {name}", text, level, -tail)
    for group, index in design.indexed:
        if group.is_random and _sizes(design, index).max() == 1:
            text = (
                f"Each group of {group.name!r} has one row, so only the errors' assumed shape "
                "tells its effect from the error. Drop that group term."
            )
            yield Caution(f"groups of one row in {group.name}", text)


def biased_by_small_units(posterior: Posterior) -> Iterator[Caution]:
    """Describe each set of units whose effects pull the fit toward the median."""
    design, level = posterior.design, posterior.level
    if level is None or level == 0.5:
        return
    tail = min(level, 1 - level)
    # The joint model takes no classes.
    central = "Use a level nearer 0.5." if posterior.likelihood.response.has_classes else None
    for group, index in design.indexed:
        if not group.is_random:
            continue
        sizes = _sizes(design, index)
        typical = float(np.median(sizes[index.codes + 1]))
        if sizes.max() > 1 and _is_harmful(posterior, level, typical):
            text = (
                f"The groups of {group.name!r} {_too_small(level, typical)} The intercept and the "
                "effects' sds are then biased, and so is a slope if the errors' spread changes "
                f"with its predictor. {central or _JOINT_FOR_GROUPS}"
            )
            yield Caution(f"small groups of {group.name}", text, level, -tail)
    sizes = unit_sizes(design)
    if len(sizes) >= _FEWEST_DUMMIES and sizes.sum() > design.copies.sum() / 2:
        typical = float(np.median(np.repeat(sizes, np.ceil(np.minimum(sizes, 1000)).astype(int))))
        if _is_harmful(posterior, level, typical):
            text = (
                f"The levels that have fixed effects {_too_small(level, typical)} A slope is then "
                "biased toward its value at the median, if the errors' spread changes with its "
                f"predictor. {central or _JOINT_FOR_FIXED_EFFECTS}"
            )
            yield Caution("small fixed effects", text, level, -tail)


def _sizes(design: Design, index: Index) -> np.ndarray:
    """Count the rows in each level of an index term, beginning with any base level."""
    return np.bincount(index.codes + 1, design.copies, index.levels + 1)


def _too_small(level: float, typical: float) -> str:
    return (
        f"are small for the {level:g} quantile: a typical one has {typical:.0f} rows, of which "
        f"{typical * min(level, 1 - level):.1f} lie beyond it."
    )


def _is_harmful(posterior: Posterior, level: float, typical: float) -> bool:
    """Whether units of this size are tiny, or so many that a slope's small bias shows."""
    tail = min(level, 1 - level)
    if tail < _FAR_TAIL and typical * tail < _FEWEST_BEYOND:
        return True
    if (change := _change_in_spread(posterior)) < _CLEAR_CHANGE:
        return False
    # For normal errors, this turns that statistic into the slope's change from the median, in the
    # slope's own standard errors.
    z = -ndtri(tail)
    density = math.exp(-0.5 * z**2) / math.sqrt(2 * math.pi)
    from_median = change * _SPREAD_OF_SIZES * z * density / math.sqrt(tail * (1 - tail))
    return bool(from_median * _LOST_CHANGE / (typical * tail) > _HARMFUL_BIAS)


def _change_in_spread(posterior: Posterior) -> float:
    """Return the largest z statistic of a rank correlation of the errors' size with a column."""
    left_out, columns = left_out_rows(posterior), posterior.design.predictors
    if left_out is None or not len(columns):
        return 0.0
    sizes = np.abs(left_out.residuals - np.median(left_out.residuals))
    ranks = np.argsort(np.argsort(sizes)) - (len(sizes) - 1) / 2
    columns = columns[:, left_out.rows]
    columns -= columns.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(columns, axis=1) * np.linalg.norm(ranks) + 1e-300
    return float(np.max(np.abs(columns @ ranks) / lengths) * math.sqrt(len(sizes)))
