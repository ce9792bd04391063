"""The two ten-fold cross-validations of Arnroth (2024, section 3.2)."""

import numpy as np
from arnroth import PRIORS
from arnroth_slopes import DATASETS
from huang_chen import show
from huang_chen_boston import length, standardised
from replication import QUIET, run_study

import bqr_models as bqr


def arnroth_cross_validation(
    rng: np.random.Generator, dataset: str, draws: int, tune: int
) -> dict[str, float]:
    """Return each model's mean absolute error on the same folds."""
    formula, response = DATASETS[dataset]
    data, seed = standardised(dataset, response), int(rng.integers(2**32))
    run = {"chains": 1, "draws": draws, "tune": tune, "random_seed": seed, **QUIET}
    errors = {
        model: bqr.cross_validate(formula, data, model=model, **priors, **run).iloc[0]
        for model, priors in PRIORS.items()
    }
    measured = {model: losses["absolute_error"] for model, losses in errors.items()}
    return measured | {"difference": measured["composite_lp"] - measured["composite"]}


if __name__ == "__main__":
    cells = [{"dataset": dataset, **length(150, 300)} for dataset in DATASETS]
    results = run_study(arnroth_cross_validation, cells, default=3)
    show("Mean absolute error", results, ["dataset"], [*PRIORS, "difference"])
