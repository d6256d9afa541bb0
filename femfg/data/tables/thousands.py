"""Thousands separators, which are removed only where the table itself shows what they are."""

import re
from collections.abc import Iterable

_BLANKS = " '’\u00a0\u202f\u2009"
#: 1,234.5 and 1,234,567 can be read in one way only, and so can 1 234. But 1,234 cannot.
_EVIDENT = re.compile(
    rf"[-+−]?[1-9]\d{{0,2}}(?:([{_BLANKS}])\d{{3}}(?:\1\d{{3}})*(?:[.,]\d*)?"
    r"|([.,])\d{3}(?:(?:\2\d{3})+|(?:\2\d{3})*(?!\2)[.,]\d+))"
)
_DECIMAL = re.compile(r"[-+−]?(?![1-9]\d{0,2}[.,]\d{3}$)\d+([.,])\d+")
DOUBTFUL = re.compile(r"\s*[-+−]?[1-9]\d{0,2},\d{3}\s*")


def grouping_mark(cells: Iterable[str]) -> str | None:
    """The character that groups thousands, if some cell proves it."""
    matches = (_EVIDENT.fullmatch(cell.strip()) for cell in cells)
    return next((match[1] or match[2] for match in matches if match), None)


def spare_mark(cells: Iterable[str]) -> str | None:
    """The comma if only points are evidently decimal marks, and the other way round."""
    matches = (_DECIMAL.fullmatch(cell.strip()) for cell in cells)
    decimal = {match[1] for match in matches if match}
    return ({".", ","} - decimal).pop() if len(decimal) == 1 else None


def ungrouped(cells: list[str], mark: str | None) -> list[str]:
    if mark is None or mark not in "".join(cells):
        return cells
    grouped = re.compile(rf"\s*[-+−]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:(?![{mark}])[.,]\d*)?\s*")
    return [cell.replace(mark, "") if grouped.fullmatch(cell) else cell for cell in cells]
