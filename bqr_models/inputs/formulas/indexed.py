"""The contract of an encoding that gives each row a code, and not a column for each level."""

import enum
from abc import ABC, abstractmethod
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from bqr_models.kernels.compiling import Floats
from bqr_models.kernels.plumbing.rows import Index


class Codes(enum.Enum):
    """When a large factor is held as codes, in place of a column for each level."""

    NEVER = enum.auto()
    #: The model would differ, so only if the factor is too large for columns.
    IF_NEEDED = enum.auto()
    #: The model is the same either way.
    IF_QUICKER = enum.auto()


class IndexCoding[Encoder](ABC):
    """Which rows share the effects of one index term, and what multiplies those in each row."""

    #: Whether its levels are a sample from a population, whose effects have a mean of zero and a
    #: spread that is learned. New rows may then have new levels. Otherwise each effect is a
    #: coefficient like any other.
    is_random: ClassVar[bool]

    @property
    @abstractmethod
    def name(self) -> str:
        """What the formula calls it."""

    @property
    def coefficients(self) -> list[str]:
        """The names of its effects, if they are among the formula's coefficients."""
        return []

    def coefficient_labels(self) -> list[str]:
        """Return what tables and plots call its `coefficients`."""
        return self.coefficients

    @property
    def has_base_level(self) -> bool:
        """Whether its first level has no effect, so that the intercept is that level's."""
        return False

    @property
    def encoders(self) -> tuple[Encoder, ...]:
        """What encodes its `multipliers`, if they depend on the data."""
        return ()

    def multipliers(self, table: pd.DataFrame) -> Floats:
        """Return what multiplies its effects in some rows, as (effect, row)."""
        return np.ones((1, len(table)))

    def uncentred(self, index: Index) -> Floats:
        """Return some rows' `multipliers` as the formula gives them, before any centring."""
        return index.values

    @abstractmethod
    def encode(self, table: pd.DataFrame) -> Index:
        """Return some rows' codes and `multipliers`."""

    def fitted_to(self, frame: pd.DataFrame, weights: Floats) -> tuple[Self, Index]:
        """Learn whatever depends on the fitted rows' weights, and `encode` those rows."""
        return self, self.encode(frame)
