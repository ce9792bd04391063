"""The least-squares fit, against which the quantiles' coefficients are read."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from bqr_models.inference.draws.posterior import Posterior

_SINGULAR = 1e-12  # a ratio of eigenvalues


def least_squares(posterior: Posterior, prob: float) -> pd.DataFrame | None:
    """Tabulate each coefficient with its heteroscedasticity-consistent (HC1) interval.

    There is no table if the response is partly hidden, if only a sample of the rows is at hand, if
    the model has more than ordinary columns, or if those do not determine the coefficients.
    """
    design, response = posterior.design, posterior.likelihood.response
    size, weights = len(design.names), design.weights
    if not (response.conjugate and design.is_plain) or design.encoder.special:
        return None
    if size >= design.observations or size > len(weights):
        return None
    weighted = design.columns * weights
    gram = weighted @ design.columns.T
    if not (lengths := np.sqrt(np.diag(gram))).all():
        return None
    sizes, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    if sizes[0] <= _SINGULAR * sizes[-1]:
        return None
    inverse = (vectors / sizes) @ vectors.T / np.outer(lengths, lengths)
    y = design.less_offset(response.latent(posterior.regression.data.observed))
    standardised = inverse @ (weighted @ y)
    to_user = np.diag(1 / design.scales)
    to_user[0] -= design.centres / design.scales  # without an intercept, the centres are zero
    mean, reach = to_user @ standardised, np.full(size, np.nan)
    if not design.clustering:  # dependent rows would make this interval too narrow
        weighted *= (y - standardised @ design.columns) / np.sqrt(design.copies)
        freedom = design.observations - size
        variance = np.sum((to_user @ inverse @ weighted) ** 2, axis=1) * (1 + size / freedom)
        reach = stdtrit(freedom, (1 + prob) / 2) * np.sqrt(variance)
    table = {"mean": mean, "lower": mean - reach, "upper": mean + reach}
    return pd.DataFrame(table, list(design.names))
