"""The text files of LaVision's DaVis, whose first line has the units in place of a header."""

import re
from dataclasses import replace

import numpy as np

from femfg.case.remarks import doubt, note
from femfg.data.tables.request import Request
from femfg.data.tables.table import Table

_QUANTITY = re.compile(r'"[^"]*"\s+"([^"]*)"')


def first_line(lines: list[str]) -> str:
    return lines[0] if lines and re.match(r"#\s*DaVis\b", lines[0]) else ""


def with_header(table: Table, line: str, request: Request) -> Table:
    """DaVis writes a vector that is masked or rejected as zeros."""
    *lengths, speed = _QUANTITY.findall(line) or [""]
    count = len(lengths)
    if table.names or "vector" not in line or count > 3 or table.numbers.shape[1] != 2 * count:
        doubt(f'{request.source}: the header "{line:.60}" is not applied. Name columns and units.')
        return table
    names = [f"{axis} ({unit})" for axis, unit in zip("xyz", lengths, strict=False)]
    names += [f"v{axis} ({speed})" for axis in "xyz"[:count]]
    numbers = table.numbers.copy()
    if (masked := ~numbers[:, count:].any(axis=1)).any():
        numbers[masked, count:] = np.nan
        note(f"{request.source}: {masked.sum():,} vectors are zero, and so count as masked.")
    return replace(table, numbers=numbers, names=names)
