"""Finding the block of numbers among a table's titles, names and margins.

There is one rule: nothing that may be data is dropped. A row or a column is set aside only if it is
made of words, if the file marks it as names, or if a flag says so. One that merely looks like names
is an error, which gives the line and the flag that settles it.
"""

import collections
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ampx._cli.cells import GAPS, NAMES, Kind, is_number, is_whole, kind, quote, value
from ampx._cli.table import CORNER, Layout, Note, Row, Said

# Headings that programs give to a column of row numbers, and those that people give to row names.
_COUNTER = re.compile(r"unnamed: 0|index|idx|id|row|#|no\.?", re.I)
_LABEL = re.compile(r"(.*[ _.])?(sample|signal|name|label|key|well|subject|id|index)s?", re.I)

SAMPLE = 64  # cells of a row that are enough to tell what sort of row it is
RUN_ROWS, RUN_CELLS = 200, 50_000  # So many rows, or cells, show how a table is laid out.
LONG_RUN = 8  # Values in random order are sorted once in 20,000 runs of this length.


class Block(NamedTuple):
    """Where the numbers are. Columns count from 0, and `right` is one past the last."""

    first_line: int
    left: int
    right: int
    column_names: list[str] | None
    has_row_names: bool  # They are in the column before `left`.
    names_are_words: bool  # Only their being words shows that they are names.


def first_rows(rows: Iterable[Row]) -> list[Row]:
    """As many of a table's rows as `find` needs: the heading, and a fair run of numbers."""
    taken, run = list[Row](), 0
    for row in rows:
        taken.append(row)
        if _has_numbers(row):
            alike = len(taken) > 1 and len(taken[-2].cells) == len(row.cells)
            run = run + 1 if alike else 1
        if run >= RUN_ROWS or (run >= LONG_RUN and run * len(row.cells) >= RUN_CELLS):
            break
    return taken


