"""From the bytes of a text file to UTF-8."""

import codecs
import re

from bqr_models.errors import InputError

# UTF-32 comes first, because one of its marks begins with one of UTF-16's.
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8",
}
_NOT_TEXT = "it is damaged, or is not a CSV, TSV, xlsx or Parquet file"


def to_utf8(raw: bytes, encoding: str | None) -> bytes:
    """Recode a file, which must be in Unicode unless its encoding is given."""
    marked = (name for marks, name in _BYTE_ORDER_MARKS.items() if raw.startswith(marks))
    encoding = next(marked, None) or encoding or _unmarked_encoding(raw[:4096])
    try:
        data = raw if encoding == "utf-8" and raw.isascii() else raw.decode(encoding).encode()
    except UnicodeDecodeError as error:
        raise InputError(_undecodable(raw, encoding, error.start)) from None
    if (position := data.find(b"\0")) >= 0:
        line = len(data[: position + 1].splitlines())
        raise InputError(f"{_NOT_TEXT} (line {line} holds a NUL byte).")
    return data.removeprefix(codecs.BOM_UTF8)


def _unmarked_encoding(start: bytes) -> str:
    # In UTF-16 every digit and delimiter has a zero byte, always on the same side.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _undecodable(raw: bytes, encoding: str, position: int) -> str:
    if encoding.startswith(("utf-16", "utf-32")) or re.search(rb"[\0-\x08]", raw[:4096]):
        return f"{_NOT_TEXT}."
    # Nearly any bytes are valid in every code page, so only the user can tell which is right.
    lines = raw[: position + 1].splitlines()
    nearby = lines[-1][-20:] + re.split(rb"[\r\n]", raw[position + 1 : position + 20])[0]
    return (
        f"line {len(lines)} is not {encoding} text. If it should read "
        f'{nearby.decode("cp1252", "replace")!r}, pass encoding="cp1252"; otherwise pass the '
        'file\'s own code page, such as "cp1250", "cp1251" or "cp932".'
    )
