"""The table of the groups' effects."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bqr_models.errors import InputError, listing, suggestion
from bqr_models.inference.adjustment.choice import adjustment_of
from bqr_models.inference.draws.intervals import highest_density
from bqr_models.inference.draws.posterior import Posterior
from bqr_models.inputs.formulas.term_names import column_or_grouping
from bqr_models.kernels.compiling import Floats
from bqr_models.terms.combinations import Combinations
from bqr_models.terms.group import GroupEffects

_GROUPS_AT_ONCE = 1000


def chosen_grouping(posterior: Posterior, factor: Any) -> GroupEffects:
    """Return the grouping that the user names, which may go unsaid if there is just one."""
    terms = posterior.regression.predictor.of_kind(GroupEffects)
    known = {term.coding.name: term for term in terms}
    if not known:
        raise InputError("The formula has no group term, such as (1 | g).")
    if factor is None and len(known) == 1:
        return next(iter(known.values()))
    factor = column_or_grouping(factor, known)
    if not isinstance(factor, str) or factor not in known:
        raise InputError(
            f"factor must be one of {listing(known)}, not {factor!r}.{suggestion(factor, known)}"
        )
    return known[factor]


def group_effects(posterior: Posterior, factor: Any, prob: float) -> pd.DataFrame:
    """Tabulate each group's effects, with their highest-density intervals.

    Under the check loss, an interval is stretched about the mean to suit the adjusted sd.
    """
    term = chosen_grouping(posterior, factor)
    effects, blocks = term.reported_effects(posterior.draws), []
    for start in range(0, effects.shape[2], _GROUPS_AT_ONCE):
        part = effects[:, :, start : start + _GROUPS_AT_ONCE]
        draws = np.ascontiguousarray(part.reshape(part[..., 0, 0].size, -1).T, np.float64)
        ends = highest_density(draws[:, None], prob)
        blocks.append(np.column_stack([draws.mean(axis=1), draws.std(axis=1), *ends]))
    groups = pd.Index(term.coding.labels, tupleize_cols=False)
    index = pd.MultiIndex.from_product([groups, term.coding.names], names=["group", "term"])
    mean, sd, lower, upper = np.vstack(blocks).T
    stretch = np.maximum(_adjusted_sds(posterior, term) / (sd + 1e-300), 1)
    lower, upper = (mean + stretch * (end - mean) for end in (lower, upper))
    return pd.DataFrame({"mean": mean, "sd": stretch * sd, "lower": lower, "upper": upper}, index)


def _adjusted_sds(posterior: Posterior, term: GroupEffects) -> Floats | float:
    if not (posterior.overconfidence and (adjustment := adjustment_of(posterior))):
        return 0.0
    count, start = term.fitted.width, posterior.regression.predictor.effect_places[term].start
    picked = sparse.eye_array(posterior.design.effect_count, count, k=-start, format="csc")
    reported = picked @ sparse.kron(sparse.eye_array(term.fitted.levels), term.uncentring.T)
    dense = np.zeros((posterior.working.shape[1], count))
    return adjustment.sd(Combinations(dense, sparse.csc_array(reported)))
