"""A fit as one HTML page, which runs no script and fetches nothing."""

import base64
import html
import io
import warnings
from collections.abc import Callable, Iterable
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure

from bqr_models.cli.messages import with_flags
from bqr_models.errors import DataWarning, InputError, printable, warn
from bqr_models.inference.criteria.in_memory import pareto_advice
from bqr_models.inference.tables.summary import has_indicators
from bqr_models.plots.layers import censored_sides
from bqr_models.plots.terms import MOST_OF_A_FACTOR, large_factor_levels, largest_z_scores
from bqr_models.results.base import analysis_of
from bqr_models.results.display import Report, rounded, rounded_models
from bqr_models.results.fit import Fit
from bqr_models.sampling.mixing import LEAST_ESS, MOST_R_HAT

_MOST_CURVES, _MOST_TERMS, _MOST_FOLDED_ROWS = 4, 30, 3000
_DOTS_PER_INCH, _PIXELS_PER_INCH = 130, 90  # of a plot as it is stored, and as it is shown
_RANKS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: white;
       max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.4rem } h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #ccc }
.table { overflow: auto; max-height: 44rem; margin: 1rem 0 }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: 2px 10px; text-align: right; vertical-align: top; border-bottom: 1px solid #eee }
thead th { position: sticky; top: 0; background: #f3f3f3 }
.words { text-align: left; max-width: 26rem }
.words:last-child { max-width: 40rem }
figure { margin: 1.5rem 0; break-inside: avoid } img { max-width: 100% }
summary { cursor: pointer; color: #0072b2 }
figcaption, footer { color: #555; font-size: 13px }
.warning { border-left: 4px solid #d55e00; background: #fdf1e8; padding: 0.5rem 1rem }
@media print { .table { max-height: none } }
"""


def page(fit: Fit, prob: float) -> str:
    """Lay out every table and plot that applies to the fit."""
    report = Report.of(analysis_of(fit), prob)
    levels, terms = _factor_levels(fit)
    sections = {
        "Estimates": [
            *_without_levels(report.table, levels),
            *(_paragraph(with_flags(note)) for note in report.notes),
            *_dependence(fit),
        ],
        "Censoring": _censoring(fit),
        "Do the slopes differ across levels?": _tabulated(
            "F tests that a slope is the same at every level. A small p_value says that it is not.",
            fit.test_slopes,
            levels,
            terms=terms or None,
        ),
        "Effects": [
            *_tabulated(
                "The average marginal effect of each column on the quantile.",
                fit.effects,
                levels,
                prob=prob,
            ),
            *_slopes(fit, terms, prob),
            *(
                _plot(f"The fit along {name}, over the data.", fit.plot_quantiles, name, prob=prob)
                for name in _leading_columns(fit)
            ),
        ],
        "Smooths": [
            _plot(
                "Each smooth. Its effective degrees of freedom are the rows edf(…) of the "
                "estimates. A straight line has 1, and a plane has 2.",
                fit.plot_smooths,
                prob=prob,
            )
        ],
        "Groups": _groups(fit, prob),
        "New observations": _new_observations(fit, prob),
        "Selection": _selection(fit),
        "Calibration": [
            _plot(
                "The share of rows below each fitted quantile, less its level. A curve or a point "
                "that leaves its band suggests a missing term or smooth.",
                fit.plot_calibration,
                prob=prob,
            )
        ],
        "Errors": [
            _plot("The fitted density over the residuals.", fit.plot_density, prob=prob),
            _plot("The mixture's weights and intercepts.", fit.plot_weights, prob=prob),
        ],
        "Information criteria": _criteria(fit),
        "Diagnostics": [_convergence(report.table), _plot("The chains.", fit.plot_trace)],
    }
    parts = [
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{_text(report.title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        f"<h1>{_text(report.title)}</h1>\n<p>{'<br>'.join(map(_text, report.facts))}</p>",
        *map(_warning, report.warnings),
    ]
    for heading, content in sections.items():
        if any(content):
            parts += [f"<h2>{heading}</h2>", *filter(None, content)]
    footer = f"<footer>bqr-models {version('bqr-models')}</footer>\n</body>\n</html>"
    return "\n".join([*parts, footer])


def _factor_levels(fit: Fit) -> tuple[set[str], list[str] | None]:
    """Return the names of the large factors' rows and, if there are any, of the other slopes."""
    first = analysis_of(fit).posteriors[0]
    if not (levels := {first.names[at] for at in large_factor_levels(first)}):
        return levels, None
    # The table of effects calls them by the column, without any C(…).
    for each in first.design.encoder.codings.values():
        if len(each.levels or ()) > MOST_OF_A_FACTOR + 1:
            levels |= {f"{each.expression.bare_column}[T.{x}]" for x in each.levels or ()}
    return levels, [name for name in first.design.terms if name not in levels]


def _without_levels(table: pd.DataFrame, levels: set[str]) -> list[str]:
    """Lay out a table, with the rows of any large factors folded away beneath it."""
    folded = table.index.get_level_values(-1).isin(levels)
    rest = _folded("The large factors", table[folded]) if folded.any() else ""
    return ["" if folded.all() else _table(rounded(table[~folded])), rest]


def _slopes(fit: Fit, terms: list[str] | None, prob: float) -> list[str]:
    if not terms or len(terms) > _MOST_TERMS:
        terms = None  # the plots then choose, and take a large factor's coefficients last
    return [
        _plot("Each coefficient across the levels.", fit.plot_coefficients, terms, prob=prob),
        _plot("The slopes, per sd of each term.", fit.plot_forest, terms, prob=prob, per_sd=True),
    ]


def _dependence(fit: Fit) -> list[str]:
    first = analysis_of(fit).posteriors[0]
    if not (first.design.clustering and first.is_adjusted):
        return []
    said = f"The adjusted intervals and the tests take the rows to be {first.design.clustering}."
    return [_paragraph(said)]


def _censoring(fit: Fit) -> list[str]:
    first = analysis_of(fit).sampled[0]
    if not (sides := censored_sides(first)).any():
        return []
    counts = {
        f"censored {name}": first.design.copies[sides == side].sum()
        for side, name in [(1, "above"), (-1, "below")]
    }
    found = " and ".join(f"{count:,.0f} are {name}" for name, count in counts.items() if count)
    curves = (
        "as do the curves"
        if first.likelihood.response.columns
        else "but the curves stop at the limits"
    )
    return [
        _paragraph(
            f"Of {first.design.observations:,} rows, {found}. The plots draw those as triangles. "
            f"The coefficients describe the uncensored response, {curves}."
        )
    ]


def _groups(fit: Fit, prob: float) -> list[str]:
    parts = []
    for name in analysis_of(fit).regression.predictor.effect_tables():
        caption = f"The effects of {name}. Their spread is in the rows sd(…) of the estimates."
        parts.append(_plot(caption, fit.plot_groups, name, prob=prob))
        parts.append(_folded(f"The effects of {name} as a table", fit.group_effects(name, prob)))
    return parts


def _new_observations(fit: Fit, prob: float) -> list[str]:
    """Show a fit's predictive intervals, for rows from low to high fitted medians."""
    whole = analysis_of(fit).whole
    if whole.likelihood.why_not_predictive:
        return []
    design, order = whole.design, np.argsort(whole.mean_location(), kind="stable")
    rows = design.frame.iloc[order[(_RANKS * len(order)).astype(int)]]
    rows = rows.set_axis(pd.Index([f"{rank:.0%}" for rank in _RANKS], name="rank"))
    shown = rows[_leading_columns(fit)].map(lambda x: f"{x:.5g}" if isinstance(x, float) else x)
    try:
        intervals = fit.predict_response(rows, prob)
    except InputError:  # some formulas cannot be applied to a few rows
        return []
    response = whole.regression.response.label(design)
    caption = (
        f"The {100 * prob:g}% predictive interval for a new row's {response}, in "
        "five of the fitted rows. They are chosen by the rank of their fitted median."
    )
    # One sd for all the rows gives them the same decimal places.
    intervals = rounded(intervals.assign(sd=np.ptp(intervals.to_numpy()) / 4)).drop(columns="sd")
    return [_paragraph(caption), _table(pd.concat([intervals, shown], axis=1))]


def _leading_columns(fit: Fit) -> list[str]:
    """Pick a few of the data's columns, first those whose own slopes are clearest."""
    distance = largest_z_scores(analysis_of(fit).posteriors)
    inputs = analysis_of(fit).regression.design.encoder.inputs
    # A column with no slope of its own is a factor or was transformed, so its curve says most.
    return sorted(inputs, key=lambda name: -distance.get(name, float("inf")))[:_MOST_CURVES]


def _tabulated(
    caption: str, make: Callable[..., pd.DataFrame], levels: set[str], **options: Any
) -> list[str]:
    """Return a table under its caption and over its warnings, or nothing if it does not apply."""
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
        try:
            table = make(**options)
        except InputError:
            return []
    cautions = (_warning(str(x.message)) for x in caught)
    return [_paragraph(caption), *_without_levels(table, levels), *cautions]


def _folded(name: str, table: pd.DataFrame) -> str:
    """Lay out a long table so that it opens on a click."""
    shown = table.iloc[:_MOST_FOLDED_ROWS]
    size = f"{len(table):,} rows"
    if len(shown) < len(table):
        size = f"the first {len(shown):,} of {size}"
    return f"<details><summary>{_text(name)} ({size})</summary>{_table(rounded(shown))}</details>"


def _selection(fit: Fit) -> list[str]:
    if not has_indicators(analysis_of(fit).posteriors[0]):
        return []
    return [
        _plot("Each term's probability of being in the model.", fit.plot_inclusion),
        _paragraph("The most probable models:"),
        _table(rounded_models(fit.top_models(5))),
    ]


def _criteria(fit: Fit) -> list[str]:
    found: dict[str, Any] = {}
    try:
        found["DIC"] = fit.dic()
        found["WAIC"] = fit.waic()
        found["LOO elpd"] = analysis_of(fit).criteria.loo()
    except InputError as error:  # a fit to partitioned data has no LOO
        if not found:
            return [_paragraph(with_flags(str(error)))]
    loo = found.get("LOO elpd")
    table = pd.DataFrame(
        [[each.value, each.se, each.p] for each in found.values()],
        pd.Index(list(found), name="criterion"),
        ["value", "standard error", "effective parameters"],
    )
    guide = "Lower is better for DIC and WAIC, and higher for LOO."
    if len(analysis_of(fit).sampled) > 1:
        guide += " Each is a sum over the levels."
    return [
        _table(table.map("{:,.1f}".format).replace("nan", "")),
        _paragraph(guide),
        _warning(pareto_advice(loo)) if loo is not None and loo.warning else "",
    ]


def _convergence(table: pd.DataFrame) -> str:
    checks = [
        ("largest R-hat", table["r_hat"].nlargest(1), ".3f", f"under {MOST_R_HAT}"),
        ("least bulk ESS", table["ess_bulk"].nsmallest(1), ",.0f", f"over {LEAST_ESS}"),
        ("least tail ESS", table["ess_tail"].nsmallest(1), ",.0f", f"over {LEAST_ESS}"),
    ]
    rows = [
        (check, format(value, style), aim, f"{at[1]}, τ = {at[0]}" if isinstance(at, tuple) else at)
        for check, worst, style, aim in checks
        for at, value in worst.dropna().items()
    ]
    return _table(pd.DataFrame(rows, columns=["check", "value", "aim", "term"]).set_index("check"))


def _plot(caption: str, draw: Callable[..., Figure], *arguments: Any, **options: Any) -> str:
    """Embed a plot, or nothing if it does not apply to this fit."""
    try:
        figure = draw(*arguments, **options)
    except InputError:
        return ""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph .* missing")
        figure.savefig(image := io.BytesIO(), format="png", dpi=_DOTS_PER_INCH)
    pyplot.close(figure)
    for warning in caught:  # Matplotlib would warn once for each letter
        lacking = str(warning.message).startswith("Glyph")
        advice = "No installed font has some letters of the names. Install one, such as Noto Sans."
        warn(advice if lacking else str(warning.message), DataWarning)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    width = _PIXELS_PER_INCH * figure.get_figwidth()
    return (
        f'<figure><img alt="{_text(caption)}" width="{width:.0f}" '
        f'src="{source}"><figcaption>{_text(caption)}</figcaption></figure>'
    )


def _table(table: pd.DataFrame) -> str:
    flat = table.reset_index(allow_duplicates=True)
    words = {*table.index.names, "term", "terms"}
    kinds = [' class="words"' if name in words else "" for name in flat]

    def row(cells: Iterable[object], tag: str) -> str:
        pairs = zip(kinds, cells, strict=True)
        return f"<tr>{''.join(f'<{tag}{kind}>{_text(cell)}</{tag}>' for kind, cell in pairs)}</tr>"

    body = "\n".join(row(cells, "td") for cells in flat.itertuples(index=False))
    return f'<div class="table"><table><thead>{row(flat, "th")}</thead>\n{body}</table></div>'


def _warning(message: str) -> str:
    return f'<p class="warning"><strong>Warning:</strong> {_text(with_flags(message))}</p>'


def _paragraph(words: str) -> str:
    return f"<p>{_text(words)}</p>"


def _text(words: object) -> str:
    return html.escape(printable(str(words)))
