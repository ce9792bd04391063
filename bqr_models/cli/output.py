"""Results on standard output, for people, spreadsheets and programs."""

from __future__ import annotations

import csv
import io
import json
import math
import re
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

_SPREADSHEET_FORMULA = re.compile(r"\s*[-+=@－＋＝＠]|[\t\r\n]")


def write_text(text: str) -> None:
    """Print for a person, spelling out any letter that the terminal lacks."""
    _write(text.encode(sys.stdout.encoding, "backslashreplace") + b"\n")


def write_table(table: pd.DataFrame, format: str) -> None:
    """Print a table with its index, unrounded and in UTF-8, as "csv" or "json"."""
    flat = table.reset_index()
    rows = [[_finite(cell) for cell in row] for row in flat.itertuples(index=False)]
    _write({"csv": _as_csv, "json": _as_json}[format](list(flat.columns), rows).encode())


def _as_csv(names: list[str], rows: list[list[Any]]) -> str:
    sheet = io.StringIO()
    writer = csv.writer(sheet, quoting=csv.QUOTE_STRINGS, lineterminator="\n")
    writer.writerows(map(_inert, row) for row in [names, *rows])
    return sheet.getvalue()


def _as_json(names: list[str], rows: list[list[Any]]) -> str:
    records = [dict(zip(names, row, strict=True)) for row in rows]
    return json.dumps(records, indent=2, allow_nan=False) + "\n"


def _finite(cell: Any) -> Any:
    return None if isinstance(cell, float) and not math.isfinite(cell) else cell


def _inert(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run."""
    return f"'{cell}" if isinstance(cell, str) and _SPREADSHEET_FORMULA.match(cell) else cell


def _write(encoded: bytes) -> None:
    # Unbuffered, so that a full disk is one error here and not a second one at exit.
    stream = getattr(sys.stdout.buffer, "raw", sys.stdout.buffer)
    rest = memoryview(encoded)
    while rest:
        rest = rest[stream.write(rest) or 0 :]
