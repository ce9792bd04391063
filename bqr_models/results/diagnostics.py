"""Whether the chains can be trusted."""

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

from bqr_models.errors import listing
from bqr_models.kernels.compiling import Floats
from bqr_models.results.posterior import Posterior
from bqr_models.sampling.mixing import LEAST_ESS, MOST_R_HAT, suspects

_FEWEST_DRAWS = 4


def convergence_columns(draws: Floats) -> dict[str, Floats]:
    """Return ArviZ's bulk ESS, tail ESS and R-hat for each entry of (entry, chain, draw)."""
    entries, chains, length = draws.shape
    columns = {name: np.full(entries, np.nan) for name in ("ess_bulk", "ess_tail", "r_hat")}
    varying = np.ptp(draws, axis=(1, 2)) > 0
    if length >= _FEWEST_DRAWS and varying.any():
        with np.errstate(invalid="ignore", divide="ignore"):
            moving = draws[varying]
            columns["ess_bulk"][varying] = array_stats.ess(moving, method="bulk")
            columns["ess_tail"][varying] = array_stats.ess(moving, method="tail", prob=(0.05, 0.95))
            if chains > 1:
                columns["r_hat"][varying] = array_stats.rhat(moving)
    return columns


def convergence_problems(posteriors: list[Posterior], idata: xr.DataTree) -> list[str]:
    """Describe poor mixing of the coefficients, and divergences, with what to do about each."""
    problems = [problem for posterior in posteriors if (problem := _poor_mixing(posterior))]
    statistics = idata.children.get("sample_stats", xr.Dataset())
    if "diverging" in statistics and (divergences := int(statistics["diverging"].sum())):
        problems.append(
            f"NUTS had {divergences:,} divergences, so the draws may be biased. Use "
            'sampler="auto", or for a model that you have extended, pm.sample(target_accept=0.95).'
        )
    return problems


def slow_parameters(summary: pd.DataFrame, coefficients: list[str]) -> list[str]:
    """Remark on the rows of a summary that mix poorly, but that no warning covers."""
    poor = summary[(summary["r_hat"] > MOST_R_HAT) | (summary["ess_bulk"] < LEAST_ESS)]
    names = [name for name in poor.index.get_level_values("term") if name not in coefficients]
    if not names:
        return []
    variables = listing(dict.fromkeys(name.partition("[")[0] for name in names))
    return [f"The draws of {variables} mix slowly. Raise `draws` before you report those."]


def _poor_mixing(posterior: Posterior) -> str | None:
    draws, where = posterior.coefficients, ""
    if posterior.regression.batch:
        where = f" at level {posterior.level:g}"
    if not np.isfinite(draws).all():
        return f"Some draws{where} are not finite. Look for extreme values or priors."
    if draws.shape[2] < _FEWEST_DRAWS:
        return f"There are too few draws{where} to judge convergence. Raise `draws`."
    # Only zero can be a point mass, under a prior that excludes terms.
    if (stuck := (np.ptp(draws, axis=(1, 2)) == 0) & (draws[:, 0, 0] != 0)).any():
        name = posterior.coefficient_names[stuck.argmax()]
        return f"The chains{where} never moved for {name!r}. Look for extreme values or priors."
    doubtful = suspects(draws)
    names = [posterior.coefficient_names[j] for j in doubtful]
    columns = convergence_columns(draws[doubtful])
    r_hat = np.nan_to_num(columns["r_hat"], nan=1.0)
    ess = np.nan_to_num(np.fmin(columns["ess_bulk"], columns["ess_tail"]), nan=np.inf)
    found = []
    if (r_hat > MOST_R_HAT).any():
        found.append(
            f"R-hat is {r_hat.max():.3f} for {names[r_hat.argmax()]!r} (over {MOST_R_HAT})"
        )
    if (ess < LEAST_ESS).any():
        found.append(
            f"the effective sample size is {ess.min():.0f} for {names[ess.argmin()]!r} "
            f"(under {LEAST_ESS})"
        )
    if not found:
        return None
    return f"The chains{where} have not converged: {' and '.join(found)}. Raise `draws` and `tune`."
