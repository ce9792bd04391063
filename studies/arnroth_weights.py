"""How well the composite models' weights mix on Boston, with default priors and settings."""

import time

import arviz as az
import numpy as np
from arnroth_slopes import MODELS
from huang_chen_boston import length
from replication import QUIET, run_study

import bqr_models as bqr


def arnroth_weights(
    rng: np.random.Generator, model: str, draws: int, tune: int
) -> dict[str, float]:
    """Return the worst R-hat and bulk ESS of the slopes, the mixture's parts and its quantiles."""
    data, began = bqr.load_dataset("boston"), time.process_time()
    fit = bqr.fit(
        "np.log(medv) ~ .", data, model=model, draws=draws, tune=tune, random_seed=rng, **QUIET
    )
    measured = {"cpu seconds": time.process_time() - began, "warnings": len(fit.warnings)}
    quantiles = fit.predict_draws(data.mean().to_frame().T, [0.1, 0.5, 0.9])
    posterior = fit.idata["posterior"].to_dataset().assign(deciles=quantiles)
    ess, r_hat = az.ess(posterior, method="bulk"), az.rhat(posterior)
    for name in posterior:
        measured |= {
            f"{name} ess": float(ess[name].min()),
            f"{name} r_hat": float(r_hat[name].max()),
        }
    by_chain = posterior["weight"].mean("draw")
    measured["widest gap in a mean weight"] = float(
        (by_chain.max("chain") - by_chain.min("chain")).max()
    )
    return measured


if __name__ == "__main__":
    cells = [{"model": model, **length(1000, 1000)} for model in MODELS]
    results = run_study(arnroth_weights, cells, default=3).drop(columns=["draws", "tune"])
    print(results.set_index("model").T.round(3).to_string())
