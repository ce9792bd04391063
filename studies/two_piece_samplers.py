"""Whether the two-piece model's samplers converge at default settings."""

import itertools

import numpy as np
import pymc as pm
from replication import QUIET, run_study

import bqr_models as bqr

CELLS = [
    {"base": base, "rows": rows, "gamma": gamma}
    for base, (rows, gamma) in itertools.product(
        ["laplace", "normal", "student_t"], [(20, 0.0), (200, 0.0), (200, 0.6)]
    )
]


def two_piece_samplers(rng: np.random.Generator, base: str, rows: int, gamma: float) -> dict:
    form = {"kind": "epsilon_skew", "base": base}
    errors = bqr.distributions.TwoPiece.dist(0, 1, gamma, size=rows, **form)
    x = rng.standard_normal(rows)
    data = {"x": x, "y": x + pm.draw(errors, random_seed=rng)}
    model, measured = bqr.models.two_piece("y ~ x", data, **form), {}
    for sampler in ("gibbs", "nuts"):
        fit = bqr.sample(model, sampler=sampler, random_seed=rng, **QUIET)
        problems = [each for each in fit.warnings if isinstance(each, bqr.ConvergenceWarning)]
        measured[f"{sampler}_healthy"] = not problems
        measured[f"{sampler}_ess"] = fit.summary()["ess_bulk"].min()
    return measured


if __name__ == "__main__":
    results = run_study(two_piece_samplers, CELLS, default=5)
    how = {name: "sum" if "healthy" in name else "min" for name in results.columns[3:]}
    print(results.groupby(["base", "rows", "gamma"]).agg(how).round().to_string())
