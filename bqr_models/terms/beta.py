"""The variable ``beta``, which lists every slope in the formula's order."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from bqr_models.inputs.design import Design
from bqr_models.kernels.compiling import Floats
from bqr_models.lazy import pm, pt
from bqr_models.terms.base import Declared
from bqr_models.terms.factor import LargeFactor
from bqr_models.terms.linear import Linear


@dataclass(frozen=True, eq=False)
class Beta(Declared):
    """The slopes that have columns, with each large factor's in their place among them.

    If they have several priors, each prior declares a variable of its own, and ``beta`` is a
    function of those.
    """

    linear: Linear
    factors: Sequence[LargeFactor]

    @functools.cached_property
    def labels(self) -> tuple[str, ...]:
        """The slopes' names."""
        return tuple(self._merged(self.linear.labels, [each.labels for each in self.factors]))

    def column_sds(self, design: Design) -> Floats:
        """Return the sd of each slope's column, or of the dummy that it would have."""
        own = design.scale * design.predictors.std(axis=1)
        return np.array(self._merged(own, [each.dummy_sd for each in self.factors]))

    @property
    def with_columns(self) -> np.ndarray:
        """The positions of the slopes that have columns."""
        places = self.linear.places
        return np.arange(len(self.labels)) if places is None else places

    @property
    def coded(self) -> np.ndarray:
        """The positions of the large factors' slopes."""
        return np.delete(np.arange(len(self.labels)), self.with_columns)

    def level_contrasts(self, column: str) -> tuple[list[str], sparse.csc_array] | None:
        """Return the `LargeFactor.contrasts` of a column of the data, if it is a large factor."""
        for factor in self.factors:
            if factor.coding.coding.expression.bare_column == column:
                return factor.contrasts(len(self.labels))
        return None

    def _merged(self, own: Iterable[Any], of_factors: Iterable[Iterable[Any]]) -> list[Any]:
        found = list(own)
        for factor, items in zip(self.factors, of_factors, strict=True):
            found[factor.places.start : factor.places.start] = items
        return found

    def variables(self) -> dict[str, tuple[str, ...]]:
        return {"beta": ("term",)} if self.labels else {}

    def coords(self) -> dict[str, tuple[Any, ...]]:
        return {"term": self.labels} if self.labels else {}

    def declare(self, batch: tuple[str, ...]) -> None:
        """Join the parts that the terms have declared, unless one prior declared the whole."""
        parts = {name: self.with_columns[at] for name, (_, at) in self.linear.parts.items()}
        parts |= {factor.name: np.r_[factor.places] for factor in self.factors}
        if parts:
            joined = pt.concatenate([pm.modelcontext(None)[name] for name in parts], axis=-1)
            order = np.argsort(np.hstack(list(parts.values())))
            pm.Deterministic("beta", joined[..., order], dims=(*batch, "term"))

    def completed(self, variables: dict[str, Floats]) -> dict[str, Floats]:
        """Return the whole of ``beta`` and its parts, from its columns' and its factors' slopes."""
        found = {name: variables["beta"][..., at] for name, (_, at) in self.linear.parts.items()}
        if not self.factors:
            return found
        shape = variables[self.factors[0].name].shape[:-1]
        beta = found["beta"] = np.empty((*shape, len(self.labels)))
        if self.linear.labels:
            beta[..., self.with_columns] = variables["beta"]
        for factor in self.factors:
            beta[..., factor.places] = variables[factor.name]
            found[factor.name] = beta[..., factor.places]  # a view, so it costs no memory
        return found
