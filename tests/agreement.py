"""Comparing two sets of draws within Monte Carlo error."""

import arviz as az
import numpy as np

ERRORS = 4.5  # a chance of 7 in a million for each number compared


def assert_same_posterior(first, second, names=("intercept", "beta", "sigma")):
    """Compare the means and sds of two ArviZ trees or posterior data sets."""
    pair = [getattr(each, "posterior", each) for each in (first, second)]
    for name in names:
        one, other = (each[name] for each in pair)
        for moment, method in [("mean", "mean"), ("std", "sd")]:
            a, b = (getattr(draws, moment)(("chain", "draw")).values for draws in (one, other))
            error = np.hypot(*(az.mcse(draws, method=method).values for draws in (one, other)))
            assert (error < 0.1 * one.std(("chain", "draw")).values).all(), "too noisy to tell"
            assert (np.abs(a - b) < ERRORS * error).all(), (name, moment, a, b, error)
