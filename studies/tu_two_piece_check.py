"""Whether the gaps to Tu's (2015) Table 2.3 come from our sampler or our optimiser.

The references here share no code with the package.
"""

import numpy as np
import pandas as pd
from replication import run_study
from scipy.special import softmax
from tu_published import PARAMETERS
from tu_two_piece import ROWS, RUN, asymmetric_laplace, replications

import bqr_models as bqr

DISCARDED = 0.1


def distances(y: np.ndarray, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows' total distance above each mode, and below it."""
    residuals = y - modes[:, None]
    return residuals.clip(min=0).sum(axis=1), -residuals.clip(max=0).sum(axis=1)


def quadrature(y: np.ndarray) -> list[float]:
    """Return the posterior means under μ ~ N(0, 1), with σ integrated out by hand."""
    mu, gamma = np.linspace(-4, 4, 801), (np.arange(400)[:, None] + 0.5) / 400
    above, below = distances(y, mu)
    loss = gamma * above + (1 - gamma) * below
    mass = softmax((ROWS - 0.5) * np.log(gamma * (1 - gamma)) - ROWS * np.log(loss) - mu**2 / 2)
    return [np.sum(mass * value) for value in (mu, loss / (ROWS - 1), gamma)]


def enumerated_mle(y: np.ndarray) -> list[float]:
    """Try every row as the mode, where σ and γ have closed forms."""
    above, below = np.sqrt(distances(y, y))
    best = np.argmin(above + below)
    return [y[best], above[best] * below[best] / ROWS, below[best] / (above + below)[best]]


def tu_two_piece_check(rng: np.random.Generator, skew: float) -> dict[str, float]:
    y = asymmetric_laplace(rng, ROWS, skew)
    model = bqr.papers.tu_2015_two_piece("y ~ 1", {"y": y}, location_prior=(0, 1))
    posterior = bqr.sample(model, random_seed=rng, **RUN).idata["posterior"]
    means = [posterior[name].values.mean() for name in ("intercept", "sigma", "gamma")]
    mle = bqr.classical.two_piece("y ~ 1", {"y": y}, kind="ald")
    gaps = {
        "mean": np.subtract(means, quadrature(y)),
        "mle": np.subtract([mle.coef["Intercept"], mle.sigma, mle.gamma], enumerated_mle(y)),
    }
    return {f"{name} {each}": gaps[name][k] for name in gaps for k, each in enumerate(PARAMETERS)}


def after_discarding() -> pd.DataFrame:
    """Mimic the dissertation's filter by dropping the data sets that look the most skewed."""
    rows = replications().query("skew in (0.2, 0.8)")
    gamma = rows.query("prior == 'normal' and parameter == 'gamma'")
    rank = (gamma["mean"] - 0.5).abs().groupby(gamma["skew"]).rank(pct=True)
    kept = rows.loc[rank.index[rank <= 1 - DISCARDED]].query("prior != 'flat'")
    return kept.groupby(["skew", "parameter"])[["mean", "mle"]].agg(["mean", "std"])


if __name__ == "__main__":
    results = run_study(tu_two_piece_check, [{"skew": 0.2}, {"skew": 0.5}], default=100)
    print("Ours less the reference")
    print(results.groupby("skew").agg(["mean", "sem"]).stack(0).round(5).to_string())
    print(f"\nWithout the most skewed {DISCARDED:.0%} of the data sets")
    print(after_discarding().round(4).to_string())
