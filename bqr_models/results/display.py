"""A fit as text for a terminal, and as HTML for Jupyter."""

import html
import math
import textwrap
from dataclasses import dataclass

import pandas as pd

_MOST_ROWS = 200


@dataclass(frozen=True)
class Report:
    """What is shown of a fit."""

    title: str
    facts: list[str]
    table: pd.DataFrame
    notes: list[str]
    warnings: list[str]

    def text(self) -> str:
        """Lay the report out in plain text."""
        table = self._formatted().rename(index=lambda label: _printable(str(label)))
        remarks = [*self.notes, *(f"Warning: {warning}" for warning in self.warnings)]
        heading = "\n".join(map(_printable, [self.title, *self.facts]))
        paragraphs = [textwrap.fill(_printable(remark), 96) for remark in remarks]
        return "\n\n".join([heading, table.to_string(max_rows=_MOST_ROWS), *paragraphs])

    def html(self) -> str:
        """Lay the report out in HTML, with the user's text escaped."""
        facts = "<br>".join(map(html.escape, self.facts))
        # These classes stop Jupyter from reading a dollar sign in a name as mathematics.
        return "\n".join(
            [
                '<div class="tex2jax_ignore mathjax_ignore">',
                f"<p><strong>{html.escape(self.title)}</strong><br>{facts}</p>",
                self._formatted().to_html(border=0, max_rows=_MOST_ROWS),
                *(f"<p>{html.escape(note)}</p>" for note in self.notes),
                *(f"<p><strong>Warning:</strong> {html.escape(w)}</p>" for w in self.warnings),
                "</div>",
            ]
        )

    def _formatted(self) -> pd.DataFrame:
        return pd.DataFrame(
            [_format_row(row) for row in self.table.to_dict("records")], index=self.table.index
        )


def interval_advice(table: pd.DataFrame, prob: float, working_likelihood: bool) -> str:
    """Say which of the table's intervals to report."""
    if "adj_lower" in table:
        return (
            f"Report adj_lower to adj_upper: the adjusted {prob:.0%} interval. The HDI takes the "
            "asymmetric Laplace likelihood literally, and is usually too narrow."
        )
    caveat = "is usually too narrow" if working_likelihood else "is as good as that assumption"
    return (
        f"Report hdi_lower to hdi_upper: the {prob:.0%} highest-density interval. It assumes that "
        f"the errors follow the model's distribution, and {caveat}."
    )


def _format_row(row: dict) -> dict[str, str]:
    """Show a row's estimates to the same place: three digits of its sd."""
    sd, size = row["sd"], abs(row["mean"])
    places = 2 - math.floor(math.log10(sd)) if 0 < sd < math.inf else 3
    if places > 8 or size >= 1e12:
        digits = places + math.floor(math.log10(size)) if 0 < size < math.inf else 2
        estimate = f".{min(max(digits, 2), 15)}e"
    else:
        estimate = f".{max(places, 0)}f"
    formats = {"ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f", "inclusion": ".3f"}
    return {
        name: "" if math.isnan(value) else format(value, formats.get(name, estimate))
        for name, value in row.items()
    }


def _printable(text: str) -> str:
    """Spell out control characters, so that a name cannot steer the terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
