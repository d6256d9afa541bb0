"""The table [lines]: where crossings are counted."""

import math
import re
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.case.foreign import is_instance

MOST_LINES, MOST_POINTS = 100, 1000
_EXAMPLE = '"LINESTRING (10 4, 10 5)"'


def checked_lines(table: Any) -> dict[str, str | float]:
    if not isinstance(table, Mapping):
        raise ValueError(f"should be a table of names and lines, such as door = {_EXAMPLE}")
    if len(table) > MOST_LINES:
        raise ValueError(f"{len(table)} lines are over the limit of {MOST_LINES}")
    lines: dict[str, str | float] = {}
    for name, line in table.items():
        if not isinstance(name, str) or not name.isprintable() or not 0 < len(name) <= 40:
            raise ValueError(f"{name!r:.60} is no name. Use up to 40 printable characters")
        if isinstance(line, Real) and not isinstance(line, bool) and math.isfinite(line):
            lines[name] = float(line)
            continue
        text = line.wkt if is_instance(line, "shapely", "BaseGeometry") else line
        try:
            corners(text)
        except (ValueError, TypeError):
            raise ValueError(
                f"{name} should be WKT through 2 to {MOST_POINTS:,} different points, as in "
                f"{_EXAMPLE}, or in 1D a number, but is {line!r:.80}"
            ) from None
        lines[name] = text
    return lines


def corners(text: str) -> Array:
    """A row for each point of a line in 2D."""
    if not (match := re.fullmatch(r"(?is)\s*LINESTRING\s*\(([^()]*)\)\s*", text)):
        raise ValueError(text)
    points = np.array([point.split() for point in match[1].split(",", MOST_POINTS - 1)], float)
    if (
        points.shape[1:] != (2,)
        or not np.isfinite(points).all()
        or not np.ptp(points, axis=0).any()
    ):
        raise ValueError(text)
    return points


def line_faults(lines: Mapping[str, str | float], dimension: int) -> Iterator[str]:
    for name, line in lines.items():
        if dimension == 3:
            yield f"lines.{name}: crossings are counted in 1D and 2D only."
        elif isinstance(line, float) != (dimension == 1):
            kind = "a number" if dimension == 1 else f"WKT, as in {_EXAMPLE}"
            yield f"lines.{name}: in {dimension}D, give {kind}."
