"""Tu (2015), chapter 4: Table 4.1, the MMAD comparison and the prostate study."""

from itertools import product

import numpy as np
import pandas as pd
import tu_published as published
from alhamzawi_allyas import NO_INTERCEPT, long_form, median_error, plane
from replication import QUIET, correlated_normals, run_study
from scipy import stats
from tu_two_piece import asymmetric_laplace

import bqr_models as bqr

RUN = {"chains": 1, "tune": 200, "draws": 500, "sampler": "gibbs", **QUIET}
SLOPES = {
    "sparse": np.array([3, 1.5, 0, 0, 2, 0, 0, 0]),
    "dense": np.full(8, 0.85),
    "very sparse": np.array([5, 0, 0, 0, 0, 0, 0, 0]),
}
ERRORS = ["ALD", "normal", "normal mixture", "Laplace", "Laplace mixture", "t3"]
LEVELS, PROSTATE_LEVELS = [0.5, 0.75, 0.95], [0.1, 0.3, 0.5]
VAGUE = (0.1, 0.1)
RIVALS = {"BALQR": bqr.priors.AdaptiveLasso(*VAGUE), "BLQR": bqr.priors.Lasso(*VAGUE)}
TRAINING, TEST, PROSTATE_TRAINING = 50, 200, 40


def draw_errors(rng: np.random.Generator, errors: str, level: float) -> np.ndarray:
    """Draw errors whose quantile at `level` is zero."""
    if errors == "ALD":
        return asymmetric_laplace(rng, TRAINING, level)
    base = stats.laplace if errors.startswith("Laplace") else stats.norm
    shifted = base.rvs(size=TRAINING, random_state=rng) - base.ppf(level)
    if errors == "t3":  # non-central
        return shifted / np.sqrt(rng.chisquare(3, TRAINING) / 3)
    if errors.endswith("mixture"):
        return shifted * rng.choice([1, 3], TRAINING, p=[0.1, 0.9])
    return shifted


def columns(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    return pd.DataFrame(correlated_normals(rng, rows, 8, 0.5)).add_prefix("x")


def simulate(rng: np.random.Generator, slopes: str, errors: str, level: float) -> pd.DataFrame:
    x = columns(rng, TRAINING)
    return x.assign(y=x @ SLOPES[slopes] + draw_errors(rng, errors, level))


def fit_methods(
    rng: np.random.Generator, formula: str, data: pd.DataFrame, levels: list[float]
) -> dict[str, bqr.Fit]:
    """Fit BMEQR, and its rivals with their level fixed at each of `levels`."""
    shared = {"sigma_prior": VAGUE, "standardize": False, "random_seed": rng, **RUN}
    # This is `bqr.papers.tu_2015_max_entropy`, without the time it takes to declare a PyMC model.
    fits = {"BMEQR": bqr.fit(formula, data, model="max_entropy", prior=RIVALS["BALQR"], **shared)}
    for name, prior in RIVALS.items():
        fits[name] = bqr.fit(formula, data, quantile=levels, prior=prior, **shared)
    return fits


def score(
    fits: dict[str, bqr.Fit], levels: list[float], test: pd.DataFrame, truth: pd.Series, power: int
) -> dict[str, float]:
    """Return each fit's mean |error| ** power on the test rows, and the level that BMEQR found."""
    names = ["BMEQR", *(f"{name} {level}" for name, level in product(RIVALS, levels))]
    fitted = np.vstack([plane(fit, test) for fit in fits.values()])
    losses = (np.abs(fitted - truth.to_numpy()) ** power).mean(axis=1)
    found = fits["BMEQR"].idata["posterior"]["quantile_level"].values.mean()
    return dict(zip(names, losses, strict=True)) | {"found_level": found}


def tu_slopes(rng: np.random.Generator, slopes: str) -> dict[str, float]:
    data, measured = simulate(rng, slopes, "normal", 0.95), {}
    for name, fit in fit_methods(rng, NO_INTERCEPT, data, [0.5]).items():
        for term, draws in enumerate(fit.idata["posterior"]["beta"].values.reshape(-1, 8).T, 1):
            measured[f"{name} {term}"] = draws.mean()
            measured[f"sd_{name} {term}"] = draws.std()
    return measured


def tu_mmad(rng: np.random.Generator, slopes: str, errors: str, level: float) -> dict[str, float]:
    fits = fit_methods(rng, NO_INTERCEPT, simulate(rng, slopes, errors, level), LEVELS)
    test = columns(rng, TEST)
    return score(fits, LEVELS, test, test @ SLOPES[slopes], power=1)


def tu_prostate(rng: np.random.Generator, formula: str) -> dict[str, float]:
    data = bqr.load_dataset("prostate")
    response = data.pop("lpsa")
    data = ((data - data.mean()) / data.std()).assign(y=response - response.mean())
    data = data.sample(frac=1, random_state=rng)
    training, test = data[:PROSTATE_TRAINING], data[PROSTATE_TRAINING:]
    fits = fit_methods(rng, formula, training, PROSTATE_LEVELS)
    return score(fits, PROSTATE_LEVELS, test, test["y"], power=2)


def slopes_table() -> pd.DataFrame:
    count, keys = published.ENTROPY_REPLICATIONS, ["slopes", "method", "term"]
    results = run_study(tu_slopes, [{"slopes": name} for name in SLOPES], default=count)
    groups = long_form(results, keys[:1], keys[1:]).groupby(keys)
    measured, paper = groups.agg(median="median", se=median_error, sd="std"), published.SLOPES
    table = measured.reindex(paper.index)
    table["posterior_sd"] = [measured.loc[(s, f"sd_{m}", t), "median"] for s, m, t in paper.index]
    # The dissertation's medians are taken to vary as ours do.
    paper_se = table["se"] * np.sqrt(len(results) / len(SLOPES) / count)
    gap = (table["median"] - paper["median"]) / np.hypot(table["se"], paper_se)
    return table.assign(paper=paper["median"], paper_sd=paper["sd"], gap_in_se=gap)


def mmad_table() -> pd.DataFrame:
    keys = ["slopes", "errors", "level"]
    cells = [dict(zip(keys, values, strict=True)) for values in product(SLOPES, ERRORS, LEVELS)]
    groups = run_study(tu_mmad, cells, default=100).groupby(keys, sort=False)
    return groups.median().join(groups.agg(median_error).add_suffix(" se"))


def prostate_table() -> pd.DataFrame:
    cells = [{"formula": "y ~ ."}, {"formula": NO_INTERCEPT}]
    results = run_study(tu_prostate, cells, default=100).set_index("formula")
    excess = results.drop(columns="found_level").sub(results["BMEQR"].to_numpy(), axis=0)
    parts = {"": results, "over_BMEQR_": excess}
    return pd.concat(
        [
            part.stack().groupby(level=[0, 1], sort=False).agg(["mean", "sem"]).add_prefix(prefix)
            for prefix, part in parts.items()
        ],
        axis=1,
    )


if __name__ == "__main__":
    for title, tabulate in {
        "Table 4.1": slopes_table,
        "Prostate: mean squared error": prostate_table,
        "MMAD, by the true level": mmad_table,
    }.items():
        print(title, tabulate().round(3).to_string(), sep="\n", end="\n\n")
