"""A factor's coefficients along its levels, which are times, about the reference period."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from bqr_models.errors import InputError, listing
from bqr_models.figures import GREY, add_legend, label, level_colours, new_figure
from bqr_models.fonts import with_fonts
from bqr_models.inference.draws.posterior import Posterior
from bqr_models.inference.tables.summary import reported_intervals
from bqr_models.inputs.design import Design
from bqr_models.inputs.formulas.blocks import Block
from bqr_models.inputs.formulas.encoding import Encoder
from bqr_models.inputs.formulas.factors import spelt
from bqr_models.inputs.formulas.labels import marked_levels, part_labels, subject
from bqr_models.plots.terms import interval_name, level_suffix

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_PERIODS, _MOST_TICKS = 3, 16
_DODGE = 0.4  # of the gap between periods, which the levels share


class _Study(NamedTuple):
    """One term's coefficients, for every period but the reference."""

    term: str
    time: str
    treatment: str  # what the periods' dummies multiply, if anything
    periods: list[Any]
    marked: list[int]  # the period of each coefficient
    coefficients: list[str]

    @property
    def reference(self) -> int:
        return min({*range(len(self.periods))} - {*self.marked})


def event_study(posteriors: list[Posterior], term: Any, prob: float) -> Figure:
    """Draw each level's estimates and intervals along time."""
    study = _chosen(posteriors[0].design, term)
    is_numeric = pd.Index(study.periods).dtype.kind in "fiu"
    places = np.array(study.periods if is_numeric else range(len(study.periods)), dtype=float)
    order, gap = np.argsort(places), np.diff(np.sort(places)).min()
    figure, (panel,) = new_figure(8, 4.2)
    entries, count = {}, len(posteriors)
    for at, (posterior, colour) in enumerate(zip(posteriors, level_colours(count), strict=True)):
        table, rule = reported_intervals(posterior, prob)
        values = np.zeros((len(places), 3))
        values[study.marked] = table.loc[study.coefficients]
        along = places.copy()
        along[study.marked] += gap * _DODGE * ((at + 0.5) / count - 0.5)
        panel.vlines(along, values[:, 1], values[:, 2], color=colour, linewidth=1.6)
        style: dict[str, Any] = {"color": colour, "markersize": 4, "linewidth": 0.8}
        (line,) = panel.plot(along[order], values[order, 0], "o-", **style)
        entries[line] = "".join(level_suffix(posterior)) or "posterior mean"
    names = [label(str(spelt(x)).removesuffix(" 00:00:00"), 16) for x in study.periods]
    (mark,) = panel.plot(places[study.reference], 0, "o", color="black", markerfacecolor="white")
    entries[mark] = f"reference: {names[study.reference]}"
    panel.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    panel.axvline(places[study.reference], color=GREY, linewidth=0.8, linestyle=":", zorder=0)
    step = -(-len(places) // (_MOST_TICKS if max(map(len, names)) <= 4 else _MOST_TICKS // 2))
    ticks = order[order.tolist().index(study.reference) % step :: step]
    panel.set_xticks(places[ticks], [names[at] for at in ticks])
    effect = f"Effect of {label(study.treatment)}" if study.treatment else "Effect"
    response = label(posteriors[0].regression.response.label(posteriors[0].design))
    panel.set(xlabel=label(study.time), ylabel=f"{effect} on {response}")
    add_legend(figure, entries, interval_name(prob, rule))
    return with_fonts(figure)


def _chosen(design: Design, term: Any) -> _Study:
    """Return the term that is named, or else the one interaction or factor that has periods."""
    found = [x for block in design.encoder.blocks if (x := _study(design.encoder, block))]
    if not found:
        raise InputError(
            "An event study needs a factor of three or more periods, of which one is the "
            "reference, as in C(year, Treatment(2004)):treated + fe(unit, year). Without fe(), "
            "write * for the colon."
        )
    if term is None:
        kept = [each for each in found if each.treatment] or found
    else:
        named = design.term_names.find(term) if isinstance(term, str) else []
        kept = [each for each in found if {*each.coefficients} & {*named}]
    if len(kept) != 1:
        raise InputError(f"term must be one of {listing(x.term for x in found)}, not {term!r}.")
    return kept[0]


def _study(encoder: Encoder, block: Block) -> _Study | None:
    """Read a block that is one factor's dummies, times any single columns."""
    parts = [(encoder.codings[text], reduced) for text, reduced in block.parts]
    wide = [(coding, reduced) for coding, reduced in parts if len(coding.names(reduced)) > 1]
    if len(wide) != 1 or (marked := marked_levels(*wide[0])) is None:
        return None
    time, periods = wide[0][0], wide[0][0].levels or []
    if time.expression.is_fixed or not _FEWEST_PERIODS <= len(periods) == len(marked) + 1:
        return None
    others = [
        x for coding, reduced in parts if coding is not time for x in part_labels(coding, reduced)
    ]
    names = encoder.names_of(block)
    return (
        _Study(block.term.name, subject(time), " × ".join(others), periods, marked, names)
        if names
        else None
    )
