"""The classical estimators that the Bayesian models are compared against."""

from bqr_models.optimize.classical_fit import ClassicalFit
from bqr_models.optimize.composite import composite
from bqr_models.optimize.single_level import adaptive_lasso, lasso, quantile_regression, scad
from bqr_models.optimize.two_piece import TwoPieceFit, two_piece

__all__ = [
    "ClassicalFit",
    "TwoPieceFit",
    "adaptive_lasso",
    "composite",
    "lasso",
    "quantile_regression",
    "scad",
    "two_piece",
]
