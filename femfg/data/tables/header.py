"""Tell the title lines, the header and the first row of data apart."""

import re
from itertools import takewhile
from statistics import mode

from femfg.case.units import metres, seconds
from femfg.data.tables.cells import COMMENT, census, coordinate, role, unit_of

#: The number of a line or a spreadsheet row, counted from 1, and its cells.
type Row = tuple[int, list[str]]
# Cut at its spaces, a title such as "Values along x" would pass for a header.
_PROSE = {"against", "along", "and", "are", "at", "by", "is", "of", "on", "over", "versus", "vs"}


def is_blank(cells: list[str]) -> bool:
    return not "".join(cells).strip()


def trimmed(cells: list[str]) -> list[str]:
    """The cells up to the last that holds something."""
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


def find_header(head: list[Row]) -> tuple[list[str] | None, list[Row]]:
    """The column names, if any, and the rows of data among the first rows, none of them blank."""
    content = [row for row in head if not COMMENT.match(row[1][0])]
    data = content[_first_data_row([cells for _, cells in content]) :]
    if not data:
        return None, []
    width = mode(len(cells) for _, cells in data)
    filled = min(width, max(len(trimmed(cells)) for _, cells in data))
    above = [cells for row, cells in reversed(head) if row < data[0][0]][:1000]
    if len(above) > 1 and _are_units(above[0]) and len(above[0]) == len(above[1]):
        # TrackMate has three rows of names. Those of the first are the same in every language.
        top = list(takewhile(lambda cells: len(cells) == len(above[0]), above[1:4]))
        names = _uncommented(next(filter(_names_coordinates, top[::-1]), top[0]))
        units = (unit.strip(" ()[]") for unit in _uncommented(above[0]))
        above[:2] = [[_with_unit(*pair) for pair in zip(names, units, strict=True)]]
    for cells in above:
        for names in (_uncommented(cells), _words(cells)):
            # R's write.table gives its column of row numbers no heading.
            if len(names) == filled - 1 and [row[0] for _, row in data[:2]] == ["1", "2"]:
                names = ["", *names]
            if _names_coordinates(names) and len(trimmed(names)) <= width and len(names) >= filled:
                return names, data
    plain = [cells for cells in above if not COMMENT.match(cells[0])]
    for cells in plain:
        # A header that does not fit is kept, so that the rows are refused rather than misread.
        if _names_coordinates(cells) and all(coordinate(c) or " " not in c.strip() for c in cells):
            return _uncommented(cells), data
    if plain and filled <= len(trimmed(plain[0])) <= width and not _is_prose(plain[0]):
        return _uncommented(plain[0]), data
    return None, data


def _first_data_row(rows: list[list[str]]) -> int:
    """A row with a typing error must count as data, to be refused, and not pass for a title."""
    counts = []
    for cells in rows:
        counts.append(census(cells[:50]))
        if counts[-1][0] and not counts[-1][1]:
            break
    start = len(counts) - 1
    if not counts or counts[start][1]:  # Every row has text: a column of labels, perhaps.
        start = len(rows)
    headers = [i for i in range(start) if _names_coordinates(rows[i])]
    if headers:
        return next((i for i in range(headers[0] + 1, start) if _fits(rows, counts, i)), start)
    while start and counts[start - 1][0] >= max(counts[start - 1][1], 1):
        if not 0 <= len(rows[-1]) - len(rows[start - 1]) <= 1:
            break
        start -= 1
    # A row of nothing but NaN is data too.
    while start and not counts[start - 1][1]:
        start -= 1
    return start


def _fits(rows: list[list[str]], counts: list[tuple[int, int]], index: int) -> bool:
    """Whether a row below a header is data, rather than units or the header itself."""
    return counts[index][0] > 0 and not any(map(_names_coordinates, rows[index : index + 5]))


def _with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit and unit != unit_of(name) else name


def _are_units(cells: list[str]) -> bool:
    cells = [cell for cell in _uncommented(cells) if cell]
    if cells and all(re.fullmatch(r"[(\[].*[)\]]", cell) for cell in cells):
        return True
    words = [cell.strip(" ()[]") for cell in cells]
    return any(metres(word) or seconds(word) for word in words) and not any(map(role, cells))


def _names_coordinates(cells: list[str]) -> bool:
    cells = cells[:50]
    return any(map(coordinate, cells)) and not census(cells)[0] and not _is_prose(cells)


def _is_prose(cells: list[str]) -> bool:
    return any(cell.strip(" .").lower() in _PROSE for cell in cells)


def _uncommented(cells: list[str]) -> list[str]:
    marker = COMMENT.match(cells[0])
    return [cell.strip() for cell in (cells[0][marker.end() if marker else 0 :], *cells[1:])]


def _words(cells: list[str]) -> list[str]:
    """The names in a line such as "# columns: x (m)  u", whose separator is not the data's."""
    line = " ".join(_uncommented(cells[:50]))[:1000].rpartition(":")[2]
    return re.findall(r"[^\s,;(\[]+(?:\s?[(\[][^)\]]*[)\]])?", line)
