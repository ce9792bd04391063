"""Tu (2015), Tables 2.2, 2.3 and 2.5, under the dissertation's location prior and a flat one."""

import numpy as np
import pandas as pd
import tu_published as published
from replication import QUIET, run_study
from tu_published import PARAMETERS

import bqr_models as bqr

RUN = {"chains": 1, "tune": 200, "draws": 1000, **QUIET}
LOCATION_PRIORS = {"normal": (0, 1), "flat": None}
ROWS = 100


def asymmetric_laplace(rng: np.random.Generator, rows: int, level: float) -> np.ndarray:
    """Draw with μ = 0 and σ = 1, as a difference of two exponentials."""
    return rng.exponential(1 / level, rows) - rng.exponential(1 / (1 - level), rows)


def tu_two_piece(rng: np.random.Generator, skew: float) -> dict[str, float]:
    """Return the estimates and the 95% equal-tailed limits, as "prior estimator parameter"."""
    data = pd.DataFrame({"y": asymmetric_laplace(rng, ROWS, skew)})
    mle = bqr.classical.two_piece("y ~ 1", data, kind="ald")
    found = {"none mle": [mle.coef["Intercept"], mle.sigma, mle.gamma]}
    for name, prior in LOCATION_PRIORS.items():
        model = bqr.papers.tu_2015_two_piece("y ~ 1", data, location_prior=prior)
        posterior = bqr.sample(model, random_seed=rng, **RUN).idata["posterior"]
        draws = [posterior[each].values.ravel() for each in ("intercept", "sigma", "gamma")]
        found[f"{name} mean"] = np.mean(draws, axis=1)
        for estimator, share in {"median": 0.5, "lower": 0.025, "upper": 0.975}.items():
            found[f"{name} {estimator}"] = np.quantile(draws, share, axis=1)
    return {
        f"{name} {parameter}": value
        for name, values in found.items()
        for parameter, value in zip(PARAMETERS, values, strict=True)
    }


def replications() -> pd.DataFrame:
    """Return a row for each replication, prior and parameter, with the truth."""
    cells = [{"skew": skew} for skew in published.SKEWS]
    wide = run_study(tu_two_piece, cells, default=500).set_index("skew", append=True)
    wide.columns = wide.columns.str.split(expand=True).set_names(["prior", None, "parameter"])
    rows = wide.stack(["prior", "parameter"]).reset_index(["skew", "prior", "parameter"])
    truth = rows["parameter"].map({"mu": 0, "sigma": 1})
    return rows.assign(truth=np.where(truth.isna(), rows["skew"], truth))


def beside_paper(values: pd.Series, paper: pd.Series) -> pd.DataFrame:
    """Set each group's mean beside the paper's, whose replications are taken to vary as ours do."""
    table = values.groupby(values.index.names, sort=False).agg(["mean", "sem", "std"])
    printed = paper.reindex(table.index.droplevel("prior")).to_numpy()
    se = np.hypot(table["sem"], table["std"] / np.sqrt(published.TWO_PIECE_REPLICATIONS))
    table = table.set_axis(["ours", "se", "sd"], axis=1)
    return table.assign(paper=printed, gap_in_se=(table["ours"] - printed) / se)


def tables() -> dict[str, pd.DataFrame]:
    rows = replications()
    keys = ["prior", "skew", "parameter", "truth"]
    estimates = rows.melt(keys, ["mean", "median", "mle"], "estimator").dropna()
    estimates = estimates.set_index(["prior", "skew", "estimator", "parameter"])
    squared_errors = (estimates["value"] - estimates["truth"]) ** 2
    means = beside_paper(estimates["value"], published.ESTIMATES["mean"])
    means["paper_sd"] = published.ESTIMATES["sd"].reindex(means.index.droplevel("prior")).to_numpy()
    intervals = rows.query("prior != 'none'").set_index(keys[:3])
    covered = intervals["truth"].between(intervals["lower"], intervals["upper"]).astype(float)
    return {
        "Table 2.2": beside_paper(squared_errors, published.ESTIMATES["mse"]).drop(columns="sd"),
        "Table 2.3": means,
        "Table 2.5": beside_paper(covered, published.COVERAGE).drop(columns="sd"),
    }


if __name__ == "__main__":
    for title, table in tables().items():
        print(title, table.round(4).to_string(), sep="\n", end="\n\n")
