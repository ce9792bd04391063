"""Comparing draws with exact values, within Monte Carlo error."""

import arviz as az
import numpy as np
from agreement import ERRORS


def assert_moments(draws, mean, sd=None, rounding=0.0):
    """Check a variable's draws against its exact mean and sd, known to within `rounding`."""
    for exact, moment, method in [(mean, "mean", "mean"), (sd, "std", "sd")]:
        if exact is not None:
            estimate = getattr(draws, moment)(("chain", "draw")).values
            error = az.mcse(draws.astype(float), method=method).values
            assert (error < 0.05 * draws.std(("chain", "draw")).values).all(), "too noisy to tell"
            assert (np.abs(estimate - exact) < ERRORS * error + rounding).all(), (
                estimate,
                exact,
                error,
            )


def check_loss(residuals, level):
    return residuals * (level - (residuals < 0))
