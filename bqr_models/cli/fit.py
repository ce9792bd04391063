"""`bqr fit`."""

import sys
from contextlib import redirect_stdout
from dataclasses import replace

import typer

import bqr_models as bqr
from bqr_models.cli import flags, output

_NOT_FOR_THE_FIT = {"file", "formula", "prob", "rule", "format", *flags.READING}


def fit(
    context: typer.Context,
    file: flags.File,
    formula: flags.Formula,
    quantile: flags.Quantile = None,
    model: flags.Model = None,
    prior: flags.Prior = None,
    weights: flags.Weights = None,
    draws: flags.Draws = None,
    tune: flags.Tune = None,
    chains: flags.Chains = None,
    cores: flags.Cores = None,
    sampler: flags.Sampler = None,
    random_seed: flags.Seed = None,
    prob: flags.Prob = 0.95,
    rule: flags.Rule = None,
    format: flags.Format = "text",
    encoding: flags.Encoding = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    thousands: flags.Thousands = None,
    skip_rows: flags.SkipRows = None,
    sheet: flags.Sheet = None,
    missing: flags.Missing = None,
    text: flags.Text = None,
) -> None:
    """Fit a model to a file, and print its summary.

    Example: bqr fit data/engel.csv 'foodexp ~ income' --quantile 0.1 --quantile 0.9
    """
    from bqr_models.inputs import options

    options.probability("prob", prob)
    given = flags.given(context.params)
    data = bqr.read_table(file, **{name: given[name] for name in flags.READING if name in given})

    from bqr_models.results.selection import RULES

    if rule is not None:
        options.choice("rule", rule, RULES)  # now, not after a long run
    settings = {name: value for name, value in given.items() if name not in _NOT_FOR_THE_FIT}
    with redirect_stdout(sys.stderr):  # PyMC draws its progress on standard output
        result = bqr.fit(formula, data, progressbar=sys.stderr.isatty(), **settings)

    if format != "text":
        table = result.summary(prob) if rule is None else result.select(prob, rule)
        output.write_table(table, format)
        return
    # The warnings have already gone to standard error.
    report = replace(result._report(prob), warnings=[])
    if rule is not None:
        report = replace(report, table=result.select(prob, rule), notes=[])
    output.write_text(report.text(most_rows=None))
