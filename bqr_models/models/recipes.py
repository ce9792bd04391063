"""What a factory was called with, kept so that its model can be saved or fitted to other rows."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token

from bqr_models.errors import DataWarning
from bqr_models.inputs.frames import as_frame, plain_columns, take_columns
from bqr_models.models.declaration import regression_of

# What each of these options came to, given the regression and what was passed. The default that a
# name or None stands for may change in a later release.
_RESOLVED: dict[str, Callable[[Any, Any], Any]] = {
    "prior": lambda regression, _: regression.prior,
    "response": lambda regression, _: regression.response,
    "quantile": lambda regression, _: regression.likelihood.levels,
    "quantiles": lambda regression, _: regression.likelihood.components,
    "base": lambda regression, _: regression.likelihood.family.base,
    "nu": lambda regression, _: regression.likelihood.family.nu,
    "weights": lambda regression, given: (
        given if given is None or isinstance(given, str) else regression.design.weights
    ),
    "historical_weight": lambda regression, given: (
        float(regression.history.weights[0]) if regression.history else given
    ),
    "historical": lambda regression, given: (
        None
        if given is None
        else plain_columns(take_columns(as_frame(given), regression.design.frame.columns).dropna())
    ),
}


@dataclass(frozen=True)
class Recipe:
    """A factory's arguments, with every default filled in and only the rows that it used."""

    factory: Callable[..., pm.Model]
    formula: str
    data: pd.DataFrame
    options: dict[str, Any]

    def build(self) -> pm.Model:
        """Call the factory again, without repeating its warnings about the data."""
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return self.factory(self.formula, self.data, **self.options)

    def on_rows(self, rows: np.ndarray) -> Self:
        """Keep some of the rows, with their weights."""
        options = dict(self.options)
        if isinstance(options.get("weights"), np.ndarray):
            options["weights"] = options["weights"][rows]
        return dataclasses.replace(self, data=self.data.iloc[rows], options=options)


def recorded[**P](factory: Callable[P, pm.Model]) -> Callable[P, pm.Model]:
    """Make a factory's models remember their options, for `recipe_of`."""
    parameters = inspect.signature(factory).parameters.values()
    defaults = {each.name: each.default for each in parameters if each.kind is each.KEYWORD_ONLY}

    @functools.wraps(factory)
    def recording(*arguments: P.args, **given: P.kwargs) -> pm.Model:
        model = factory(*arguments, **given)
        regression, options = regression_of(model), {}
        for name, default in defaults.items():
            value = given.get(name, default)
            if name in _RESOLVED:
                value = _RESOLVED[name](regression, value)
            elif isinstance(value, list | np.ndarray):  # the caller may change it later
                value = np.asarray(value).tolist()
            options[name] = value
        model._bqr_call = recording, options
        return model

    return recording


def recipe_of(model: pm.Model) -> Recipe:
    """Return the call that builds a factory's model again, without any additions."""
    design, (factory, options) = regression_of(model).design, model._bqr_call
    data = design.frame.copy(deep=False)
    if isinstance(weights := options.get("weights"), str) and weights not in data:
        data[weights] = design.weights
    # A column that the formula only subtracts must exist, but its values are never read.
    for token in tokenize(design.formula):
        if token.kind is Token.Kind.NAME and token.token != "." and token.token not in data:
            data[token.token] = False
    return Recipe(factory, design.formula, data, options)