def find(rows: list[Row], layout: Layout, note: Note) -> Block:
    """The block of a table, from its first rows."""
    numeric = [row for row in rows if _has_numbers(row)]
    if not numeric:
        if filled := [row for row in rows if any(row.cells)]:
            found = quote(next(filter(None, filled[-1].cells)))
            raise ValueError(f"line {filled[-1].line}: expected numbers, found {found}")
        raise ValueError("it holds no numbers")
    typical = numeric[len(numeric) // 2 :]  # Titles with numbers in them come before these.
    left, right = min(map(_start, typical)), max(map(_end, typical))
    width = _commonest(len(row.cells) for row in typical)
    right = min(right, width)

    heading, body = _split_at_names(rows, left, right, layout)
    if heading is not None and _is_a_title(heading, body, width):
        heading = None
    if heading is None:
        labelled = any(kind(row.cells[_start(row)]) in NAMES for row in typical)
        body = _below_titles(body, width, labelled)
    left, right = _between_margins(heading, body, width, layout, note)
    filled = [row for row in body if any(row.cells)]
    # Rows with one cell are titles if a heading follows them, and else rows with missing values.
    top = next((i for i, row in enumerate(filled) if _end(row) > left + 1 or _has_numbers(row)), 0)
    if filled and heading is None and _first_row_is_names(filled[top:], left, right, layout.header):
        heading, *filled = filled[top:]
        body = body[body.index(heading) + 1 :]
    if not filled:
        raise ValueError(f"line {rows[-1].line}: there are no numbers below this heading")
    for row in rows:
        if row.line < body[0].line and any(row.cells):
            note(f"skipped line {row.line} as a heading")

    names = None if heading is None else heading.cells[left:right]
    indexed, by_words = _first_column_is_names(names, filled, left, right, layout.row_names)
    if indexed:
        note("skipped the first column as row names")
        left += 1
    if names:
        names = [names[0].removeprefix("# "), *names[1:]]  # as numpy.savetxt writes them
        names = names[len(names) - (right - left) :] if len(names) >= right - left else None
    return Block(body[0].line, left, right, names, indexed, by_words)


def _start(row: Row) -> int:
    return next((j for j, cell in enumerate(row.cells) if cell), len(row.cells))


def _end(row: Row) -> int:
    return next((j for j in range(len(row.cells), 0, -1) if row.cells[j - 1]), 0)


def _commonest(lengths: Iterable[int]) -> int:
    counts = collections.Counter(lengths)
    return max(counts, key=lambda length: (counts[length], length))


def _has_numbers(row: Row) -> bool:
    return any(map(is_number, row.cells))


def _split_at_names(
    rows: list[Row], left: int, right: int, layout: Layout
) -> tuple[Row | None, list[Row]]:
    """The row of words that names the columns, if there is one, and the rows below the heading."""
    heading, below = None, 0
    for i, row in enumerate(rows):
        if not any(row.cells):
            continue
        if kind(row.cells[_start(row)]) not in NAMES and _has_numbers(row):
            break
        if _start(row) + SAMPLE < len(row.cells) and all(map(is_number, row.cells[1:SAMPLE])):
            break  # A long row of numbers need not be read to its end.
        kinds = [kind(cell) for cell in row.cells if cell]
        words = sum(each in NAMES for each in kinds)
        # One word at the left edge may be the name of a row whose values are all missing.
        alone = words == 1 and kind(row.cells[_start(row)]) in NAMES and _start(row) <= left
        if Kind.NUMBER in kinds or Kind.DRESSED in kinds or not words:
            if heading is not None or (len(kinds) >= right - left and words <= 1):
                break
        elif len(kinds) >= right - left - 1 and (not alone or right - left == 1):
            if heading is not None and _end(heading) == _end(row) and right - left > 1:
                _require_units(row, layout.header)  # The first such row holds the names.
            else:
                heading = row
            below = i + 1
        elif alone and len(kinds) == len(row.cells) == 1 and right - left == 2:
            heading, below = row, i + 1  # R writes one name above a column and its row names.
    return heading, rows[below:]


def _is_a_title(heading: Row, body: list[Row], width: int) -> bool:
    """Whether a row of words names no columns: it is too long, or short and above other names."""
    if _end(heading) > width:
        return True
    first, *below = [row for row in body if any(row.cells)] or [heading]
    short = len(heading.cells) < width and not first.quoted_name and is_number(first.cells[0])
    return short and _resembles_names(first.cells, [row.cells for row in below])


def _require_units(row: Row, said: Said) -> None:
    """A second row of words holds units, but one word repeated may stand for a failed signal."""
    if said is not Said.YES and len(set(filter(None, row.cells[1:]))) == 1:
        raise ValueError(
            f"line {row.line}: {quote(row.cells[_end(row) - 1])} may be a unit or stand for "
            "missing values: name the file with --header, or write nan"
        )


def _below_titles(rows: list[Row], width: int, labelled: bool) -> list[Row]:
    """The rows from the first that may be data, in a table without a row of words as names."""
    below = 0
    for i, row in enumerate(rows):
        cells = [cell for cell in row.cells[:SAMPLE] if cell]
        if not cells:
            continue
        if kind(cells[0]) not in NAMES:
            break
        prose = len(cells) > 1 and kind(cells[1]) in NAMES
        if len(row.cells) != width:
            title = prose or len(cells) == 1 or not labelled
        else:  # A spreadsheet pads its titles to the width of the table.
            title = all(kind(cell) in NAMES for cell in cells) and (prose or not labelled)
        if not title:
            break
        below = i + 1
    if rows and below == len(rows):
        raise ValueError(f"line {rows[-1].line}: expected numbers, found {quote(cells[0])}")
    return rows[below:]


def _between_margins(
    heading: Row | None, body: list[Row], width: int, layout: Layout, note: Note
) -> tuple[int, int]:
    """The first column of the table and the one after its last, without the empty margins."""
    rows = [row for row in body if any(row.cells)]
    if not rows:
        return 0, width
    left, right = min(map(_start, rows)), min(max(map(_end, rows)), width)
    if heading is not None:  # A column with a name is never a margin.
        left, right = min(left, _start(heading)), max(right, min(_end(heading), width))
    elif not layout.skip_empty:
        # Empty columns may be missing values. Only a separator that ends each line is forgiven.
        length = right - (not any(is_number(row.cells[0]) for row in rows) and left == 0)
        if layout.signal_length is None or length == 1:
            forgiven = not layout.missing
        else:  # If the rows are whole signals without it, it cannot be a signal or a measurement.
            forgiven = length == layout.signal_length
        left, right = 0, right if width == right + 1 and forgiven else width
    if skipped := width - (right - left):
        note(f"skipped {skipped} empty column(s) at the edge")
    return left, right


def _settle(said: Said, marked: bool, doubt: str | None) -> bool:
    """Whether an edge of the table is names, from the flag and from what the file shows."""
    if said in (Said.YES, Said.NO):
        return said is Said.YES
    if not marked and doubt and said is Said.NOTHING:
        raise ValueError(doubt)
    return marked


def _first_row_is_names(body: list[Row], left: int, right: int, said: Said) -> bool:
    """Whether a first row that is not made of words names the columns nevertheless."""
    first, *below = (row.cells[left:right] for row in body)
    below = [cells for cells in below if len(cells) == right - left]
    if len(first) < 2 or not below:
        return said is Said.YES
    corner, rest, column = first[0], first[1:], [cells[0] for cells in below]
    labelled = all(cell and not is_number(cell) for cell in column)
    inner = [cells[1:] for cells in below]

    if corner == CORNER:
        marked, suspect = True, True
    elif not corner:  # pandas and spreadsheets leave the corner between the names empty.
        words = all(kind(cell) in NAMES for cell in column)
        marked = all(rest) and all(column) and (words or (len(rest) > 1 and _counts(rest)))
        suspect = all(rest) and all(column)
    elif kind(corner) in NAMES and not labelled:
        marked = len(rest) > 1 and _counts(rest)
        suspect = _form(corner) == corner or _resembles_names(rest, inner)
    elif kind(corner) in NAMES:
        forms = {_form(cell) for cell in column}
        odd = (len(forms) == 1 and len(column) > 1) or _is_index_heading(corner)
        marked = False
        suspect = _form(corner) not in forms and (odd or _resembles_names(rest, inner))
    else:
        # pandas numbers its columns from 0, and writes every float with a decimal mark.
        floats = not any(is_whole(cell) for cells in below for cell in cells[:SAMPLE])
        marked = len(first) > 2 and corner == "0" and _counts(first) and floats
        suspect = _counts(first) or _resembles_names(first, below)
    shown = ", ".join(map(quote, first[:4])) + ", …" * (len(first) > 4)
    doubt = (
        f"line {body[0].line}: {shown} may be column names or data: "
        "say which files have such names with --header"
    )
    if not corner:
        doubt += " (as data, its empty cell needs --missing)"
    return _settle(said, marked, doubt if suspect else None)


def _first_column_is_names(
    names: list[str] | None, rows: list[Row], left: int, right: int, said: Said
) -> tuple[bool, bool]:
    """Whether the first column names the rows, and whether only its being words shows it."""
    rows = [row for row in rows if len(row.cells) >= right]
    if right - left < 2 or not rows:
        return False, False
    column = [row.cells[left] for row in rows]
    kinds = {kind(cell) for cell in column}
    whole = all(map(is_whole, column))
    corner = names[0] if names and len(names) == right - left else None
    short = names is not None and len(names) == right - left - 1  # R leaves out the corner.
    if short and all(row.quoted_name for row in rows):
        return True, False
    if Kind.WORD in kinds and kinds <= {*NAMES, *GAPS}:
        return True, not (corner == "" or short or said is Said.YES or _is_index_heading(corner))

    if corner in ("", CORNER):
        marked = True
    elif Kind.SUFFIXED in kinds and kinds <= {*NAMES, *GAPS}:
        marked = _is_index_heading(corner)
    elif short:
        marked = right - left > 2 and _counts(column)
    else:
        marked = whole and _COUNTER.fullmatch(corner or "") is not None
    others = [row.cells[left + 1 : left + SAMPLE] for row in rows]
    suspect = (
        (Kind.NUMBER not in kinds and not kinds <= set(GAPS))
        or (short and whole)
        or (_is_index_heading(corner) and (whole or not kinds <= {Kind.NUMBER, *GAPS}))
        or (kinds == {Kind.NUMBER} and _resembles_names(column, list(zip(*others, strict=False))))
    )
    shown = ", ".join(map(quote, column[:3])) + ", …" * (len(column) > 3)
    doubt = (
        f"line {rows[0].line}: the first column, {shown}, may be row names or data: "
        "say which files have such names with --index"
    )
    return _settle(said, marked, doubt if suspect else None), False


def _is_index_heading(cell: str | None) -> bool:
    return cell is not None and bool(_COUNTER.fullmatch(cell) or _LABEL.fullmatch(cell))


def _form(name: str) -> str:
    """What the names of a series, such as s9 and s10, have in common."""
    return re.sub(r"[0-9]+", "0", name)


def _counts(cells: list[str]) -> bool:
    return any(all(cell == str(j) for j, cell in enumerate(cells, first)) for first in (0, 1))


def _resembles_names(edge: list[str], others: list[list[str]] | list[tuple[str, ...]]) -> bool:
    """Whether the first row or column differs from the others as labels and axes do."""
    edge = edge[:SAMPLE]
    rest = [[cell for cell in line[:SAMPLE] if is_number(cell)] for line in others]
    if not all(map(is_number, edge)):
        return 2 * sum(kind(cell) not in (Kind.NUMBER, *GAPS) for cell in edge) >= len(edge)
    if len(edge) < 2 or len(set(edge)) < len(edge):
        return False
    if len(edge) > 2 and _counts(edge):
        return True
    if all(map(is_whole, edge)) and not any(all(map(is_whole, line)) for line in rest if line):
        return True
    return _is_axis(edge) and not all(map(_is_axis, rest))


def _is_axis(cells: list[str]) -> bool:
    """Whether numbers are evenly spaced, or sorted for longer than chance allows."""
    values = np.array([value(cell) for cell in cells])
    if len(values) < 3 or not np.all(np.abs(values) < 1e300):
        return False
    steps = np.diff(values)
    ordered = bool(np.all(steps > 0) or np.all(steps < 0))
    return ordered and (len(values) >= LONG_RUN or np.allclose(steps, steps[0], 1e-6, 0))
