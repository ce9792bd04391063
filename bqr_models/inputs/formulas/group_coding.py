"""How rows are coded by their groups, with the columns of the effects that vary over those."""

import contextlib
import zlib
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd

from bqr_models.errors import InputError
from bqr_models.inputs.formulas.factors import known_codes, warn_if_rounded, warn_of_similar_labels
from bqr_models.inputs.formulas.indexed import IndexCoding
from bqr_models.inputs.frames import plain_columns, take_columns
from bqr_models.inputs.limits import check_group_effects
from bqr_models.kernels.compiling import Floats
from bqr_models.kernels.plumbing.rows import Index


class _Encoder(Protocol):
    @property
    def names(self) -> tuple[str, ...]: ...

    def encode(self, data: pd.DataFrame, fitted: bool = False) -> tuple[pd.Index, Floats]: ...


@dataclass(frozen=True, eq=False)
class GroupCoding[Effects: _Encoder](IndexCoding[Effects]):
    """The effects that vary over one grouping, from all the terms that name it.

    The column of a slope that is correlated with an intercept is centred, so that no digits are
    lost if its zero lies far away.
    """

    is_random = True

    columns: tuple[str, ...]
    levels: tuple[list[Any], ...]  # of each of those columns
    groups: pd.MultiIndex  # the combinations of their codes that occur
    effects: tuple[Effects, ...]  # what encodes each term's columns
    correlated: tuple[bool, ...]  # whether each one's effects are
    centres: Floats  # of the effects' columns

    @classmethod
    def learn(
        cls, columns: tuple[str, ...], effects: list[tuple[Effects, bool]], frame: pd.DataFrame
    ) -> Self:
        """Find the groups."""
        codes, found = zip(*(pd.factorize(frame[name], sort=True) for name in columns), strict=True)
        levels = tuple(each.tolist() for each in found)
        groups = pd.MultiIndex.from_arrays(codes).unique().sort_values()
        encoders, correlated = zip(*effects, strict=True)
        centres = np.zeros(sum(len(each.names) for each in encoders))
        coding = cls(columns, levels, groups, encoders, correlated, centres)
        if len(groups) < 2:
            raise InputError(
                f"{coding.name!r} has one group, whose effect cannot be told from the formula's "
                "own coefficients. Drop that group term."
            )
        if repeated := [name for name in coding.names if coding.names.count(name) > 1]:
            raise InputError(
                f"The effect {repeated[0]!r} varies over {coding.name!r} in two terms. Leave an "
                "intercept out of a term with 0 +, as in (0 + x | g)."
            )
        check_group_effects(coding.name, len(coding.names))
        for name, own in zip(columns, levels, strict=True):
            warn_of_similar_labels(name, own)
        return coding

    @property
    def name(self) -> str:
        return ":".join(self.columns)

    @property
    def encoders(self) -> tuple[Effects, ...]:
        return self.effects

    @property
    def names(self) -> list[str]:
        """The effects' names."""
        return [name for each in self.effects for name in each.names]

    @property
    def labels(self) -> list[Any]:
        """The groups' own values, or for several columns those joined by colons."""
        by_column = [
            [own[code] for code in self.groups.get_level_values(at).tolist()]
            for at, own in enumerate(self.levels)
        ]
        joined = (":".join(map(str, each)) for each in zip(*by_column, strict=True))
        return by_column[0] if len(by_column) == 1 else list(joined)

    def codes(self, table: pd.DataFrame) -> np.ndarray:
        """Code some rows. A new or missing group gets a negative code, which its label decides."""
        frame = take_columns(table, self.columns)[list(self.columns)]
        complete = frame.notna().all(axis=1).to_numpy()
        codes, labels = np.full(len(frame), -1), plain_columns(frame[complete], self.columns)
        own = [
            _group_codes(labels[x], known)
            for x, known in zip(self.columns, self.levels, strict=True)
        ]
        found = self.groups.get_indexer(pd.MultiIndex.from_arrays(own))
        new = labels[found < 0].astype(str).itertuples(index=False, name=None)
        found[found < 0] = [-1 - zlib.crc32(repr(label).encode()) for label in new]
        codes[complete] = found
        return codes

    def multipliers(self, table: pd.DataFrame) -> Floats:
        return np.vstack([each.encode(table)[1] for each in self.effects]) - self.centres[:, None]

    def encode(self, table: pd.DataFrame) -> Index:
        values = self.multipliers(table)
        return Index(self.codes(table), values, len(self.groups))

    def fitted_to(self, frame: pd.DataFrame, weights: Floats) -> tuple[Self, Index]:
        """Learn the centres from the fitted rows' columns, as the formula gives them."""
        values = np.vstack([each.encode(frame, fitted=True)[1] for each in self.effects])
        centres, shares, start = np.zeros(len(values)), weights / weights.sum(), 0
        for encoder, correlated in zip(self.effects, self.correlated, strict=True):
            stop = start + len(encoder.names)
            if correlated and encoder.names[0] == "Intercept":
                centres[start + 1 : stop] = values[start + 1 : stop] @ shares
            start = stop
        index = Index(self.codes(frame), values - centres[:, None], len(self.groups))
        return replace(self, centres=centres), index

    def uncentred(self, index: Index) -> Floats:
        return index.values + self.centres[:, None]


def _numbered_group_codes(labels: pd.Series, known: list[Any]) -> np.ndarray:
    """Match labels of any type to groups that are numbers, without rounding the long ones."""
    if isinstance(known[0], int):
        warn_if_rounded(labels)
    codes, found = pd.factorize(labels)
    numbers = [_number(label) if isinstance(label, str) else label for label in found.tolist()]
    if isinstance(known[0], float):  # the fitted labels were rounded, so these must be too
        numbers = [float(x) if isinstance(x, int) else x for x in numbers]
    return known_codes(pd.Series(numbers, dtype=object), known)[codes]


def _number(text: str) -> int | float | None:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return None


def _group_codes(labels: pd.Series, known: list[Any]) -> np.ndarray:
    """Return each label's place among the `known`, or -1. A label such as "new" makes all text."""
    if labels.empty:
        return np.empty(0, np.int64)
    if isinstance(known[0], int | float) and not isinstance(known[0], bool):
        return _numbered_group_codes(labels, known)
    if isinstance(known[0], str) == isinstance(labels.iloc[0], str):
        return known_codes(labels, known)
    if (found := known_codes(labels.astype(str), list(map(str, known)))).max() < 0:
        raise InputError(
            f"The groups of {labels.name!r} were like {known[0]!r} in the fitted data, but here "
            f"they are like {labels.iloc[:1].tolist()[0]!r}. Give them the same type."
        )
    return found
