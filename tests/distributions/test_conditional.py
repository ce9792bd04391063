"""The distributions of a fit's errors, on plain arrays."""

import numpy as np
from scipy import stats

from bqr_models.distributions.ald import ConditionalLaplace
from bqr_models.distributions.conditional import Conditional


def test_the_laplace_distribution_function_is_scipys_by_either_route():
    sigma, level, errors = np.array([[0.3], [2.5]]), 0.2, np.linspace(-30, 30, 61)
    kappa, scale = np.sqrt(level / (1 - level)), sigma / np.sqrt(level * (1 - level))
    expected = stats.laplace_asymmetric.cdf(errors, kappa, scale=scale)
    laplace = ConditionalLaplace(sigma, level)
    np.testing.assert_allclose(laplace.cdf(errors), expected, rtol=1e-12)
    np.testing.assert_allclose(Conditional.cdf(laplace, errors), expected, rtol=1e-12)
