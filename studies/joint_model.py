"""The joint model's error and coverage beside separate fits', and its intervals for held-out rows.

It exits with an error if a figure is outside its bounds by more than Monte Carlo error. Name a part
to run only that; --short runs a few cells of each. It never reads saved results.
"""

import argparse
import sys
from typing import Any

import numpy as np
import pandas as pd
from adjusted_inference import cells
from replication import QUIET, run_study
from scipy import stats
from verdicts import ERRORS, outside

import bqr_models as bqr

LEVELS = [0.1, 0.5, 0.9]
RUN = {"quantile": LEVELS, "chains": 1, "tune": 300, "draws": 700, **QUIET}
NOISE = {
    "normal": stats.norm(),
    "t3": stats.t(3),
    "exponential": stats.expon(),
    "kink": stats.norm(),
}
TABLES = {
    "engel": "foodexp ~ income",
    "boston": "np.log(medv) ~ .",
    "motorcycle": "accel ~ s(times)",
}
FOLDS = 10
CELLS = [
    *cells(errors=list(NOISE), rows=["plain", "groups", "censored"]),
    {"errors": "normal", "rows": "clusters"},
]
SHORT = [
    *cells(errors=list(NOISE), rows=["plain"]),
    {"errors": "exponential", "rows": "groups"},
    {"errors": "t3", "rows": "censored"},
    {"errors": "normal", "rows": "clusters"},
]
REPLICATIONS, SHORT_REPLICATIONS = 100, 30
COVERAGE = 0.9, 0.98
#: The most that the error may be, over that of separate fits, without a kink and with one.
MOST_RATIO, MOST_KINK_RATIO = 0.85, 1.2


def simulate(rng: np.random.Generator, errors: str, rows: str) -> tuple[pd.DataFrame, pd.Series]:
    """Return 500 rows of y = 1 + 2u + z + b + error, and the true slopes by level.

    The error is multiplied by 0.5 + 0.5u, or for "kink" by 1 + u where it is positive. With groups
    or clusters, z and b are shared by five rows.
    """
    g, u = np.arange(500) // (5 if rows in {"groups", "clusters"} else 1), rng.uniform(0, 2, 500)
    (z, b), noise = rng.standard_normal((2, 500))[:, g], NOISE[errors].rvs(500, random_state=rng)
    if rows == "clusters":  # which leaves each row's error standard normal
        noise = (noise + b) / np.sqrt(2)
    spread = 1 + u * (noise > 0) if errors == "kink" else 0.5 + 0.5 * u
    y = 1 + 2 * u + z + b * (rows == "groups") + spread * noise
    limit = (
        rng.normal(np.mean(y) + 0.75 * np.std(y), np.std(y), 500) if rows == "censored" else np.inf
    )
    quantiles = NOISE[errors].ppf(LEVELS)
    slopes = 2 + (np.maximum(quantiles, 0) if errors == "kink" else 0.5 * quantiles)
    truth = pd.DataFrame({"u": slopes, "z": 1.0}, LEVELS).stack()
    return pd.DataFrame({"y": np.minimum(y, limit), "u": u, "z": z, "g": g, "limit": limit}), truth


def slopes(rng: np.random.Generator, errors: str, rows: str) -> dict[str, float]:
    data, truth = simulate(rng, errors, rows)
    formula = "y ~ u + z + (1 | g)" if rows == "groups" else "y ~ u + z"
    own = {"censored": {"response": bqr.Censored(upper="limit")}, "clusters": {"cluster": "g"}}
    fit = bqr.fit(formula, data, model="joint", random_seed=rng, **own.get(rows, {}), **RUN)
    table, kind = fit.summary().loc[truth.index], "adj" if rows == "clusters" else "hdi"
    lower, upper = table[f"{kind}_lower"], table[f"{kind}_upper"]
    found = {
        "error": table["mean"] - truth,
        "covered": 1.0 * truth.between(lower, upper),
        "width": upper - lower,
    }
    if rows not in own:
        separate = bqr.fit(formula, data, random_seed=rng, **RUN | {"draws": 400})
        found["separate"] = separate.coef.T.stack().loc[truth.index] - truth
    flat = {
        f"{name} {term} {level}": x
        for name, each in found.items()
        for (level, term), x in each.items()
    }
    warned = any(isinstance(each, bqr.DataWarning) for each in fit.warnings)
    return flat | {"warned": 1.0 * warned, "censored": np.mean(data["y"] == data["limit"])}


def judge_slopes(short: bool) -> list[str]:
    count = SHORT_REPLICATIONS if short else REPLICATIONS
    return slope_failures(run_study(slopes, SHORT if short else CELLS, count, keep=False))


