"""Units that have an effect of their own and few rows, which limit what tempering can do."""

import numpy as np

from bqr_models.inputs.design import Design
from bqr_models.inputs.formulas.expressions import FIXED
from bqr_models.kernels.compiling import Floats
from bqr_models.models.pilot import Pilot
from bqr_models.models.tempering import check_loss

_FEWEST_UNITS = 10
_MOST_IN_UNIT = 0.1  # of the rows
_SMALL_UNIT = 30  # rows
_SCREENING_ROWS = 200
_COST_FOR_GROUP = 2.0  # in log density, of an sd that is several times too large


def unit_sizes(design: Design) -> Floats:
    """Return the number of rows in each level that has a fixed effect, if there are many levels.

    Those are the levels of ``fe()`` and of large factors, and columns that are mostly constant.
    """
    sizes = [np.empty(0)]
    for coding, index in design.indexed:
        if not coding.is_random:
            sizes.append(np.bincount(index.codes + 1, design.copies))
    for call in design.encoder.calls_of(FIXED):
        if call.levels:
            sizes.append(np.bincount(call.values(design.frame)[0], design.copies))
    if len(design.terms) >= _FEWEST_UNITS - 1:
        # A few rows show which columns are mostly constant, and save a pass over all the others.
        rows = np.random.default_rng(0).integers(len(design.weights), size=_SCREENING_ROWS)
        some = np.sort(design.predictors[:, rows])
        lower, upper = some[:, _SCREENING_ROWS // 4], some[:, -_SCREENING_ROWS // 4]
        for at in np.flatnonzero(lower == upper):
            sizes.append(np.array([design.copies @ (design.predictors[at] != lower[at])]))
    found = np.hstack(sizes)
    found = found[(found > 0) & (found <= _MOST_IN_UNIT * design.copies.sum())]
    return found if len(found) >= _FEWEST_UNITS - 1 else found[:0]


def has_small_units(design: Design) -> bool:
    """Whether it has group terms, or fixed effects of units that have few rows each.

    The bias that fixed effects cause, in standard errors, grows as √(units / rows of a unit).
    """
    if design.random_indices:
        return True
    sizes = unit_sizes(design)
    return len(sizes) > 0 and float(np.median(sizes)) <= max(_SMALL_UNIT, len(sizes))


def lowest_temperature(pilot: Pilot) -> float:
    """Return the lowest σ/c at which the groups' effects keep away from outliers.

    An effect lowers the loss by moving to its group's own quantile, which can be an outlier. If
    those gains outweigh what a large sd costs all the other groups, the sd follows the outliers.
    """
    design, (level,), found = pilot.regression.design, pilot.regression.likelihood.levels, 0.0
    residuals = pilot.residuals
    for index in design.random_indices:
        sizes = np.bincount(index.codes)
        places = np.cumsum(sizes) - sizes + np.ceil(level * sizes).astype(int) - 1
        quantiles = residuals[np.lexsort([residuals, index.codes])[places]]
        moved = residuals - quantiles[index.codes]
        gains = (check_loss(residuals, level) - check_loss(moved, level)) * pilot.uncensored
        found = max(found, design.weights @ gains / (_COST_FOR_GROUP * index.levels))
    return found
