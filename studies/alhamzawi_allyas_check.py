"""Whether the gaps to Alhamzawi and Allyas (2017) come from our samplers or our solver.

The references here share no code with the package.
"""

import numpy as np
from alhamzawi_allyas import NO_INTERCEPT, SLOPES, median_error, predictions, simulate
from replication import run_study
from scipy.optimize import linprog
from scipy.special import ndtr, ndtri

LEVEL, BURN_IN, SWEEPS = 0.5, 500, 2500
CELLS = [{"slopes": "dense", "errors": "normal"}, {"slopes": "very sparse", "errors": "chi2"}]


def plain_gibbs(rng: np.random.Generator, x: np.ndarray, y: np.ndarray, lasso: bool) -> np.ndarray:
    """Return the posterior mean slopes at the median, under BLQR's prior or BQR's."""
    (rows, size), kept = x.shape, []
    mixing, variance, sigma, penalty_squared = np.ones(rows), np.ones(size), 1.0, 1.0
    for _ in range(BURN_IN + SWEEPS):
        weighted = x.T / (2 * sigma * mixing)
        precision = weighted @ x + np.diag(1 / variance)
        noise = np.linalg.cholesky(precision) @ rng.standard_normal(size)
        beta = np.linalg.solve(precision, weighted @ y + noise)
        distance = np.abs(y - x @ beta)
        if lasso:
            sigma = (0.1 + distance.sum() / 2) / rng.gamma(0.1 + rows)
            variance = 1 / rng.wald(np.sqrt(penalty_squared) / np.abs(beta), penalty_squared)
            penalty_squared = rng.gamma(0.1 + size) / (0.1 + variance.sum() / 2)
        else:
            # |β|/√(σλ) is a standard normal, cut to the bounds on λ.
            scaled = np.abs(beta) / np.sqrt(sigma)
            tail = rng.uniform(ndtr(-scaled / 1e-3), ndtr(-scaled / 1e4))
            local = (scaled / ndtri(tail)) ** 2
            sigma = (distance.sum() + (beta**2 / local).sum()) / 2 / rng.gamma(rows + size / 2)
            variance = sigma * local
        mixing = 1 / rng.wald(1 / distance, 1 / (2 * sigma))
        kept.append(beta)
    return np.mean(kept[BURN_IN:], axis=0)


def least_absolute_deviations(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    rows, size = x.shape
    return linprog(
        np.r_[np.zeros(size), np.ones(2 * rows)],
        A_eq=np.hstack([x, np.eye(rows), -np.eye(rows)]),
        b_eq=y,
        bounds=[(None, None)] * size + [(0, None)] * 2 * rows,
    ).x[:size]


def alhamzawi_allyas_check(rng: np.random.Generator, slopes: str, errors: str) -> dict[str, float]:
    training, test = simulate(rng, slopes, errors, "training")
    x, y = training[test.columns].to_numpy(), training["y"].to_numpy()
    reference = {
        "BQR": plain_gibbs(rng, x, y, lasso=False),
        "BLQR": plain_gibbs(rng, x, y, lasso=True),
        "QR": least_absolute_deviations(x, y),
    }
    ours = dict(predictions(rng, NO_INTERCEPT, training, test, [LEVEL]))
    truth, measured = test.to_numpy() @ SLOPES[slopes], {}
    for name, found in reference.items():
        measured[f"{name} ours"] = np.abs(ours[f"{name} {LEVEL}"] - truth).mean()
        measured[f"{name} reference"] = np.abs(test.to_numpy() @ found - truth).mean()
        measured[f"{name} difference"] = measured[f"{name} ours"] - measured[f"{name} reference"]
    return measured


if __name__ == "__main__":
    groups = run_study(alhamzawi_allyas_check, CELLS, default=100).groupby(["slopes", "errors"])
    table = groups.agg(["median", median_error, "mean", "sem"]).stack(0)
    print(table.round(3).to_string())
