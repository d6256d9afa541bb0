"""Rows of cells from a sheet of an .xlsx workbook."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO
from zipfile import ZipFile

from femfg.data.tables import limits
from femfg.data.tables.cells import find, listing
from femfg.data.tables.header import Row, trimmed
from femfg.data.tables.request import Request

_SHEET_ROWS = 2**20  # Excel's own limit.


def sheet_rows(path: Path, request: Request) -> tuple[Iterator[Row], Request]:
    """The chosen sheet's rows, and the request with `variable` cut down to a column's name."""
    with (
        limits.parsing(request.source, "an .xlsx workbook"),
        path.open("rb") as file,
        warnings.catch_warnings(action="ignore"),  # They concern styles, which do not matter.
    ):
        limits.check_archive(request.source, ZipFile(file))
        title, column = _choose(_sheets(file), request)
        rows, suspects = _cells(_sheets(file)[title], request)
        if suspects:
            _check_formulas(_sheets(file, values=False)[title], suspects, request)
    width = max(map(len, rows))
    limits.check_size(request.source, width * len(rows), limits.MAX_NUMBERS, "cells")
    padded = (cells + [""] * (width - len(cells)) for cells in rows)
    return enumerate(padded, 1), replace(request, variable=column)


def _sheets(file: BinaryIO, values: bool = True) -> dict[str, Any]:
    from openpyxl import load_workbook

    sheets = load_workbook(file, read_only=True, data_only=values, keep_links=False).worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # Many programs declare the extent of a sheet wrongly.
    return {sheet.title: sheet for sheet in sheets}


def _choose(sheets: dict[str, Any], request: Request) -> tuple[str, str | None]:
    """`variable` is a sheet, "sheet!column", or a column of the only sheet with numbers."""
    titles, variable = list(sheets), request.variable
    if variable:
        for title, _, column in ((variable, "", ""), variable.rpartition("!")):
            if title and (index := find(title, titles)) is not None:
                return titles[index], column or None
    visible = [title for title in titles if sheets[title].sheet_state == "visible"]
    candidates = [title for title in visible if _has_numbers(sheets[title])] or visible[:1]
    if len(candidates) != 1:
        raise request.error(
            f"the workbook has the sheets {listing(candidates)}. Choose one with "
            'variable = "sheet" or "sheet!column" beside `file`, or save it as a file of its own.'
        )
    return candidates[0], variable


def _has_numbers(sheet: Any) -> bool:
    rows = sheet.iter_rows(max_row=500, values_only=True)
    return any(isinstance(value, int | float) for row in rows for value in row)


def _cells(sheet: Any, request: Request) -> tuple[list[list[str]], set[tuple[int, int]]]:
    """The cells as text, and the places of those that are stored but have no value."""
    from openpyxl.cell.read_only import EMPTY_CELL

    rows: list[list[str]] = []
    suspects: set[tuple[int, int]] = set()
    width = 0
    for cells in sheet.iter_rows():
        width = max(width, len(cells))
        limits.check_size(request.source, len(rows) + 1, _SHEET_ROWS, "rows")
        limits.check_size(request.source, width * len(rows), limits.MAX_NUMBERS, "cells")
        stored = [cell for cell in cells if cell is not EMPTY_CELL]
        suspects.update((c.row, c.column) for c in stored if c.value is None and c.data_type == "n")
        texts = [""] * len(cells)
        for cell in stored:
            texts[cell.column - 1] = "" if cell.value is None else str(cell.value)
        rows.append(trimmed(texts))
    return rows or [[]], suspects


def _check_formulas(sheet: Any, suspects: set[tuple[int, int]], request: Request) -> None:
    """A formula that was never calculated would pass for a missing reading."""
    for cells in sheet.iter_rows(max_row=max(suspects)[0]):
        for cell in cells:
            if cell.data_type == "f" and (cell.row, cell.column) in suspects:
                raise request.error(
                    f"the formula in {cell.coordinate} has no stored result. "
                    "Open the workbook in a spreadsheet program and save it.",
                    cell.row,
                )
