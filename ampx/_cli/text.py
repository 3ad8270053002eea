"""Tables of numbers in text files, as people and spreadsheets save them.

What a file marks, or leaves no doubt about, is worked out. What could be read in two ways is an
error that names the line and the flag that settles it.
"""

import codecs
import csv
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ampx._base.records import Array

_NUMBER = re.compile(
    r"[+-]?(([0-9]+[.,]?[0-9]*|[.,][0-9]+)([ed][+-]?[0-9]+)?|nan|inf(inity)?)", re.I
)
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # a fraction, or thousands?
_SPLIT_FRACTION = re.compile(r"[+-]?[0-9]+,[0-9]+(e[+-]?[0-9]+)?", re.I)  # one number, or two?
_MISSING = re.compile(r"|na|n/a|null|none|#.*[!?]|#n/a", re.I)
_INDEX_NAME = re.compile(r"|unnamed: 0|index|idx|id|row|#|no\.?", re.I)
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.I)


class Layout(NamedTuple):
    """What the user says of a file; None leaves it to be worked out."""

    decimal: str | None = None
    header: bool | None = None  # whether the first row of numbers is one of column names
    row_names: bool | None = None  # whether the first column of numbers is one of names


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(raw: bytes, layout: Layout, note: Callable[[str], None]) -> Array:
    """The numbers of a file, as a float64 matrix. `note` is told of all that is skipped."""
    lines = re.split(r"\r\n|\r|\n", _decode(raw).replace("−", "-"))
    numbered = [(n, line) for n, line in enumerate(lines, 1) if line.strip(' \t,;"\x1a\xa0')]
    # "#N/A" is a spreadsheet's missing value, and "#," heads a column of row numbers.
    numbered = [
        (n, line)
        for n, line in numbered
        if not re.match(r"\s*(%|#(?![,;\t]|[A-Z/0]+[!?]|N/A))", line)
    ]
    if not numbered:
        raise ValueError("it holds no numbers")
    delimiter = _find_delimiter(numbered, layout.decimal)
    rows = [_Row(n, _split(n, line, delimiter)) for n, line in numbered]

    heading, rows = _split_heading(rows, layout.header)
    for row in heading:
        note(f"skipped line {row.line} as a heading")
    columns = max(len(row.cells) for row in rows)
    names, rows = _trim(heading[-1].cells if heading else None, rows)
    if empty := columns - len(rows[0].cells):
        note(f"skipped {empty} empty column(s) at the edge")
    if _has_index(names, rows, layout.row_names):
        note("skipped the first column as row names")
        rows = [_Row(row.line, row.cells[1:]) for row in rows]
    return _convert(rows, delimiter, layout.decimal)


def _decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:4096]:
        encoding = "utf-16-le" if raw[1:4096:2].count(0) > raw[0:4096:2].count(0) else "utf-16-be"
        if 4 * raw[:4096].count(0) < len(raw[:4096]):
            raise ValueError("it is not a text, .npy, .npz or .mat file")
    else:
        try:
            return raw.decode("utf-8-sig")
        except UnicodeDecodeError:  # digits are the same in every code page, and names are skipped
            return raw.decode("latin-1")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise ValueError("it is not a text, .npy, .npz or .mat file, or it is cut short")
    return text


def _split(number: int, line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"line {number}: {error}") from None
    return [cell.strip() for cell in cells]


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _is_name(cell: str) -> bool:
    """Whether a cell is a word or a date, and not a number, a damaged one, or a missing one."""
    if _is_number(cell) or _MISSING.fullmatch(cell):
        return False
    return bool(re.match(r"[^\W\d]|.*[^\W\d]{2}|\d+[-/]\d+[-/]\d|[(\[]\D", cell))


def _find_delimiter(lines: list[tuple[int, str]], decimal: str | None) -> str:
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1]):  # Excel's own marker
        return declared[1]
    sample = lines[-20:]
    bare = [re.sub(r'"[^"]*"', "0", line).strip() for _, line in sample]
    data = [line for line in bare if re.search(r"[0-9]", line)] or bare
    for delimiter in ";\t|":
        if delimiter in data[-1] or 2 * sum(delimiter in line for line in data) > len(data):
            return delimiter

    def numbers(delimiter: str) -> int:
        return sum(_is_number(cell) for n, line in sample for cell in _split(n, line, delimiter))

    if not any("," in line for line in data) or re.search(r"[0-9] +[+-]?[0-9]+,[0-9]", data[-1]):
        return " " if numbers(" ") > numbers(",") or "," in data[-1] else ","
    starts = [(n, line.strip()) for n, line in lines if re.match(r"\s*[+-]?[0-9]", line)]
    pairs = [(n, line) for n, line in starts if _SPLIT_FRACTION.fullmatch(line)]
    if pairs and all(_is_number(line) and "." not in line for _, line in starts):
        if decimal is None:
            raise ValueError(
                f"line {pairs[0][0]}: {pairs[0][1]!r} may be one number or two: "
                "pass --decimal comma or --decimal point"
            )
        return ";" if decimal == "," else ","
    return ","


def _width(cells: list[str]) -> int:
    return max((j + 1 for j, cell in enumerate(cells) if cell), default=0)


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(j + first) for j in range(len(cells))] for first in (0, 1))


