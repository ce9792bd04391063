"""Simulation-based calibration (Talts et al. 2018) of a sampler against its declared model.

Parameters and a response are drawn from the pm.Model. If the sampler draws that model's posterior,
the true value's rank among its draws is uniform, for every function of the parameters and the data.
"""

import dataclasses

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

from bqr_models.models.plan import plan_of

#: A correct sampler passes this on one quantity with probability 1 - 1e-5.
MOST_Z = 4.42
#: Options that make a factory's prior proper, and close enough to the data to matter.
INFORMATIVE = {"intercept_prior": (0.5, 1.0), "sigma_prior": (4.0, 1.5)}


def small_table(rows, predictors):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((rows, predictors)) + 0.7 * rng.standard_normal((rows, 1))
    table = pd.DataFrame(1 + x * np.linspace(0.5, 2, predictors)).add_prefix("x")
    return table.assign(y=rng.standard_normal(rows))


def calibration_scores(model, sampler, replications=400, tune=150, draws=200, declared=None):
    """Return a z-score for the mean and for the spread of each quantity's ranks.

    The truth comes from `declared`, by default the model itself.
    """
    regression, declared = plan_of(model).regression, declared or model
    variables = [*declared.free_RVs, *declared.deterministics, declared["y"]]
    simulated = pm.draw(variables, replications, random_seed=1, mode="FAST_COMPILE")
    rng, ranks = np.random.default_rng(2), []
    for values in zip(*simulated, strict=True):
        truth = {v.name: np.asarray(x)[None] for v, x in zip(variables, values, strict=True)}
        case = dataclasses.replace(regression, observed=truth.pop("y")[0].astype(float))
        (start,) = case.likelihood.starters(case, sampler)
        chain, recorded = start(rng), np.empty((max(tune, draws), case.width))
        chain.advance(recorded[:tune], True)
        chain.advance(recorded[:draws], False)
        drawn = case.unpack(recorded[:draws])
        assert np.isfinite(recorded[:draws]).all()
        true, sampled = _quantities(case, truth), _quantities(case, drawn)
        ranks.append({name: _rank(rng, true[name][0], sampled[name]) for name in true})
    ranks = pd.DataFrame(ranks)
    # Normal scores make the test sensitive in the tails.
    scores = stats.norm.ppf(0.02 + 0.96 * ranks)
    second, fourth = (stats.truncnorm(*stats.norm.ppf([0.02, 0.98])).moment(k) for k in (2, 4))
    table = {
        "mean": scores.mean(axis=0) / np.sqrt(second / replications),
        "spread": ((scores**2).mean(axis=0) - second)
        / np.sqrt((fourth - second**2) / replications),
    }
    return pd.DataFrame(table, ranks.columns)


def _rank(rng, true, draws):
    ties = np.sum(draws == true)
    return (np.sum(draws < true) + rng.random() * (ties + 1)) / (len(draws) + 1)


def _quantities(regression, variables):
    """Return each variable's first entries, the slopes' sizes, and the log likelihood."""
    variables = variables | regression.likelihood.derived(variables)
    height, slopes = regression.centred_coefficients(variables)
    location = height[:, None] + slopes @ regression.design.predictors
    (level,) = regression.likelihood.levels or [None]
    fit = regression.likelihood.log_likelihood(regression, variables, location, slice(None), level)
    named = variables | {"|beta|": np.abs(slopes), "log_likelihood": fit.sum(axis=1)}
    return {
        f"{name}[{j}]": column
        for name, values in named.items()
        for j, column in enumerate(values.reshape(len(values), -1).T[:3])
    }
