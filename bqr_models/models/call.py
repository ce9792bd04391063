"""One description of a factory's call, from which its model is declared, saved or fitted again."""

from __future__ import annotations

import functools
import inspect
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bqr_models.errors import DataWarning, InputError
from bqr_models.inputs.formulas.source import Formula, as_formula
from bqr_models.lazy import Model, pm
from bqr_models.models.pilot import with_log_constants
from bqr_models.models.recipe import Recipe, SpecifiedRecipe, recipe_of
from bqr_models.models.regression import Regression
from bqr_models.models.specification import Specification
from bqr_models.terms.added import Added, describe_added
from bqr_models.terms.base import REGISTRY

_CLASH = "already exists|Duplicate and incompatible|same name as"  # in PyMC's messages


@dataclass(eq=False)
class Call:
    """A factory, what each of its options came to, and the regression that they describe.

    Building PyMC's graph can take longer than sampling, so `bqr_models.fit` does that only when
    `model` is first asked for. A call stands for its model everywhere else.
    """

    factory: Callable[..., pm.Model]
    options: dict[str, Any]
    regression: Regression
    selection_rule: str | None = None  # a paper's, in place of the default
    derived: tuple[Added, ...] = ()  # the deterministic variables that a saved model had gained

    @classmethod
    def of(cls, factory: Callable[..., pm.Model], /, formula: Any, data: Any, **given: Any) -> Self:
        """Do a factory's work, short of declaring the model."""
        recipe = recipe_of(factory)
        recipe.require_known(given)
        regression, options = recipe.follow(with_special_terms(formula), data, given)
        return cls(factory, options, regression)

    @classmethod
    def again(cls, factory: Any, formula: Any, data: Any, options: dict[str, Any]) -> Self:
        """Repeat a call, but not its warnings about the data."""
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return cls.of(factory, formula, data, **options)

    def table(self) -> pd.DataFrame:
        """Return the rows and columns that the call needs."""
        design = self.regression.design
        # A column that the formula only subtracts must exist, but its values are never read.
        needed: dict[str, Any] = dict.fromkeys(design.encoder.formula.subtracted, False)
        if isinstance(weights := self.options.get("weights"), str):
            needed[weights] = design.weights
        table = design.frame.copy(deep=False)
        for name in [name for name in needed if name not in table]:
            table[name] = needed[name]
        return table

    def on_rows(self, rows: np.ndarray) -> Self:
        """Make the call afresh on some of its rows, so that it learns nothing from the others."""
        options = dict(self.options)
        if isinstance(options.get("weights"), np.ndarray):
            options["weights"] = options["weights"][rows]
        formula = self.regression.design.formula
        return self.again(self.factory, formula, self.table().iloc[rows], options)

    @functools.cached_property
    def model(self) -> pm.Model:
        """The declared model, which remembers this call."""
        self.regression.design.source.require_whole("A pm.Model")
        regression = with_log_constants(self.regression)
        with pm.Model(coords=regression.coords(), model=None) as model:
            model.add_coord("obs", length=len(regression.data.observed))
            try:
                regression.likelihood.declare(regression.predictor, regression.data)
            except ValueError as error:  # only now are all of a prior's own variables known
                if regression.predictor.computed and re.search(_CLASH, str(error)):
                    raise InputError(
                        "The custom function declares a name that the model has its own use for: "
                        f"{str(error).rstrip('.')}. Choose another."
                    ) from error
                raise
        model._bqr_call, model._bqr_named = self, frozenset(model.named_vars)
        model._bqr_declared = frozenset(_in_density(model)) - set(getattr(model, "_bqr_custom", ()))
        return model

    @property
    def declared(self) -> pm.Model | None:
        """The model if it has been built, and so may have been added to."""
        return vars(self).get("model")

    @property
    def additions(self) -> list[str]:
        """What the kernels do not know: all that a custom function declares, and `extensions`."""
        own = self.model._bqr_custom if self.regression.predictor.computed else []
        return [*own, *self.extensions]

    @property
    def extensions(self) -> list[str]:
        """The variables and potentials that the user has added in the model's context."""
        if (model := self.declared) is None:
            return []
        return [name for name in _in_density(model) if name not in model._bqr_named]

    def added(self, extensions: list[str]) -> tuple[Added, ...]:
        """Describe the user's variables: any custom function's, these, and deterministic ones."""
        return self.regression.predictor.user_variables.added + self.added_in_context(extensions)

    def added_in_context(self, extensions: list[str]) -> tuple[Added, ...]:
        """Describe those of them that no custom function declares."""
        if (model := self.declared) is None:
            return self.derived
        known = {*model._bqr_named, *(each.name for each in self.derived)}
        derived = [x.name for x in model.deterministics if x.name not in known]
        return self.derived + describe_added(model, [*extensions, *derived])


def with_special_terms(formula: Any) -> Formula:
    """Let a formula call each kind of term, unless the caller has a function of that name."""
    source = as_formula(formula)
    called = re.findall(r"(\w+)\s*\(", source.text)
    own = {name for name in called if _is_function(source.variables.get(name))}
    return replace(source, special={x: kind for x, kind in REGISTRY.items() if x not in own})


def _is_function(value: Any) -> bool:
    return inspect.isroutine(value) or isinstance(value, functools.partial | np.ufunc)


def _in_density(model: pm.Model) -> list[str]:
    return [variable.name for variable in [*model.basic_RVs, *model.potentials]]


def call_of(model: pm.Model | Call) -> Call:
    """Return the call that made a model."""
    if isinstance(model, Call):
        return model
    if not isinstance(model, pm.Model):
        raise InputError(f"Expected a model from bqr.models, not {type(model).__name__}.")
    if not hasattr(model, "_bqr_call"):
        raise InputError(
            "This model did not come straight from a factory in bqr.models (a copy, pm.do and "
            "pm.observe each make a new one), so its conditionals are unknown. Use pm.sample()."
        )
    return model._bqr_call


def factory[**P](describe: Callable[P, Regression]) -> Callable[P, pm.Model]:
    """Turn a function that describes a regression into one that returns its ``pm.Model``."""
    return _declaring(describe, Recipe(describe))


def factory_of[**P](
    kind: type[Specification],
) -> Callable[[Callable[P, None]], Callable[P, pm.Model]]:
    """Make a factory of a signature and a docstring, whose options are the fields of `kind`."""
    return lambda signature: _declaring(signature, SpecifiedRecipe(signature, kind))


def _declaring[**P](function: Callable[P, Any], recipe: Recipe) -> Callable[P, pm.Model]:
    @functools.wraps(function)
    def declare(*arguments: P.args, **given: P.kwargs) -> pm.Model:
        return Call.of(declare, *arguments, **given).model

    declare.__annotations__ = function.__annotations__ | {"return": Model}
    vars(declare)["__signature__"] = inspect.signature(function).replace(return_annotation=Model)
    vars(declare)["recipe"] = recipe
    return declare
