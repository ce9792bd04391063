"""Models with pieces of the user's own: the compound sampler beside nutpie on the whole model.

Each runs through `bqr.sample` on one core, with 2 chains of 1,000 warm-up and 1,000 kept draws. The
ESS is the least bulk ESS among the library's variables and the added ones that a summary lists in
full. Both are charged for all that a second call costs, which includes loading PyTensor's compiled
code from its cache.
"""

import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import pymc as pm
from arviz_stats.base import array_stats
from threadpoolctl import threadpool_limits

import bqr_models as bqr

RUN = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 1}
DRAWS, ROWS = 1000, 300


def boston(add: Callable[[pm.Model], None]) -> pm.Model:
    with bqr.models.ald("np.log(medv) ~ .", bqr.load_dataset("boston"), prior="horseshoe") as model:
        add(model)
    return model


def sub_model(model: pm.Model) -> None:
    """A second data set, with a mean and an sd of its own."""
    values = np.random.default_rng(0).normal(1, 2, 50)
    pm.Normal("other", pm.Normal("mean", 0, 10), pm.HalfNormal("sd", 5), observed=values)


def linked_sub_model(model: pm.Model) -> None:
    """Five earlier estimates of the first slope, which vary about it by an unknown amount."""
    estimates = [-0.012, -0.007, -0.010, -0.014, -0.009]
    pm.Normal("earlier", model["beta"][0], pm.HalfNormal("between", 0.01), observed=estimates)


def potential() -> pm.Model:
    with bqr.models.ald("foodexp ~ income", bqr.load_dataset("engel")) as model:
        pm.Potential("earlier", pm.logp(pm.Normal.dist(0.5, 0.02), model["beta"][0]))
    return model


def curve() -> pm.Model:
    def logistic(rows: pd.DataFrame) -> object:
        top, middle = pm.HalfNormal("top", 20), pm.Normal("middle", 0, 3)
        return top * pm.math.sigmoid((rows["x"].to_numpy() - middle) / pm.HalfNormal("width", 3))

    rng = np.random.default_rng(0)
    x = rng.uniform(-4, 4, ROWS)
    data = pd.DataFrame({"x": x, "y": 10 / (1 + np.exp(0.5 - x)) * rng.lognormal(0, 0.2, ROWS)})
    return bqr.models.ald("y ~ 0", data, custom=logistic, quantile=0.9)


def mismeasured() -> pm.Model:
    def true_effect(rows: pd.DataFrame) -> object:
        true = pm.Normal("true", pm.Normal("mean"), pm.HalfNormal("sd", 2), shape=len(rows))
        pm.Normal("measured", true, 0.7, observed=rows["w"].to_numpy())
        return pm.Normal("slope", 0, 5) * true

    rng = np.random.default_rng(0)
    x, z, error, noise = rng.standard_normal((4, ROWS))
    data = pd.DataFrame({"w": x + 0.7 * error, "z": z, "y": 1 + 2 * x + z + noise})
    return bqr.models.ald("y ~ z", data, custom=true_effect)


def process() -> pm.Model:
    def hsgp(rows: pd.DataFrame) -> object:
        length, size = pm.LogNormal("length", 0, 0.4), pm.HalfNormal("size", 2)
        gp = pm.gp.HSGP([20], L=[5.0], cov_func=size**2 * pm.gp.cov.Matern52(1, length))
        return gp.prior("f", rows[["x"]].to_numpy())

    rng = np.random.default_rng(0)
    x, (z, noise) = rng.uniform(-3, 3, ROWS), rng.standard_normal((2, ROWS))
    data = pd.DataFrame({"x": x, "z": z, "y": 1 + np.sin(1.5 * x) + z + 0.5 * noise})
    return bqr.models.ald("y ~ z", data, custom=hsgp)


MODELS: dict[str, Callable[[], pm.Model]] = {
    "Boston, horseshoe, a separate sub-model": lambda: boston(sub_model),
    "Boston, horseshoe, a sub-model of a slope": lambda: boston(linked_sub_model),
    "Engel, a potential on the slope": potential,
    "a logistic curve": curve,
    "a mismeasured predictor": mismeasured,
    "HSGP": process,
}
JUDGED = {"intercept", "beta", "sigma", "mean", "sd", "between", "top", "middle", "width"}
JUDGED |= {"slope", "length", "size"}


def judged(fit: bqr.Fit) -> np.ndarray:
    """Return the draws as (parameter, chain, draw)."""
    draws = fit.idata["posterior"]
    found = [np.atleast_3d(draws[name].values) for name in sorted(JUDGED) if name in draws]
    return np.moveaxis(np.concatenate(found, axis=2), 2, 0)


def timed(build: Callable[[], pm.Model], sampler: str) -> tuple[float, np.ndarray]:
    bqr.sample(build(), sampler=sampler, draws=10, tune=10, **RUN)
    model, began = build(), time.process_time()
    fit = bqr.sample(model, sampler=sampler, draws=DRAWS, **RUN)
    return time.process_time() - began, judged(fit)


def compare(name: str, build: Callable[[], pm.Model]) -> None:
    runs = {sampler: timed(build, sampler) for sampler in ("compound", "nuts")}
    rates = {key: array_stats.ess(x, method="bulk").min() / t for key, (t, x) in runs.items()}
    (seconds, ours), (their_seconds, theirs) = runs.values()
    gap = np.abs(ours.mean(axis=(1, 2)) - theirs.mean(axis=(1, 2)))
    gap /= np.hypot(array_stats.mcse(ours), array_stats.mcse(theirs))
    figures = [
        f"{seconds:.1f} | {their_seconds:.1f} | {rates['compound']:,.0f} | {rates['nuts']:,.0f}",
        f"{rates['compound'] / rates['nuts']:.1f}",
        f"{gap.max():.1f}",
    ]
    print(f"| {name} | {' | '.join(figures)} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| model | seconds | nutpie's | ESS/s | nutpie's | ratio | gap |")
    print("|---" * 7 + "|")
    with threadpool_limits(1):
        for name, build in MODELS.items():
            if all(word in name for word in sys.argv[1:]):
                compare(name, build)
