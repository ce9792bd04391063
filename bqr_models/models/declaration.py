"""Declaring a regression to PyMC, and finding it again in the model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bqr_models.distributions.scale_prior import ScalePrior
from bqr_models.distributions.transforms import Standardised
from bqr_models.errors import InputError
from bqr_models.kernels.compiling import Floats
from bqr_models.models.regression import Regression
from bqr_models.priors.base import Slopes


@dataclass(frozen=True)
class _Declared:
    regression: Regression
    variables: frozenset[str]


def declare_model(regression: Regression) -> pm.Model:
    """Build the model, which remembers the regression that it declares."""
    coords: dict[str, Any] = (
        regression.prior.coords(regression.design) if regression.design.terms else {}
    )
    if regression.batch:
        coords["tau"] = regression.likelihood.levels
    with pm.Model(coords=coords, model=None) as model:
        model.add_coord("obs", length=len(regression.observed))
        regression.likelihood.declare(regression)
    model._bqr_declared = _Declared(regression, frozenset(_density_terms(model)))
    return model


def regression_of(model: pm.Model) -> Regression:
    """Return the regression that a factory's model declares."""
    if not isinstance(model, pm.Model):
        raise InputError(f"Expected a model from bqr.models, not {type(model).__name__}.")
    if not hasattr(model, "_bqr_declared"):
        raise InputError(
            "This model did not come straight from a factory in bqr.models (a copy, pm.do and "
            "pm.observe each make a new one), so its conditionals are unknown. Use pm.sample()."
        )
    return model._bqr_declared.regression


def additions(model: pm.Model) -> list[str]:
    """Name the variables and potentials that the user has added to a factory's model."""
    return [name for name in _density_terms(model) if name not in model._bqr_declared.variables]


def _density_terms(model: pm.Model) -> list[str]:
    return [variable.name for variable in [*model.basic_RVs, *model.potentials]]


def declare_sigma(regression: Regression, typical: float) -> Any:
    """Declare ``sigma``, whose `typical` size is given relative to the response's sd."""
    shape, rate = regression.sigma_prior
    start = typical * regression.spread * regression.scale
    return ScalePrior("sigma", shape, rate * regression.scale, start, dims=regression.batch or None)


def _declare_beta(regression: Regression, sigma: Any) -> Any:
    working_sigma = pt.shape_padright(sigma / regression.scale)
    slopes = Slopes(regression.design, regression.slope_unit, working_sigma, regression.batch)
    return regression.prior.declare(slopes) if regression.design.terms else pt.zeros(0)


def _product(slopes: Any, values: Floats) -> Any:
    return pt.dot(slopes, values) if len(values) else 0.0


def declare_slopes(regression: Regression, sigma: Any) -> tuple[Any, Any]:
    """Declare ``beta``. Return x'β at the predictors' centre, and each row's departure from it."""
    design, beta = regression.design, _declare_beta(regression, sigma)
    return _product(beta, design.centre), _product(beta * design.scale, design.predictors)


def declare_coefficients(regression: Regression, sigma: Any) -> Callable[[Floats], Any]:
    """Declare ``beta`` and ``intercept``. Return the map from `predictors` to intercept + x'β."""
    design, beta, height = regression.design, _declare_beta(regression, sigma), 0.0
    if design.has_intercept:
        mean, sd = np.multiply(regression.intercept_prior, regression.scale)
        # The prior is on the fitted value at the predictors' centre, wherever their zero lies.
        at_centre = _product(beta, design.centre)
        intercept = pm.Normal(
            "intercept",
            regression.centre + mean - at_centre,
            sd,
            dims=regression.batch or None,
            default_transform=Standardised(regression.spread * regression.scale),
        )
        height = pt.shape_padright(intercept + at_centre)
    return lambda predictors: height + _product(beta * design.scale, predictors)


def declare_location(regression: Regression, sigma: Any) -> Any:
    """Declare ``beta`` and ``intercept``, and return intercept + x'β for each fitted row."""
    return declare_coefficients(regression, sigma)(regression.design.predictors)
