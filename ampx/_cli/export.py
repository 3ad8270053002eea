"""The coefficients as a CSV file, for a spreadsheet."""

import csv
import io
import re
from pathlib import Path

from ampx._cli import store
from ampx._cli.table import CORNER, Table

_MONTH = (
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|t?ember|ober|t)?"
)
# What a spreadsheet would run as a formula, or turn into a number, a date, a time or a truth value.
_CONVERTED = re.compile(
    rf"[=+\-@'#\t\r].*|true|false|[$€£¥(.,]*\d[\d\s.,:/%()$€£¥+\-et]*([ap]m|\s[ap])?"
    rf"|{_MONTH}[\s\-./]*\d[\d\s,\-./]*|\d+[\s\-./]*{_MONTH}[\d\s,\-./]*",
    re.I | re.S,
)
_UNHARMED = re.compile(r"0|[1-9][0-9]{0,10}")  # These integers are shown just as they are written.


def save_csv(path: Path, table: Table) -> None:
    """Write a row for each signal. If rows or columns have names, numbers stand in for the rest."""
    x, rows, columns = table
    named = rows is not None or columns is not None
    rows = [_as_text(name) for name in rows or map(str, range(len(x)))]
    columns = [_as_text(name) for name in columns or map(str, range(x.shape[1]))]
    # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
    encoding = "utf-8" if all(map(str.isascii, rows + columns)) else "utf-8-sig"
    with store.replacing(path) as file:
        stream = io.TextIOWrapper(file, encoding, newline="")
        writer = csv.writer(stream, lineterminator="\n")
        if named:
            writer.writerow([CORNER, *columns])
        for name, row in zip(rows, x, strict=True):
            writer.writerow([name] * named + row.astype(str).tolist())
        stream.detach()  # This flushes it, and leaves the file open.


def _as_text(name: str) -> str:
    """A name with an apostrophe before it, if a spreadsheet would otherwise change it."""
    # Where a spreadsheet splits at semicolons or tabs, the rest of a name starts a cell too.
    name = re.sub(r"([;\t\r\n]\s*)(?=[=+\-@])", r"\1'", name)
    return "'" + name if _CONVERTED.fullmatch(name) and not _UNHARMED.fullmatch(name) else name
