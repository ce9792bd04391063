"""The one rule by which a name that a user types finds coefficients.

A name is tried as a coefficient's, then as a term's, and then as the column or columns that a term
reads. So ``k`` finds ``C(k, contr.sum)``, ``x:k`` finds ``x:C(k)``, and ``k[T.b]`` finds
``C(k)[T.b]``. Last of all it is tried as a label, such as ``k = b``. Spaces and the kind of
quotation marks never matter. Where a column or a grouping is wanted, the rule runs the other
way, and ``C(k)`` finds ``k``.
"""

import functools
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from bqr_models.inputs.formulas.blocks import first_fastest
from bqr_models.inputs.formulas.encoding import Encoder
from bqr_models.inputs.formulas.labels import part_labels

_FACTOR_CALL = re.compile(r"C\((`[^`]+`|[^,]+)(,.*)?\)")


class _Term(NamedTuple):
    name: str
    columns: frozenset[str]  # of the data
    coefficients: list[str]


@dataclass(frozen=True)
class TermNames:
    """The names of one design's terms and coefficients."""

    encoder: Encoder

    def find(self, name: str, among: Collection[str] | None = None) -> list[str]:
        """Return the coefficients that a name stands for, keeping only those `among` some."""
        for found in self._meanings(name):
            if kept := [each for each in found if among is None or each in among]:
                return kept
        return []

    def find_untransformed(self, name: str, among: Collection[str]) -> list[str]:
        """Return the coefficient that has this name, or those of the factor that it stands for."""
        if (exact := self._coefficient(name)) in among:
            return [str(exact)]
        codings = self.encoder.codings
        factors = (x for x in self._terms if x.name in codings and codings[x.name].levels)
        return self.find(name, {each for term in factors for each in term.coefficients} & {*among})

    @functools.cached_property
    def aliases(self) -> dict[str, str]:
        """The coefficients of ``C(k)``, by the names that they would have for a bare ``k``."""
        calls = {
            text: coding.expression.bare_column
            for text, coding in self.encoder.codings.items()
            if coding.expression.makes_labels and coding.expression.bare_column
        }
        found: dict[str, str] = {}
        for term in self._terms:
            own = [text for text in calls if text in term.name]
            for name in term.coefficients if own else ():
                alias = name
                for text in own:
                    alias = alias.replace(f"{text}[", f"{calls[text]}[")
                found.setdefault(alias, name)
        return found

    @functools.cached_property
    def labels(self) -> dict[str, str]:
        """What tables and plots call each coefficient. Two that would clash keep their names."""
        encoder, labels = self.encoder, list[str]()
        for block in encoder.blocks:
            parts = [part_labels(encoder.codings[text], reduced) for text, reduced in block.parts]
            labels += (" × ".join(chosen) or "Intercept" for chosen in first_fastest(parts))
        found = dict(zip(encoder.names, labels, strict=True))
        for each in encoder.indexed:
            found |= zip(each.coefficients, each.coefficient_labels(), strict=True)
        counts = Counter(found.values())
        return {name: label if counts[label] == 1 else name for name, label in found.items()}

    def shown(self, names: Iterable[str]) -> list[str]:
        """Leave out the intercept beside ``fe()``, where it is only the first unit's effect."""
        hidden = {"Intercept"} if self.encoder.formula.fixed else set()
        return [name for name in names if name not in hidden]

    def known(self, among: Collection[str]) -> list[str]:
        """List the terms and the columns that find any of these coefficients."""
        terms = (term for term in self._terms if any(x in among for x in term.coefficients))
        return [name for term in terms for name in (term.name, *sorted(term.columns))]

    @functools.cached_property
    def _terms(self) -> list[_Term]:
        encoder, coefficients, found = self.encoder, self.encoder.coefficients, []
        for term in encoder.formula.terms:
            read = (x for text in term.factors for x in encoder.formula.expressions[text].columns)
            own = coefficients.get(term.name) or coefficients.get(":".join(term.factors), [])
            found.append(_Term(term.name, frozenset(read), own))
        return found

    @functools.cached_property
    def _spellings(self) -> dict[str, str]:
        """Each coefficient by its spellings, of which the exact one prevails."""
        exact = {name: name for term in self._terms for name in term.coefficients}
        spellings = self.aliases | exact
        return {squeezed(each): name for each, name in spellings.items()} | spellings

    def _coefficient(self, name: str) -> str | None:
        return self._spellings.get(name) or self._spellings.get(squeezed(name))

    def _meanings(self, name: str) -> Iterator[list[str]]:
        """Yield what a name may stand for, from the most particular."""
        if exact := self._coefficient(name):
            yield [exact]
        yield _joined(x for x in self._terms if squeezed(x.name) == squeezed(name))
        # C(k) is a name for C(k, contr.sum) too.
        parts = [re.sub(r"^C\((.+)\)$", r"\1", x.strip()).strip("`") for x in name.split(":")]
        yield _joined(x for x in self._terms if x.columns in ({name}, {*parts}))
        yield _joined(x for x in self._terms if name in x.columns)
        yield [each for each, label in self.labels.items() if squeezed(label) == squeezed(name)]


def column_or_grouping(name: Any, known: Collection[str]) -> Any:
    """Return the `known` column or grouping that a name stands for, or else the name as it is."""
    if not isinstance(name, str) or name in known:
        return name
    if (column := _bare(name)) in known:
        return column
    columns = {_bare(part) for part in name.split(":")}
    return next((each for each in known if set(each.split(":")) == columns), name)


def _bare(name: str) -> str:
    """Return the column in ``k``, ``C(k)`` or ``C(k, contr.sum)``, without its backquotes."""
    call = _FACTOR_CALL.fullmatch(name.strip())
    return (call[1] if call else name).strip().strip("`")


def _joined(terms: Iterable[_Term]) -> list[str]:
    return [name for term in terms for name in term.coefficients]


def squeezed(name: str) -> str:
    """Spell a name without spaces, and with single quotation marks."""
    return "".join(name.split()).replace('"', "'")
