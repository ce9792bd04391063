"""Whether the chains can be trusted."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bqr_models.errors import listing
from bqr_models.inference.cautions.caution import Caution, one_for_each_cause
from bqr_models.inference.cautions.checks import checks_for
from bqr_models.inference.draws.posterior import Posterior
from bqr_models.kernels.compiling import Floats
from bqr_models.sampling.mixing import (
    FEWEST_DRAWS,
    LEAST_ESS,
    MOST_R_HAT,
    convergence_columns,
    suspects,
)


class _Bounds(NamedTuple):
    r_hat: float
    ess: int


_STRICT = _Bounds(MOST_R_HAT, LEAST_ESS)
# The thinning aims the coefficients at the strict bounds, and the other parameters may trail them.
_UNSETTLED = _Bounds(1.03, 100)
# A mixture's components trade places slowly in a healthy fit, and σ and the power follow them.
_STUCK = _Bounds(1.1, 30)


def convergence_problems(posteriors: list[Posterior], idata: xr.DataTree) -> list[str]:
    """Describe poor mixing of any reported parameter, and divergences, with what to do."""
    found = [problem for posterior in posteriors if (problem := _poor_mixing(posterior))]
    problems = one_for_each_cause(found)
    statistics: Any = idata.children.get("sample_stats", xr.Dataset())
    # A compiled sampler rejects a divergent path whole, so its divergences cost only time.
    compiled = "acceptance_rate" in statistics and "energy" not in statistics
    if not compiled and (divergences := int(np.sum(statistics.get("diverging", 0)))):
        problems.append(
            f"NUTS had {divergences:,} divergences, so the draws may be biased. Use "
            'sampler="auto". If that ran, give the variables that you have added tighter priors or '
            "a non-centred form, or run pm.sample(target_accept=0.95) on the model."
        )
    return problems


def slow_parameters(summary: pd.DataFrame, coefficients: set[str]) -> list[str]:
    """Remark on the rows of a summary that mix slowly, even if too mildly for a warning."""
    poor = summary[(summary["r_hat"] > MOST_R_HAT) | (summary["ess_bulk"] < LEAST_ESS)]
    names = [name for name in poor.index.get_level_values("term") if name not in coefficients]
    if not names:
        return []
    variables = listing(dict.fromkeys(name.partition("[")[0] for name in names))
    return [f"The draws of {variables} mix slowly. Raise `draws` before you report those."]


def chains_disagree(posterior: Posterior) -> bool:
    """Whether the chains have settled in different places."""
    draws = posterior.coefficients if posterior.names else posterior.reported[1]
    return bool((convergence_columns(draws[suspects(draws)])["r_hat"] > _STUCK.r_hat).any())


def _poor_mixing(posterior: Posterior) -> Caution | None:
    names, draws, end, strict_end = _judged(posterior)
    level = posterior.level if posterior.has_siblings else None
    where = f" at level {level:g}" if level else ""
    if not np.isfinite(draws).all():
        text = f"Some draws{where} are not finite. Look for extreme values or priors."
        return Caution("not finite", text, level)
    if not names:
        return None
    if draws.shape[2] < FEWEST_DRAWS:
        return Caution("few draws", "There are too few draws to judge convergence. Raise `draws`.")
    # Only zero can be a point mass, under a prior that excludes terms.
    if (stuck := (np.ptp(draws, axis=(1, 2)) == 0) & (draws[:, 0, 0] != 0)).any():
        name = names[stuck.argmax()]
        text = f"The chains{where} never moved for {name!r}. Look for extreme values or priors."
        return Caution("never moved", text, level)
    size = len(posterior.coefficients)
    own = _STUCK if posterior.likelihood.switches_labels else _UNSETTLED
    looser = [(own, np.r_[size:end]), (_UNSETTLED, np.r_[strict_end : len(names)])]
    for bounds, rows in [(_STRICT, np.r_[:size, end:strict_end]), *looser]:
        is_run = len(rows) and rows[-1] - rows[0] == len(rows) - 1  # which needs no copy
        part = draws[rows[0] : rows[-1] + 1] if is_run else draws[rows]
        found, least_ess = _beyond(bounds, [names[at] for at in rows], part)
        if found:
            text = f"The chains{where} have not converged: {' and '.join(found)}."
            return Caution("not converged", f"{text} {_advice(posterior)}", level, -least_ess)
    return None


def _judged(posterior: Posterior) -> tuple[list[str], Floats, int, int]:
    """Return the names and draws of the model's parameters, and then of the user's free variables.

    Those with a value for each row come last and whole. The numbers say where each part ends.
    """
    names, draws = posterior.reported
    end = strict_end = len(names) - sum(len(each.shown) for each in posterior.added)
    if not posterior.added:
        return names, draws, end, end
    names, blocks = names[:end], [draws[:end]]
    for each in sorted(posterior.added, key=lambda each: each.is_abridged):
        if each.about.is_free:
            names += each.entries
            blocks.append(each.draws(posterior.draws))
            strict_end += 0 if each.is_abridged else len(each.entries)
    return names, np.concatenate(blocks), end, strict_end


def _advice(posterior: Posterior) -> str:
    advice = f"Raise `draws` and `tune`.{posterior.regression.response.mixing_advice}"
    checks = checks_for(posterior.likelihood)
    return checks.mixing_advice(posterior, advice, chains_disagree(posterior))


def _beyond(bounds: _Bounds, names: list[str], draws: Floats) -> tuple[list[str], float]:
    """Name the worst R-hat and ESS if they are beyond the bounds, and return that ESS too."""
    doubtful = suspects(draws) if names else []
    names, columns = [names[j] for j in doubtful], convergence_columns(draws[doubtful])
    r_hat = np.nan_to_num(columns["r_hat"], nan=1.0)
    ess = np.nan_to_num(np.fmin(columns["ess_bulk"], columns["ess_tail"]), nan=np.inf)
    found = []
    if (r_hat > bounds.r_hat).any():
        name = names[r_hat.argmax()]
        found.append(f"R-hat is {r_hat.max():.3f} for {name!r} (over {bounds.r_hat})")
    if (ess < bounds.ess).any():
        name, least = names[ess.argmin()], ess.min()
        found.append(f"the effective sample size is {least:.0f} for {name!r} (under {bounds.ess})")
    return found, float(ess.min(initial=np.inf))
