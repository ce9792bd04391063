"""The table of estimates."""

import numpy as np
import pandas as pd

from bqr_models.inference.adjustment.choice import adjustment_of
from bqr_models.inference.adjustment.covariance import Adjustment
from bqr_models.inference.draws.intervals import envelope, highest_density
from bqr_models.inference.draws.posterior import Posterior, once
from bqr_models.inference.tables.added import adjusted_rows
from bqr_models.inputs.limits import MOST_COLUMNS
from bqr_models.kernels.compiling import Floats
from bqr_models.terms.combinations import Combinations

_CELLS_AT_ONCE = 1_000_000


def estimates(posterior: Posterior, prob: float) -> pd.DataFrame:
    """Tabulate the mean, sd and intervals of each reported parameter."""
    tables = _tables(posterior)
    if prob not in tables:
        tables[prob] = _estimates(posterior, prob)
    return tables[prob].copy()


@once
def _tables(posterior: Posterior) -> dict[float, pd.DataFrame]:
    """Hold the tables that have been made, since a selection or a plot asks for one again."""
    return {}


def _described(draws: Floats, prob: float) -> Floats:
    """Return the mean, the sd and the ends of the HDI for each entry of (entry, chain, draw)."""
    draws = draws.astype(float, copy=False)
    flat = draws.reshape(len(draws), draws.shape[1] * draws.shape[2])
    sd = flat.std(axis=1, ddof=flat.shape[1] > 1)
    return np.vstack([flat.mean(axis=1), sd, highest_density(draws, prob)])


def _estimates(posterior: Posterior, prob: float) -> pd.DataFrame:
    names, draws = posterior.reported
    parts = np.array_split(draws, 1 + draws.size // _CELLS_AT_ONCE)
    found = np.hstack([_described(part, prob) for part in parts])
    table, hdi = dict(zip(("mean", "sd", "hdi_lower", "hdi_upper"), found, strict=True)), found[2:]
    if adjustment := adjustment_of(posterior):
        size, adjusted = len(posterior.coefficients), np.full((3, len(names)), np.nan)
        spread = np.zeros((3, size))
        for some, combinations in posterior.each_coefficient():
            spread[:, some] = adjustment.spread(table["mean"][some], combinations, prob)
        sd, ends = spread[0], spread[1:]
        if adjustment.tied:
            sd, ends = np.maximum(sd, table["sd"][:size]), envelope(ends, hdi[:, :size])
        adjusted[:, :size] = sd, *ends
        if posterior.overconfidence:
            at = [names.index(name, size) for name in posterior.regression.predictor.sd_rows()]
            # The HDI is stretched about the mean on a log scale, which keeps it above zero.
            # About half of an sd's uncertainty comes from the rows, and the rest from the groups.
            stretch, mean = np.sqrt((1 + posterior.overconfidence) / 2), table["mean"][at]
            adjusted[:, at] = stretch * table["sd"][at], *(mean * (hdi[:, at] / mean) ** stretch)
        for parameter in posterior.likelihood.adjusted_parameters:
            at = [names.index(name, size) for name in posterior.likelihood.row_names(parameter)]
            drawn = draws[at].reshape(-1, posterior.count).T
            adjusted[:, at] = _positive(adjustment, posterior.of_draws(drawn), prob)
        if posterior.added:
            own = adjusted_rows(posterior, prob)
            adjusted[:, len(names) - own.shape[1] :] = own
        table["adj_sd"], table["adj_lower"], table["adj_upper"] = adjusted
    return pd.DataFrame(table, index=pd.Index(names, name="term"))


def _positive(adjustment: Adjustment, quantities: Combinations, prob: float) -> Floats:
    """Return the sd and the ends for some positive quantities, symmetric on a log scale."""
    mean = np.asarray(quantities.drawn).mean(axis=0)
    sd, *ends = adjustment.spread(mean, quantities, prob)
    return np.array([sd, *(mean * np.exp(end / mean - 1) for end in ends)])


def summarise(posterior: Posterior, prob: float) -> pd.DataFrame:
    """Tabulate the estimates with their convergence diagnostics and inclusion probabilities."""
    table = estimates(posterior, prob).assign(**posterior.convergence)
    if (included := indicators(posterior)) is not None:
        inclusion = np.full(len(table), np.nan)
        inclusion[posterior.regression.predictor.slopes] = included.mean(axis=0)
        table["inclusion"] = inclusion
    return table


def has_indicators(posterior: Posterior) -> bool:
    """Return whether the draws say which slopes are included, as the widest do by their zeros."""
    return "included" in posterior.draws or len(posterior.design.columns) > MOST_COLUMNS


def indicators(posterior: Posterior) -> np.ndarray | None:
    """Return whether each slope is included, as (draw, slope), if the prior can exclude any."""
    if not has_indicators(posterior):
        return None
    if "included" not in posterior.draws:
        return posterior.draws["beta"].reshape(posterior.count, -1) != 0
    beta, drawn = posterior.regression.predictor.beta, posterior.draws["included"]
    included = np.ones((drawn[..., 0].size, len(beta.labels)), dtype=bool)
    included[:, beta.with_columns[beta.linear.others]] = drawn.reshape(len(included), -1)
    return included


def listed_intervals(posterior: Posterior, prob: float) -> tuple[pd.DataFrame, str]:
    """Return the `reported_intervals`, and then those of the user's unabridged variables.

    One of those that has no adjusted interval gets its HDI.
    """
    found, rule = reported_intervals(posterior, prob)
    if not (own := [x for each in posterior.added if not each.is_abridged for x in each.entries]):
        return found, rule
    table = estimates(posterior, prob).loc[own]
    ends = {x: table[f"hdi_{x}"] for x in ("lower", "upper")}
    if rule == "adjusted":
        ends = {x: table[f"adj_{x}"].fillna(hdi) for x, hdi in ends.items()}
    found = found.set_axis(posterior.reported[0][: len(found)])
    return pd.concat([found, table[["mean"]].assign(**ends)]), rule


def listed_estimates(posterior: Posterior, prob: float) -> pd.DataFrame:
    """Return the `listed_intervals`, with the ``sd`` that goes with each."""
    found, table = listed_intervals(posterior, prob)[0], estimates(posterior, prob)
    sds, size = table.get("adj_sd", table["sd"]).fillna(table["sd"]), len(posterior.coefficients)
    return found.assign(sd=np.append(sds.iloc[:size], sds.loc[found.index[size:]]))


def reported_intervals(
    posterior: Posterior, prob: float, adjusted: bool = True
) -> tuple[pd.DataFrame, str]:
    """Return each coefficient's mean, lower and upper end, and the rule that gave the ends."""
    table = estimates(posterior, prob).iloc[: len(posterior.coefficients)]
    prefix, rule = ("adj", "adjusted") if adjusted and "adj_lower" in table else ("hdi", "hdi")
    values = table[["mean", f"{prefix}_lower", f"{prefix}_upper"]].to_numpy()
    return pd.DataFrame(values, list(posterior.names), ["mean", "lower", "upper"]), rule
