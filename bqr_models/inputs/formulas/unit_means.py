"""``fe(unit)`` as a group term, beside each predictor's mean within the unit (Mundlak 1978).

With several factors, a column's "means" are the factors' parts of its least-squares fit to all of
their dummies. In a balanced panel those are the plain means. In any panel, what the fit leaves of
the column is orthogonal to every unit's effect, so its slope comes from within the units alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import orth

from bqr_models.inputs.clustering import FEWEST_CLUSTERS
from bqr_models.inputs.formulas.algebra import Product
from bqr_models.inputs.formulas.blocks import Block
from bqr_models.inputs.formulas.codings import Coding
from bqr_models.inputs.formulas.encoding import Encoder, Learned
from bqr_models.inputs.formulas.expressions import FIXED
from bqr_models.inputs.formulas.group_coding import GroupCoding
from bqr_models.inputs.formulas.parsing import GroupTerm, ParsedFormula
from bqr_models.inputs.limits import check_width
from bqr_models.kernels.compiling import Floats

# Up to so many periods keep their dummies, so that each can have a spread of its own too.
_MOST_DUMMIES = 25
# The part of a column's sd that its means must add to the design. Single precision leaves less.
_LEAST_ADDED = 1e-5
_MOST_STEPS = 2000  # of conjugate gradients


@dataclass(frozen=True, eq=False)
class UnitMeans(Coding):
    """The means of some of the design's columns, in the fitted rows of each unit.

    A new unit has no such rows, so its means are predicted from its one row's own columns.
    """

    group: GroupCoding[Encoder]
    labels: tuple[str, ...]
    table: Floats  # (mean, unit)
    average: Floats  # of each mean, over the fitted rows
    predictors: tuple[str, ...]  # the columns that predict a new unit's means
    slopes: Floats  # (mean, predictor), about their `centres`
    centres: Floats
    scatter: Floats  # the covariance of that prediction's errors

    @property
    def width(self) -> int:
        return len(self.labels)

    def names(self, reduced: bool) -> list[str]:
        return list(self.labels)

    def values(self, frame: pd.DataFrame) -> Sequence[np.ndarray]:
        """Return the means of an average unit, which `look_up` then replaces."""
        return self._read(None, frame)

    def columns(self, values: Sequence[np.ndarray], reduced: bool) -> Sequence[np.ndarray]:
        return values

    def _read(self, value: Any, frame: pd.DataFrame) -> Sequence[np.ndarray]:
        return list(np.broadcast_to(self.average[:, None], (self.width, len(frame))))

    def look_up(self, names: Sequence[str], columns: Floats, table: pd.DataFrame) -> None:
        if self.group.name not in table:
            return
        codes = self.group.codes(table)
        new, means = codes < 0, self.table[:, np.maximum(codes, 0)]
        given = columns[[names.index(name) for name in self.predictors]][:, new]
        means[:, new] = self.average[:, None] + self.slopes @ (given - self.centres[:, None])
        own = [names.index(name) for name in self.labels]
        columns[own] = np.where(np.isnan(columns[own]), np.nan, means)


def learn_with_means(
    formula: ParsedFormula, frame: pd.DataFrame, learned: Learned | None, weights: Floats
) -> tuple[Encoder, Floats]:
    """Do as `Encoder.learn`, with a group term and means for each ``fe()`` of many levels."""
    sizes = {text: frame[name].nunique() for text, name in formula.fixed.items()}
    pooled = {
        text: formula.fixed[text]
        for text, size in sizes.items()
        if size >= FEWEST_CLUSTERS and (size > _MOST_DUMMIES or size == max(sizes.values()))
    }
    if not pooled or Product(()) not in formula.terms:
        return Encoder.learn(formula, frame, learned)
    encoder, columns = Encoder.learn(_as_groups(formula, pooled), frame, learned)
    plain = np.flatnonzero(~encoder.penalised)[1:]
    predictors = np.setdiff1d(plain, np.flatnonzero(encoder.of_fixed_effects))
    shares = weights / weights.sum()
    factors = {
        text: pd.factorize(frame[name], sort=True)[0] for text, name in formula.fixed.items()
    }
    parts = factor_parts(columns[predictors], list(factors.values()), shares)
    groups = {each.columns: each for each in encoder.indexed if isinstance(each, GroupCoding)}
    known, codings, means = _centred(columns[plain], shares), {}, []
    for (text, codes), part in zip(factors.items(), parts, strict=True):
        if text not in pooled:
            continue
        kept = _adding(part[:, codes], _centred(columns[predictors], shares), known, shares)
        table = part[kept] + (columns[predictors[kept]] @ shares)[:, None]
        labels = tuple(f"mean({encoder.names[at]}|{pooled[text]})" for at in predictors[kept])
        means.append(table[:, codes])
        known = np.vstack([known, _centred(means[-1], shares)])
        slopes, scatter = _regression(means[-1], columns[plain], shares)
        codings[text] = UnitMeans(
            formula,
            formula.expressions[text],
            state=formula.expressions[text].state_with({}),
            spans_intercept=False,
            levels=None,
            group=groups[(pooled[text],)],
            labels=labels,
            table=table,
            average=means[-1] @ shares,
            predictors=tuple(encoder.names[at] for at in plain),
            slopes=slopes,
            centres=columns[plain] @ shares,
            scatter=scatter,
        )
    return _with_means(encoder, formula, codings, columns, np.vstack(means))


def _as_groups(formula: ParsedFormula, pooled: dict[str, str]) -> ParsedFormula:
    """Put an intercept for each unit in place of the `pooled` calls, unless it has one."""
    intercept = ParsedFormula(formula.source, formula.response, (Product(()),), {}, ())
    present = [each.columns for each in formula.groups if Product(()) in each.effects.terms]
    added = [GroupTerm(intercept, (x,), True) for x in pooled.values() if (x,) not in present]
    return replace(
        formula,
        terms=tuple(term for term in formula.terms if not pooled.keys() & {*term.factors}),
        expressions={text: x for text, x in formula.expressions.items() if text not in pooled},
        groups=(*added, *formula.groups),
        pooled=tuple(pooled.values()),
    )


def _with_means(
    encoder: Encoder,
    formula: ParsedFormula,
    codings: dict[str, UnitMeans],
    columns: Floats,
    means: Floats,
) -> tuple[Encoder, Floats]:
    """Put the means just before the columns of any other ``fe()``, or else after the intercept."""
    start = encoder.special.get(FIXED, slice(1, 1)).start
    before = sum(x.term.name in encoder.sources[:start] for x in encoder.blocks)
    blocks = [
        Block(Product((text,)), ((text, False),), 1) for text, x in codings.items() if x.width
    ]
    named = [(name, text) for text, coding in codings.items() for name in coding.labels]
    found = replace(
        encoder,
        formula=replace(formula, groups=encoder.formula.groups, pooled=encoder.formula.pooled),
        codings=encoder.codings | codings,
        blocks=(*encoder.blocks[:before], *blocks, *encoder.blocks[before:]),
        names=(*encoder.names[:start], *(name for name, _ in named), *encoder.names[start:]),
        sources=(*encoder.sources[:start], *(text for _, text in named), *encoder.sources[start:]),
    )
    penalised = int(found.penalised.sum())
    check_width(len(found.names) - penalised, penalised)
    return found, np.vstack([columns[:start], means, columns[start:]])


def factor_parts(columns: Floats, factors: list[np.ndarray], shares: Floats) -> list[Floats]:
    """Fit each centred column by the factors' dummies, and return each factor's (column, level)."""
    from scipy.sparse.linalg import cg

    sizes = [np.bincount(codes, shares) for codes in factors]
    rows = np.arange(len(shares))
    dummies = sparse.vstack(
        [
            sparse.csr_array((np.sqrt(shares / size[codes]), (codes, rows)))
            for codes, size in zip(factors, sizes, strict=True)
        ],
        "csr",
    )
    gram, found = dummies @ dummies.T, np.zeros((len(columns), dummies.shape[0]))
    for at, column in enumerate(_centred(columns, shares)):
        least = 1e-12 * np.linalg.norm(column)
        found[at] = cg(gram, dummies @ column, rtol=0, atol=least + 1e-300, maxiter=_MOST_STEPS)[0]
    ends = np.cumsum([len(size) for size in sizes])
    return np.split(found / np.sqrt(np.hstack(sizes)), ends[:-1], axis=1)


def _centred(columns: Floats, shares: Floats) -> Floats:
    """Centre and weight some columns, so that their products are covariances."""
    return (columns - (columns @ shares)[:, None]) * np.sqrt(shares)


def _of_length_one(columns: Floats) -> Floats:
    return columns / (np.linalg.norm(columns, axis=1, keepdims=True) + 1e-300)


def _adding(means: Floats, parents: Floats, known: Floats, shares: Floats) -> list[int]:
    """Pick the means that neither the `known` columns nor the earlier means span."""
    basis, kept = orth(_of_length_one(known).T).T, []
    for at, (column, parent) in enumerate(zip(_centred(means, shares), parents, strict=True)):
        left = column - basis @ column @ basis
        if (length := np.linalg.norm(left)) > _LEAST_ADDED * np.linalg.norm(parent) > 0:
            basis = np.vstack([basis, left / length])
            kept.append(at)
    return kept


def _regression(means: Floats, columns: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Return the least-squares slopes of the means on the columns, and their errors' covariance."""
    targets, given = _centred(means, shares), _centred(columns, shares)
    lengths = np.linalg.norm(given, axis=1) + 1e-300
    slopes = np.linalg.lstsq(_of_length_one(given).T, targets.T, _LEAST_ADDED)[0].T / lengths
    errors = targets - slopes @ given
    return slopes, errors @ errors.T
