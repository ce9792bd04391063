"""Our median regression beside a plain Gibbs sampler, in cells where Huang and Chen's differs."""

import numpy as np
from huang_chen import PRIORS, RUN, model_error, show, simulate
from replication import run_study

import bqr_models as bqr

_TUNE, _DRAWS = 200, 1500


def plain_gibbs(rng: np.random.Generator, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Draw the slopes from the paper's conditionals, for one component at the median.

    It shares no code with the package, and its intercept has the paper's flat prior.
    """
    design, (rows, size) = np.column_stack([np.ones(len(y)), x]), x.shape
    coefficients, precision, squared_penalty = rng.standard_normal(size + 1), 1.0, 1.0
    draws = np.empty((_TUNE + _DRAWS, size))
    for draw in draws:
        residuals = y - design @ coefficients
        mixing = 1 / rng.wald(4 / np.abs(residuals), 2 * precision)
        rate = (residuals**2 / (16 * mixing) + mixing).sum()
        precision = rng.gamma(1.5 * rows + 0.1) / (rate + 0.1)
        variances = 1 / rng.wald(squared_penalty**0.5 / np.abs(coefficients[1:]), squared_penalty)
        squared_penalty = rng.gamma(size + 0.1) / (variances.sum() / 2 + 0.1)
        weighted = design.T * precision / (8 * mixing)
        information = weighted @ design + np.diag(np.append(0, 1 / variances))
        noise = np.linalg.cholesky(information) @ rng.standard_normal(size + 1)
        coefficients = np.linalg.solve(information, weighted @ y + noise)
        draw[:] = coefficients[1:]
    return draws[_TUNE:]


def huang_chen_check(rng: np.random.Generator, design: str, errors: str) -> dict[str, float]:
    """Score both samplers on the same rows, selecting by equal-tailed 95% intervals."""
    data, slopes = simulate(rng, design, errors)
    fit = bqr.fit("y ~ .", data, random_seed=rng, **PRIORS, **RUN)
    samplers = {
        "ours": fit.idata["posterior"]["beta"].to_numpy()[0],
        "plain": plain_gibbs(rng, data.drop(columns="y").to_numpy(), data["y"].to_numpy()),
    }
    measured = {}
    for name, draws in samplers.items():
        selected = np.quantile(draws, [0.025, 0.975], axis=0).prod(axis=0) > 0
        measured |= {
            f"{name} model_error": model_error(draws.mean(axis=0) - slopes),
            f"{name} true_positives": selected[slopes != 0].sum(),
            f"{name} false_positives": selected[slopes == 0].sum(),
        }
    return measured


if __name__ == "__main__":
    cells = [{"design": "sparse", "errors": name} for name in ("normal", "Laplace mixture", "beta")]
    results = run_study(huang_chen_check, cells, default=100)
    show("Sparse design", results, ["errors"], list(results.columns[2:]))
