"""Rasters in text, whose header places them: ESRI ASCII grids, and those of GRASS."""

import re
from pathlib import Path

import numpy as np

from femfg.arrays import Array
from femfg.case.markers import without_marker
from femfg.case.samples import Samples
from femfg.data.tables import limits
from femfg.data.tables.cells import number
from femfg.data.tables.grids import tensor_samples
from femfg.data.tables.request import Request
from femfg.files.text import read_text

_ENTRY = re.compile(r"[\s#%\"]*([A-Za-z][A-Za-z_ -]*?)[\s:=,;\"]+([^\s;\"]*[\w*.])[\s,;\"]*")
_SYNONYMS = {
    "cols": "ncols", "rows": "nrows", "xllcentre": "xllcenter", "yllcentre": "yllcenter",
    "xcellsize": "dx", "ycellsize": "dy", "cellsizex": "dx", "cellsizey": "dy", "xdim": "dx",
    "ydim": "dy", "nodatavalue": "nodata", "null": "nodata", "west": "xllcorner",
    "south": "yllcorner",
}  # fmt: skip
_KEYS = {
    "ncols", "nrows", "xllcorner", "yllcorner", "xllcenter", "yllcenter", "east", "north",
    "cellsize", "dx", "dy", "nodata", "byteorder", "type",
}  # fmt: skip


def is_raster(text: str) -> bool:
    """Whether the start of a text states a raster's size or corner."""
    keys = {entry[0] for line in text.split("\n", 40)[:40] if (entry := _entry(line))}
    return {"ncols", "nrows"} <= keys and bool(keys & _KEYS - {"ncols", "nrows", "type"})


def raster_samples(path: Path, request: Request) -> Samples:
    """Each value is at the centre of its cell, and the first row is the northernmost."""
    if request.dimension != 2 or request.kind != "field":
        raise request.error("this is a raster, which holds one field of a 2D case.")
    request.orientation("yx")
    lines = read_text(path, limits.MAX_BYTES).split("\n")
    header, start = _header(lines, request)
    counts = [_count(header, key, request) for key in ("nrows", "ncols")]
    limits.check_size(request.source, counts[0] * counts[1], limits.MAX_READINGS, "readings")
    values, rows = _values(lines, start, request)
    if len(values) != counts[0] * counts[1]:
        raise request.error(
            f"the header announces {counts[0]} rows of {counts[1]} values, but {len(values):,} "
            "follow it. Export the raster again."
        )
    ticks = [
        _centres(header, "y", "north", counts[0], request)[::-1],
        _centres(header, "x", "east", counts[1], request),
    ]
    values = without_marker(values, header.get("nodata")).reshape(counts)
    return tensor_samples(values, ticks, "yx", request.source, rows[:: counts[1]].astype(int))


def _entry(line: str) -> tuple[str, float | None] | None:
    if len(line) > 200 or not (match := _ENTRY.fullmatch(line)):
        return None
    key = re.sub(r"[_ -]", "", match[1].lower())
    return _SYNONYMS.get(key, key), np.nan if match[2] == "*" else number(match[2])


def _header(lines: list[str], request: Request) -> tuple[dict[str, float], int]:
    """The entries, and the index of the first line after them."""
    header: dict[str, float] = {}
    for index, line in enumerate(lines):
        key, value = _entry(line) or ("", None)
        first = re.split(r"[\s,;]", line.strip(' \t"')[:50])[0]
        if key in ("byteorder", "type"):
            continue
        if key in _KEYS and value is not None and key not in header:
            header[key] = value
        elif first == "*" or (first and number(first) is not None):
            if header:
                return header, index
        elif header and first and first[0] not in "#%":
            raise request.error(
                f'"{line.strip():.60}" is not understood in the header of a raster, and could '
                "change its meaning. Correct it, or remove it.",
                index + 1,
            )
    return header, len(lines)


def _count(header: dict[str, float], key: str, request: Request) -> int:
    count = header.get(key, 0.0)
    if not (count >= 1 and count.is_integer()):
        raise request.error(f"{key} in the header should be a positive whole number.")
    return int(count)


def _centres(header: dict[str, float], axis: str, far: str, count: int, request: Request) -> Array:
    corner, centre = header.get(f"{axis}llcorner"), header.get(f"{axis}llcenter")
    step = header.get(f"d{axis}", header.get("cellsize", np.nan))
    if corner is not None and far in header:
        step = (header[far] - corner) / count
    if not 0 < step < np.inf:
        raise request.error("the header needs a positive cellsize, or dx and dy.")
    if corner is not None and centre is None:
        return corner + step * (np.arange(count) + 0.5)
    if centre is not None and corner is None:
        return centre + step * np.arange(count, dtype=float)
    raise request.error(f"the header needs either {axis}llcorner or {axis}llcenter.")


def _values(lines: list[str], start: int, request: Request) -> tuple[Array, Array]:
    """The numbers, however they are spread over the lines, and the line of each."""
    parts = [np.empty(0)]
    for row, line in enumerate(lines[start:], start + 1):
        cells = re.split(r"[#%]", line, maxsplit=1)[0].replace('"', "").replace(";", " ").split()
        if len(cells) == 1 or any(cell.endswith(",") for cell in cells[:1]):
            cells = " ".join(cells).replace(",", " ").split()
        try:
            parts.append(np.array(cells, dtype=float))
        except ValueError:
            numbers = [np.nan if cell == "*" else number(cell) for cell in cells]
            if None in numbers:
                text = cells[numbers.index(None)]
                raise request.error(f'"{text:.40}" is not a number. Correct it.', row) from None
            parts.append(np.array(numbers, dtype=float))
    rows = np.repeat(start + np.arange(len(parts), dtype=float), [len(part) for part in parts])
    return np.concatenate(parts), rows
