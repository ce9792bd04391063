"""The flags, declared once for every subcommand that takes them.

A parameter has the name of the Python option that it sets. Its default is None, and it is passed on
only if given, so the library's defaults hold and a model sees no other model's options.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import typer

#: From the name of a Python option to its flag.
FLAGS: dict[str, str] = {}
READING = ("encoding", "delimiter", "decimal", "thousands", "skip_rows", "sheet", "missing", "text")


def _flag(option: str, metavar: str, meaning: str, spelt: str | None = None) -> Any:
    FLAGS[option] = spelt or "--" + option.replace("_", "-")
    return typer.Option(FLAGS[option], metavar=metavar, help=meaning, show_default=False)


def given(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Keep the options whose flags the user gave."""
    return {name: value for name, value in parameters.items() if value not in (None, (), [])}


File = Annotated[str, typer.Argument(metavar="FILE", help="A CSV, TSV, xlsx or Parquet file.")]
Formula = Annotated[
    str, typer.Argument(metavar="FORMULA", help="Such as 'y ~ x + C(g)' or 'np.log(y) ~ .'.")
]

Quantile = Annotated[
    list[float] | None,
    _flag("quantile", "LEVEL", "Between 0 and 1; repeat it for several. Default: 0.5."),
]
Model = Annotated[str | None, _flag("model", "NAME", "The likelihood. Default: ald.")]
Prior = Annotated[str | None, _flag("prior", "NAME", "The slopes' prior. Default: normal.")]
Weights = Annotated[str | None, _flag("weights", "COLUMN", "The column of case weights.")]

Draws = Annotated[int | None, _flag("draws", "N", "Draws that each chain keeps. Default: 1000.")]
Tune = Annotated[int | None, _flag("tune", "N", "Draws that it discards first. Default: 1000.")]
Chains = Annotated[int | None, _flag("chains", "N", "Number of chains. Default: 4.")]
Cores = Annotated[int | None, _flag("cores", "N", "Chains run at once. Default: one per core.")]
Sampler = Annotated[
    str | None, _flag("sampler", "NAME", "auto (the default), gibbs, screened or nuts.")
]
Seed = Annotated[int | None, _flag("random_seed", "N", "Makes the draws repeatable.", "--seed")]

Prob = Annotated[float, _flag("prob", "P", "The intervals' probability. Default: 0.95.")]
Rule = Annotated[
    str | None,
    _flag("rule", "RULE", "Show the terms selected by hdi, adjusted or inclusion.", "--select"),
]
Format = Annotated[
    Literal["text", "csv", "json"], _flag("format", "NAME", "text (the default), csv or json.")
]

Encoding = Annotated[
    str | None, _flag("encoding", "NAME", "The file's code page, such as cp1252, if not Unicode.")
]
Delimiter = Annotated[
    str | None, _flag("delimiter", "CHAR", "The character between fields, or 'tab'.")
]
Decimal = Annotated[str | None, _flag("decimal", "CHAR", "The decimal mark: '.' or ','.")]
Thousands = Annotated[str | None, _flag("thousands", "CHAR", "The mark between groups of digits.")]
SkipRows = Annotated[int | None, _flag("skip_rows", "N", "Lines above the column names.")]
Sheet = Annotated[str | None, _flag("sheet", "NAME", "A worksheet's name, or position from 1.")]
Missing = Annotated[
    list[str] | None, _flag("missing", "WORD", "Another spelling of a missing value; repeatable.")
]
Text = Annotated[list[str] | None, _flag("text", "COLUMN", "A column to keep as text; repeatable.")]