def _split_heading(rows: list[_Row], header: bool | None) -> tuple[list[_Row], list[_Row]]:
    """The titles and column names, and the rows below them."""
    width = max(_width(row.cells) for row in rows[len(rows) // 2 :])
    count, numeric = 0, False
    for row in rows:
        cells = [cell for cell in row.cells if cell]
        words = any(map(_is_name, cells)) and not any(map(_is_number, cells))
        title = bool(cells) and _is_name(cells[0]) and _width(row.cells) != width
        title |= len(cells) > 1 and all(map(_is_name, cells[:2]))  # "Run of 3 May", split at spaces
        if not (words or title):
            break
        count += 1
    if count == len(rows):
        raise ValueError(f"line {rows[-1].line}: expected numbers, found {rows[-1].cells[0]!r}")

    first, below = rows[count], rows[count + 1 :]
    cells = first.cells[: _width(first.cells)]
    named = count > 0 and _width(rows[count - 1].cells) >= max(2, width - 1)
    if header is not None:
        numeric = header
    elif below and not named and cells:
        filled = [cell for cell in cells if cell]
        corner = cells[0] == "" and all(row.cells[0] for row in below)
        if (
            _counts_up(cells[1:])
            and len(cells) > 1
            and (corner or (_is_name(cells[0]) and not _is_name(below[0].cells[0])))
        ):
            numeric = True  # pandas, with its index
        elif _counts_up(filled):
            whole = all(re.fullmatch(r"[+-]?[0-9]*", cell) for row in below for cell in row.cells)
            if whole or len(filled) < 3 or filled[0] == "1":
                raise ValueError(
                    f"line {first.line}: {', '.join(filled[:4])}{', …' * (len(filled) > 4)} may be "
                    "column names or data: say which files have such names with --header"
                )
            numeric = True  # pandas, without its index
    if numeric and not below:
        raise ValueError(f"line {first.line}: there are no numbers below this header")
    return rows[: count + numeric], rows[count + numeric :]


def _trim(names: list[str] | None, rows: list[_Row]) -> tuple[list[str] | None, list[_Row]]:
    """Drop the empty margins, and require rows of one length."""
    left = min(next((j for j, cell in enumerate(row.cells) if cell), 0) for row in rows)
    widths = [_width(row.cells) for row in rows]
    width = max(set(widths), key=lambda w: (widths.count(w), w))
    for row, own in zip(rows, widths, strict=True):
        if own > width or len(row.cells) < width:
            raise ValueError(
                f"line {row.line} has {own - left} values, and others have {width - left}"
            )
    if names is not None:
        names = names[left : _width(names)]
    return names, [_Row(row.line, row.cells[left:width]) for row in rows]


def _has_index(names: list[str] | None, rows: list[_Row], index: bool | None) -> bool:
    width, column = len(rows[0].cells), [row.cells[0] for row in rows]
    if width < 2:
        return False
    if all(map(_is_name, column)):
        if _SUMMARY.fullmatch(column[-1]):
            raise ValueError(f"line {rows[-1].line}: {column[-1]!r} is not data: delete the line")
        return True
    if index is not None:
        return index
    if names is not None and len(names) == width and _INDEX_NAME.fullmatch(names[0]):
        return True
    if _counts_up(column):
        if names is not None and len(names) == width - 1 > 1:  # R leaves out the corner cell
            return True
        if len(rows) > 2:
            raise ValueError(
                f"line {rows[0].line}: the first column counts {', '.join(column[:3])}, …, and may "
                "be row names or data: say which files have such names with --index"
            )
    return False


def _convert(rows: list[_Row], delimiter: str, decimal: str | None) -> Array:
    marked: dict[str, tuple[int, str]] = {}  # the first number with each mark
    doubtful = True
    for row in rows:
        for column, cell in enumerate(row.cells, 1):
            if not _is_number(cell):
                fix = "write nan for a missing value" if _MISSING.fullmatch(cell) else ""
                fix = fix or "save plain numbers, without units or thousands separators"
                found = repr(cell) if cell else "an empty cell"
                raise ValueError(f"line {row.line}, value {column}: {found} is not a number: {fix}")
            if mark := "," if "," in cell else "." if "." in cell else "":
                marked.setdefault(mark, (row.line, cell))
                doubtful = doubtful and _GROUPED.fullmatch(cell) is not None

    if len(marked) == 2:
        (line, cell), (other_line, other) = marked.values()
        raise ValueError(
            f"line {other_line}: {other!r} and {cell!r} on line {line} have different decimal marks"
        )
    for mark, (line, cell) in marked.items():
        if doubtful and decimal is None and (mark == "," or delimiter == ";"):
            raise ValueError(
                f"line {line}: {cell!r} may be a fraction or thousands: "
                "pass --decimal comma or --decimal point"
            )
        # Numbers that can only be fractions stay so: the flag may be meant for the other file.
        if doubtful and decimal not in (None, mark) and (mark == "," or delimiter == ";"):
            rows = [_Row(row.line, [cell.replace(mark, "") for cell in row.cells]) for row in rows]
    plain = str.maketrans(",dD", ".ee")
    return np.array([[float(cell.translate(plain)) for cell in row.cells] for row in rows])
