"""Deciding which terms matter."""

import pandas as pd

from bqr_models.errors import InputError
from bqr_models.results.posterior import Posterior
from bqr_models.results.summary import estimates

RULES = ("hdi", "adjusted", "inclusion")
NO_ADJUSTMENT = (
    "Adjusted intervals exist only for an unaltered `ald` model of a continuous response, where "
    "their coverage has been measured."
)


def select(posterior: Posterior, prob: float, rule: str) -> pd.DataFrame:
    """Tabulate whether each slope is selected, with the evidence."""
    design = posterior.regression.design
    table = estimates(posterior, prob).iloc[int(design.has_intercept) : len(design.columns)]
    table.index = pd.Index(design.terms, name="term")
    if rule == "inclusion":
        raise InputError(
            f"The {posterior.regression.prior.name!r} prior never excludes a term, so there are no "
            'inclusion probabilities. Use rule="hdi".'
        )
    ends = ["hdi_lower", "hdi_upper"] if rule == "hdi" else ["adj_lower", "adj_upper"]
    if ends[0] not in table:
        raise InputError(f'{NO_ADJUSTMENT} Use rule="hdi".')
    evidence = table[["mean", *ends]]
    evidence.insert(0, "selected", (table[ends[0]] > 0) | (table[ends[1]] < 0))
    return evidence
