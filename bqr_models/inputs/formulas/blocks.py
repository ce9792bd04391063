"""How the terms of a formula divide into blocks of columns, none of which spans another."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from bqr_models.inputs.formulas.algebra import Product
from bqr_models.inputs.formulas.codings import Coding
from bqr_models.inputs.formulas.parsing import ParsedFormula

#: Some expressions, each with whether it leaves out its base level.
type Parts = tuple[tuple[str, bool], ...]


class Block(NamedTuple):
    """Some of a term's columns: every product of one column from each of its `parts`."""

    term: Product
    parts: Parts
    multiplier: float

    def names(self, codings: dict[str, Coding]) -> list[str]:
        """Name its columns."""
        parts = [codings[text].names(reduced) for text, reduced in self.parts]
        return [":".join(chosen) or "Intercept" for chosen in first_fastest(parts)]


def first_fastest[T](parts: Sequence[Sequence[T]]) -> Iterator[tuple[T, ...]]:
    """Yield each choice of one item from every part, in the order of a block's columns."""
    return (chosen[::-1] for chosen in itertools.product(*reversed(parts)))


def absorbing(parts: Parts, constant: dict[str, frozenset[str]]) -> set[str]:
    """Return the columns of ``fe()`` within whose units the product of some parts is constant."""
    return {unit for unit, texts in constant.items() if all(text in texts for text, _ in parts)}


def blocks_of(
    formula: ParsedFormula, codings: dict[str, Coding], constant: dict[str, frozenset[str]]
) -> tuple[Block, ...]:
    """Code each term so that it adds only what the earlier terms do not span.

    A factor spans its contrasts and a constant. So a term spans one piece for each subset of its
    factors, and takes the pieces that are new. The dummies of ``fe()`` span the pieces that are
    `constant` within its units. Beside a group term, such a piece stays, apart from the others.
    """
    blocks = []
    spanned: set[frozenset[tuple[str, bool]]] = set()
    for term in formula.terms:
        choices = [
            [(text, True), None] if codings[text].spans_intercept else [(text, False)]
            for text in term.factors
        ]
        pieces = [tuple(filter(None, chosen)) for chosen in itertools.product(*choices)]
        new = [piece for piece in pieces if frozenset(piece) not in spanned]
        spanned.update(map(frozenset, new))
        units = {piece: absorbing(piece, constant) for piece in new if piece}
        within = [piece for piece in new if not units.get(piece)]
        between = [piece for piece, own in units.items() if own and own <= {*formula.pooled}]
        for parts in [*_merged(between), *_merged(within)]:
            whole = sum(codings[text].spans_intercept and not reduced for text, reduced in parts)
            multiplier = formula.source.rules.version_of(block_multiplier)(term.multiplier, whole)
            blocks.append(Block(term, parts, multiplier))
    return tuple(blocks)


def block_multiplier(multiplier: float, whole_factors: int) -> float:
    """Return a block's multiplier: its term's, however many of its factors have every level."""
    return multiplier


def _merged(pieces: list[Parts]) -> list[Parts]:
    """Join two pieces that differ by one factor's contrasts into one with all of its levels."""
    kept: list[Parts] = []
    for piece in sorted(pieces, key=len):
        for other in kept:
            extra = set(piece) - set(other)
            if len(extra) == 1 == len(piece) - len(other) and next(iter(extra))[1]:
                joined = tuple(
                    (text, reduced and (text, True) not in extra) for text, reduced in piece
                )
                kept = _merged([*(each for each in kept if each != other), joined])
                break
        else:
            kept.append(piece)
    return kept
