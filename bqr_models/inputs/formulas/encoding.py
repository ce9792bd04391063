"""The columns of a design, from its terms and what they learned from the fitted rows."""

import functools
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bqr_models.errors import InputError
from bqr_models.inputs.formulas.algebra import Product
from bqr_models.inputs.formulas.blocks import Block, absorbing, blocks_of, first_fastest
from bqr_models.inputs.formulas.codings import Coding, learn_coding
from bqr_models.inputs.formulas.dtypes import Dtypes, with_dtypes
from bqr_models.inputs.formulas.expressions import FIXED, State
from bqr_models.inputs.formulas.factor_coding import held_as_codes, without_factors
from bqr_models.inputs.formulas.fixed import constant_within
from bqr_models.inputs.formulas.group_coding import GroupCoding
from bqr_models.inputs.formulas.indexed import Codes, IndexCoding
from bqr_models.inputs.formulas.parsing import ParsedFormula
from bqr_models.inputs.formulas.source import SpecialTerm
from bqr_models.inputs.frames import (
    as_frame,
    require_finite,
    take_columns,
)
from bqr_models.inputs.limits import (
    MOST_LEVELS,
    check_group_effects,
    check_size,
    check_width,
    narrowed_by,
)
from bqr_models.kernels.compiling import Floats
from bqr_models.kernels.plumbing.rows import Index


class Learned(NamedTuple):
    """What a design learned from its rows, as a saved fit keeps it."""

    expressions: dict[str, tuple[State, list[Any] | None]]  # each one's knots and levels
    names: tuple[str, ...]
    centres: Floats
    scales: Floats
    indexed: bool = False  # whether its large factors were held as codes


#: The fitted rows' values of each expression, which its `Coding` turns into columns.
type Values = dict[str, Sequence[np.ndarray]]