def error_ratios(results: pd.DataFrame) -> pd.Series:
    """Return a value for each data set, whose mean is the error over that of separate fits.

    That ratio is averaged over the cells and slopes. The values are its linear approximation, so
    their spread gives its standard error.
    """
    found = [pd.Series([], dtype=float)]
    for _, own in results.groupby("errors"):
        joint, separate = (own.filter(like=x).to_numpy() ** 2 for x in ("error ", "separate "))
        ratios = np.sqrt(joint.mean(axis=0) / separate.mean(axis=0))
        changes = (joint / joint.mean(axis=0) - separate / separate.mean(axis=0)) / 2
        found.append(pd.Series(np.mean(ratios * (1 + changes), axis=1)))
    return pd.concat(found)


def slope_failures(results: pd.DataFrame) -> list[str]:
    """Print each cell's figures, and describe the misses of each cell and of the cells pooled."""
    table, failures = {}, []
    for key, own in results.groupby(["rows", "errors"], sort=False):
        error, covered, width, separate = (
            own.filter(like=f"{x} ") for x in ("error", "covered", "width", "separate")
        )
        size = np.sqrt((error**2).mean()).to_numpy()
        table[key] = row = {name[8:]: 100 * x for name, x in covered.mean().items()}
        row["width"] = np.mean(width.mean() / (3.92 * size))
        row |= {"bias": own["error u 0.9"].mean(), **own[["warned", "censored"]].mean()}
        for name in covered:
            failures += outside(f"{key}: {name}", covered[name], *COVERAGE)
        if key[0] in {"plain", "groups"}:
            row["ratio"] = np.mean(size / np.sqrt((separate**2).mean()))
            row["ald's bias"] = own["separate u 0.9"].mean()
        if key[0] == "groups":
            allowed = abs(row["ald's bias"]) / 3 + ERRORS * own["error u 0.9"].sem()
            if not abs(row["bias"]) <= allowed:
                failures.append(f"{key}: the bias is {row['bias']:.2f}.")
    found = pd.DataFrame(table).T.sort_index(level=0, sort_remaining=False)
    print(found.round(2).to_string(), flush=True)
    plain = results[results["rows"] == "plain"]
    kink = plain["errors"] == "kink"
    return [
        *failures,
        *outside("Pooled coverage", results.filter(like="covered ").mean(axis=1), *COVERAGE),
        *outside("The error ratio", error_ratios(plain[~kink]), most=MOST_RATIO),
        *outside("The kink's error ratio", error_ratios(plain[kink]), most=MOST_KINK_RATIO),
    ]


def held_out(rng: np.random.Generator, name: str, fold: int) -> dict[str, Any]:
    data, formula = bqr.load_dataset(name), TABLES[name]
    held = np.random.default_rng(0).permutation(len(data)) % FOLDS == fold
    y = data.eval(formula.split(" ~")[0].removeprefix("np."))[held].to_numpy()
    run = RUN | {"quantile": [0.1, 0.25, 0.5, 0.75, 0.9], "random_seed": rng, "draws": 1000}
    fits = {model: bqr.fit(formula, data[~held], model=model, **run) for model in ("joint", "ald")}
    ends = fits["joint"].predict_response(data[held])
    found = {"rows": len(y), "inside": np.sum((ends["lower"] <= y) & (y <= ends["upper"]))}
    for model, fit in fits.items():
        errors = y[:, None] - fit.predict(data[held]).to_numpy()
        found[model] = np.sum(errors * (np.array(run["quantile"]) - (errors < 0)))
    return found | {"width": np.sum(ends["upper"] - ends["lower"])}


def judge_held_out(short: bool) -> list[str]:
    chosen = cells(name=list(TABLES)[: 1 if short else None], fold=list(range(FOLDS)))
    folds = run_study(held_out, chosen, 1, keep=False)
    totals = folds.groupby("name").sum()
    table = totals[["inside", "width"]].div(totals["rows"], axis=0)
    table["loss ratio"] = totals["joint"] / totals["ald"]
    table["its error"] = (folds["joint"] / folds["ald"]).groupby(folds["name"]).sem()
    print(table.round(3).to_string(), flush=True)
    missed = ~table["inside"].between(0.86, 0.94) | (
        table["loss ratio"] > 1.02 + ERRORS * table["its error"]
    )
    return [f"{name}: the held-out rows" for name in table.index[missed]]


def main() -> None:
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--short", action="store_true")
    arguments, rest = parser.parse_known_args()
    parts = {"slopes": judge_slopes, "held_out": judge_held_out}
    failures = []
    for name in [each for each in parts if each in rest] or parts:
        failures += parts[name](arguments.short)
    if failures:
        sys.exit("\n".join(failures))
    print("Every figure is within its bounds.")


if __name__ == "__main__":
    main()
