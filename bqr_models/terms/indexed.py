"""The contract of a term that is held as a code for each row."""

import re
from abc import abstractmethod
from dataclasses import dataclass, replace

from bqr_models.inputs.formulas.encoding import Encoder
from bqr_models.inputs.formulas.indexed import IndexCoding
from bqr_models.kernels.compiling import Floats
from bqr_models.kernels.plumbing.rows import Index
from bqr_models.kernels.structured.structure import Grouping, Structure
from bqr_models.terms.base import BaseTerm
from bqr_models.terms.fitted import Draws


@dataclass(frozen=True, eq=False)
class IndexTerm(BaseTerm):
    """Row i's part of μ is Σₐ valuesₐᵢ · effect a of its level.

    All is in the user's units, and `declare` returns the effects as (..., level, effect).
    """

    key: str  # which its variables' names end with
    fitted: Index
    coding: IndexCoding[Encoder]

    @abstractmethod
    def grouping(self, response_scale: float) -> Grouping:
        """Describe its codes and its prior to the kernels."""

    def structure(self, response_scale: float) -> Structure:
        return Structure(groupings=(self.grouping(response_scale),))

    @abstractmethod
    def effects(self, draws: Draws) -> Floats:
        """Return the draws of the effects, as (..., level, effect)."""

    @abstractmethod
    def prior_covariance(self, draws: Draws) -> Floats:
        """Return each level's prior covariance over the draws, as (level, effect, effect)."""


def with_distinct_names[T: IndexTerm](terms: list[T]) -> tuple[T, ...]:
    """Number a term's key if a name would clash, as ``sd_group`` does for (1|sd) + (1|group)."""
    taken, found = set[str](), []
    for given in terms:
        term, number = given, 1
        while not taken.isdisjoint(names := {*term.variables(), *term.coords()}):
            number += 1
            term = replace(given, key=f"{given.key}_{number}")
        taken |= names
        found.append(term)
    return tuple(found)


def variable_keys(names: list[str]) -> list[str]:
    """Return distinct spellings of some terms that a netCDF file can hold as names."""
    keys: list[str] = []
    for name in names:
        key = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:60] or "group"
        keys.append(f"{key}_{len(keys) + 1}" if key in keys else key)
    return keys