@dataclass(frozen=True)
class Encoder:
    """The predictors' side of a formula, with the knots and levels that it learned.

    Any of the fitted rows, in any order, are encoded as those rows of the fitted design. An
    expression for which that fails is listed in `pooling`, and then no new row is encoded.
    """

    formula: ParsedFormula
    dtypes: Dtypes  # of the fitted inputs
    codings: dict[str, Coding]  # of each expression
    blocks: tuple[Block, ...]
    names: tuple[str, ...]  # of the design's columns
    sources: tuple[str, ...]  # the term of the formula that gave each
    #: The terms that are held as codes, and so have no columns. Any that are random come last.
    indexed: tuple[IndexCoding["Encoder"], ...]
    pooling: tuple[str, ...] = ()
    #: For the column of each ``fe()``, the ordinary expressions that are constant within its units.
    constant: dict[str, frozenset[str]] = field(default_factory=dict)

    @classmethod
    def learn(
        cls,
        formula: ParsedFormula,
        frame: pd.DataFrame,
        learned: Learned | None = None,
        codes: Codes = Codes.NEVER,
    ) -> tuple[Self, Floats]:
        """Return the encoder, and the design with one row of the array per column.

        Whatever is already `learned` is taken as it is. A large factor in no interaction may be
        held as `codes`.
        """
        if "Intercept" in formula.expressions and Product(("Intercept",)) in formula.terms:
            raise InputError("A column named 'Intercept' clashes with the model's. Rename it.")
        alone = set() if codes is Codes.NEVER else _in_no_interaction(formula)
        codings, values = _learn_codings(formula, frame, learned, alone)
        large = held_as_codes(alone, codes, formula, codings, frame)
        _check_size([x for x in formula.terms if not {*x.factors} & large], codings, len(frame))
        ordinary = {x: values[x] for x in values if not formula.kind_of(formula.expressions[x])}
        constant = constant_within([*formula.pooled, *formula.fixed.values()], ordinary, frame)
        dtypes = frame.dtypes.to_dict()
        dtypes = {name: dtypes[name] for name in formula.inputs}
        blocks = blocks_of(formula, codings, constant)
        blocks, factors = without_factors(blocks, codings, large, dtypes)
        named = [(name, block.term.name) for block in blocks for name in block.names(codings)]
        names, sources = (tuple(each[at] for each in named) for at in (0, 1))
        if learned and len(learned.names) == len(names):
            names = learned.names
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f"Two terms are both called {repeated[0]!r}. Rename that column.")
        indexed = (*factors, *_groups(formula, frame))
        encoder = cls(formula, dtypes, codings, blocks, names, sources, indexed)
        penalised = int(encoder.penalised.sum())
        check_width(len(names) - penalised, penalised)
        columns = encoder._columns(values, len(frame))
        require_finite_columns(names, columns, frame.index)
        pooling = tuple(text for text in codings if codings[text].pools_rows(frame, values[text]))
        pooling += tuple(text for each in encoder.nested for text in each.pooling)
        return replace(encoder, pooling=pooling, constant=constant), columns

    @property
    def inputs(self) -> tuple[str, ...]:
        """The columns of the data that it reads."""
        return tuple(self.dtypes)

    @property
    def nested(self) -> list["Encoder"]:
        """The encoders of the columns that multiply the index terms' effects."""
        return [encoder for each in self.indexed for encoder in each.encoders]

    @property
    def coefficients(self) -> dict[str, list[str]]:
        """The names of each term's coefficients, whether it has columns or codes."""
        found = {each.name: names for each in self.indexed if (names := each.coefficients)}
        for name, source in zip(self.names, self.sources, strict=True):
            found.setdefault(source, []).append(name)
        return found

    @property
    def has_coded_coefficients(self) -> bool:
        """Whether it holds as codes any term that could have had columns."""
        return not all(each.is_random for each in self.indexed)

    @property
    def categories(self) -> dict[str, list[Any]]:
        """The levels of each column that is a factor as it stands."""
        found = [(each.expression.bare_column, each.levels) for each in self.codings.values()]
        for kind, coding in self._special_calls:
            if levels := kind.argument_levels(coding.own_state):
                found.append((coding.expression.argument().bare_column, levels))
        return {name: levels for name, levels in found if name and levels is not None}

    @property
    def _special_calls(self) -> list[tuple[SpecialTerm, Coding]]:
        """Each call of a special term, in the order of the columns."""
        codings = (self.codings[text] for block in self.blocks for text in block.term.factors)
        return [(kind, x) for x in codings if (kind := self.formula.kind_of(x.expression))]

    def names_of(self, block: Block) -> list[str]:
        """Name the columns of one of its blocks."""
        return block.names(self.codings)

    def calls_of(self, name: str) -> list[Coding]:
        """Return each call of one kind of special term, in the order of the columns."""
        return [x for _, x in self._special_calls if x.expression.function == name]

    @functools.cached_property
    def special(self) -> dict[str, slice]:
        """The columns of each kind of term that is neither the intercept nor an ordinary slope."""
        found: dict[str, slice] = {}
        start = 0
        for block in self.blocks if self.formula.source.special else ():
            stop = start + len(self.names_of(block))
            for text in block.term.factors:
                if (kind := self.formula.expressions[text].function) in self.formula.source.special:
                    found[str(kind)] = slice(found.get(str(kind), slice(start, stop)).start, stop)
            start = stop
        return found

    @property
    def penalised(self) -> np.ndarray:
        """Mark the columns that a penalty identifies, such as all but a smooth's line."""
        found = np.zeros(len(self.names), bool)
        for kind, coding in self._special_calls:
            own = np.flatnonzero(np.equal(self.sources, coding.expression.text))
            found[own[list(kind.penalised_columns(coding.own_state))]] = True
        return found

    @property
    def of_fixed_effects(self) -> np.ndarray:
        """Mark the columns that ``fe()`` gives."""
        found = np.zeros(len(self.names), bool)
        found[self.special.get(FIXED, slice(0))] = True
        return found

    @property
    def is_within(self) -> np.ndarray:
        """Mark the columns that vary within the units of every ``fe()``."""
        return np.repeat(
            [not absorbing(block.parts, self.constant) for block in self.blocks],
            [len(self.names_of(block)) for block in self.blocks],
        )

    @property
    def own_inputs(self) -> tuple[str, ...]:
        """The `inputs`, but for those that only ``fe()`` reads, or only terms that it absorbs."""
        if not self.constant:
            return self.inputs
        texts = [text for block in self.blocks for text, _ in block.parts]
        texts += [each.name for each in self.indexed if each.coefficients]
        expressions = [self.codings[text].expression for text in texts]
        read = {name for each in expressions if not each.is_fixed for name in each.columns}
        read.update(self.formula.custom_inputs or (), self.formula.offset_inputs)
        return tuple(name for name in self.inputs if name in read)

    def require_row_wise(self) -> None:
        """Refuse a formula whose value in one row depends on the other rows."""
        if self.pooling and re.search(r"\blag\(|\.(shift|diff)\(", self.pooling[0]):
            raise InputError(
                f"The term {self.pooling[0]!r} depends on all the rows and their order, which new "
                "rows or a subset would not keep. Write it with lag() and leave its gaps unfilled, "
                "or compute it as a column of the data first, with shift()."
            )
        if self.pooling:
            raise InputError(
                f"The term {self.pooling[0]!r} depends on all the rows, so it would mean something "
                "else for new ones. Use center() or scale(), or compute it in the data first."
            )

    def encode(self, data: Any, fitted: bool = False) -> tuple[pd.Index, Floats]:
        """Return the index and design of some data. A row with a missing value is all NaN.

        An expression that pools its rows can be encoded only for all the `fitted` ones.
        """
        if not fitted:
            self.require_row_wise()
        frame = take_columns(table := as_frame(data), self.inputs)
        complete = frame.notna().all(axis=1).to_numpy()
        columns = np.full((len(self.names), len(frame)), np.nan)
        if complete.any():
            kept = self.like_fitted(frame[complete])
            values = {text: coding.values(kept) for text, coding in self.codings.items()}
            found = self._columns(values, len(kept))
            # A spline can be asked to have no value beyond its range.
            blanks = [values[text][0] for text in values if self.codings[text].may_be_blank]
            blank = np.isnan(blanks).any(axis=0) if blanks else np.zeros(len(kept), bool)
            found[:, blank] = 0.0
            require_finite_columns(self.names, found, kept.index)
            found[:, blank] = np.nan
            columns[:, complete] = found
        for coding in self.codings.values():
            coding.look_up(self.names, columns, table)
        return frame.index, columns

    def offset(self, table: pd.DataFrame) -> Floats | None:
        """Return the sum of any offsets. A row that lacks one of their inputs has NaN."""
        if not self.formula.offsets:
            return None
        frame = take_columns(table, self.formula.offset_inputs)
        complete = frame.notna().all(axis=1).to_numpy()
        total, kept = np.where(complete, 0.0, np.nan), self.like_fitted(frame[complete])
        for each in self.formula.offsets if complete.any() else ():
            coding = self.codings[each.text]
            if coding.levels is not None or coding.width != 1:
                raise InputError(f"{each.text!r} must give one number for each row.")
            values = np.asarray(coding.values(kept)[0], dtype=np.float64)
            require_finite(each.text, values, kept.index)
            total[complete] += values
        return total

    def indices(self, table: pd.DataFrame, random: bool = True) -> tuple[Index, ...]:
        """Return the rows' codes in each index term, or without those that are `random`."""
        return tuple(each.encode(table) for each in self.indexed if random or not each.is_random)

    def fitted_to(self, frame: pd.DataFrame, weights: Floats) -> tuple[Self, tuple[Index, ...]]:
        """Let the index terms learn from the weighted rows, and return those rows' `indices`."""
        found = [each.fitted_to(frame, weights) for each in self.indexed]
        encoder = replace(self, indexed=tuple(coding for coding, _ in found))
        return encoder, tuple(index for _, index in found)

    def like_fitted(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Give new rows, which have no gaps, the types that the fitted ones had."""
        return with_dtypes(frame, self.dtypes)

    def _columns(self, values: Values, rows: int) -> Floats:
        columns = np.empty((len(self.names), rows))
        out = iter(columns)
        for block in self.blocks:
            parts = [self.codings[x].columns(values[x], reduced) for x, reduced in block.parts]
            for chosen in first_fastest(parts):
                column = next(out)
                column[:] = chosen[0] if chosen else 1.0
                with np.errstate(all="ignore"):
                    for factor in chosen[1:]:
                        column *= factor
                    if block.multiplier != 1:
                        column *= block.multiplier
        return columns


def require_finite_columns(names: tuple[str, ...], columns: Floats, index: pd.Index) -> None:
    """Refuse a design that has an infinity or a NaN."""
    for name, column in zip(names, columns, strict=True):
        require_finite(name, column, index)


def _in_no_interaction(formula: ParsedFormula) -> set[str]:
    """Return the expressions that are a term by themselves, and are in no other."""
    uses, terms = Counter(x for term in formula.terms for x in term.factors), set(formula.terms)
    return {text for text, count in uses.items() if count == 1 and Product((text,)) in terms}


def _learn_codings(
    formula: ParsedFormula, frame: pd.DataFrame, learned: Learned | None, alone: set[str]
) -> tuple[dict[str, Coding], Values]:
    """Code each expression, and last of all those that give way to the others."""
    codings: dict[str, Coding] = {}
    values: Values = {}
    kinds = {text: formula.kind_of(each) for text, each in formula.expressions.items()}
    giving_way = {text for text, kind in kinds.items() if kind and kind.gives_way}
    for text in sorted(formula.expressions, key=giving_way.__contains__):
        expression = formula.expressions[text]
        state, levels = (learned.expressions if learned else {}).get(text, ({}, None))
        if text in giving_way and not state:
            state = expression.state_with({"beside": _beside(formula, text, codings, values)})
        codings[text], values[text] = learn_coding(
            formula, expression, frame, state, levels, text in alone
        )
    return codings, values


def _beside(
    formula: ParsedFormula, call: str, codings: dict[str, Coding], values: Values
) -> list[Floats]:
    """Return the columns of the terms, of those already coded, that share an input with a call."""
    own, found = {*formula.expressions[call].columns}, []
    # A curve for each level of a factor spans its column's line only together with that factor.
    inputs = own.union(*(x.columns for x in formula.expressions.values() if own & {*x.columns}))
    for term in formula.terms:
        read = {name for text in term.factors for name in formula.expressions[text].columns}
        if not read & inputs or not {*term.factors} <= codings.keys():
            continue
        if math.prod(codings[text].width for text in term.factors) <= MOST_LEVELS:
            parts = [codings[text].columns(values[text], False) for text in term.factors]
            found += [np.prod(chosen, axis=0, dtype=np.float64) for chosen in first_fastest(parts)]
    return found


def _groups(formula: ParsedFormula, frame: pd.DataFrame) -> tuple[GroupCoding[Encoder], ...]:
    """Code each grouping, with the effects of all the terms that name it."""
    effects: dict[frozenset[str], tuple[tuple[str, ...], list[tuple[Encoder, bool]]]] = {}
    for term in formula.groups:
        _, own = effects.setdefault(frozenset(term.columns), (term.columns, []))
        with narrowed_by(functools.partial(check_group_effects, ":".join(term.columns))):
            own.append((Encoder.learn(term.effects, frame)[0], term.correlated))
    return tuple(GroupCoding.learn(*each, frame) for each in effects.values())


def _check_size(terms: list[Product], codings: dict[str, Coding], rows: int) -> None:
    if not terms:
        return
    widths = {term: math.prod(codings[x].width for x in term.factors) for term in terms}
    widest = max(widths, key=widths.__getitem__)
    check_size(sum(widths.values()), rows, f"The term {widest.name!r}", widths[widest])
