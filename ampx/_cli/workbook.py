"""Excel workbooks, read by openpyxl. Each sheet with numbers is judged as a text table is."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ampx._cli import block, convert
from ampx._cli.cells import is_number
from ampx._cli.table import Layout, Note, Row, Table


def sheets(
    path: Path, layout: Layout, note: Note, stack: contextlib.ExitStack
) -> dict[str, Callable[[], Table]]:
    import openpyxl

    stack.enter_context(warnings.catch_warnings())
    warnings.filterwarnings("ignore", module="openpyxl")  # It warns of styles that it would lose.
    file = stack.enter_context(path.open("rb"))  # Given a name, openpyxl insists on its suffix.
    book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    stack.callback(book.close)
    found: dict[str, Callable[[], Table]] = {}
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table.
        if any(is_number(_text(cell)) for row in sheet.values for cell in row):
            found[sheet.title] = functools.partial(_read, sheet, layout, note)
    return found


def _read(sheet: Any, layout: Layout, note: Note) -> Table:
    texts = []
    for cells in sheet.iter_rows():
        # A cell with only a format is no part of the table. One that holds empty text is.
        used = [j for j, c in enumerate(cells, 1) if c.value is not None or c.data_type != "n"]
        texts.append([_text(cell.value) for cell in cells[: max(used, default=0)]])
    while not texts[-1]:
        texts.pop()
    width = max(map(len, texts))
    rows = [Row(n, cells + [""] * (width - len(cells))) for n, cells in enumerate(texts, 1)]
    found = block.find(block.first_rows(rows), layout, note)
    return convert.convert(rows[found.first_line - 1 :], found, layout, ",", note)


def _text(value: Any) -> str:
    return "" if value is None else str(value).strip().replace("−", "-")
