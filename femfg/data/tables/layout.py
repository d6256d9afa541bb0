"""Decide whether a table is long, a bare matrix, or a matrix bordered by its coordinates."""

import re
from dataclasses import replace

import numpy as np

from femfg.arrays import Array
from femfg.case.markers import without_marker
from femfg.case.remarks import doubt
from femfg.case.samples import Samples
from femfg.data.tables.cells import coordinate, find, number
from femfg.data.tables.grids import bare_samples, tensor_samples
from femfg.data.tables.long import has_index, long_samples, names_coordinates, renamed
from femfg.data.tables.request import Request
from femfg.data.tables.table import Table
from femfg.data.tables.totals import ends_in_totals

#: Entries of a header that would place or convert the values, if they were understood.
_CONVERTS = re.compile(r"(?i)\b(?:scale(?:[ _]?factor)?|(?:add_)?offset|multiplier)\W{1,5}[-+.\d]")
_PLACES = re.compile(
    r"(?i)\b(?:[xy]ll\w*|cell[ _]?size|pixel[ _]?size|origin|extent|bounds|spacing|resolution"
    r"|d[xy]|[xy]_?(?:0|min|max|start|range)|north|south)\W{1,5}[-+.\d]"
)
_NODATA = re.compile(
    r"(?i)(?:\bno[ _-]?data|\bmissing|(?:\b|_)fill)(?:[ _]?values?)?"
    r"[\s:=,;\"]+([-+]?\.?\d[\d.e+-]*)[\s,;\"]*$"
)


def table_samples(table: Table, request: Request) -> Samples:
    """Without a header, dimension + 1 columns are a long table, unless `axes` says matrix."""
    table = renamed(table, request)
    if ends_in_totals(table.numbers):
        raise request.error("this row holds the totals of the columns. Remove it.", table.rows[-1])
    _heed(_CONVERTS, table, request, "Convert the values yourself if it applies to them")
    marker = _declared_marker(table)
    if marker is not None and request.nodata is None:
        request = replace(request, nodata=marker)
    samples = _by_layout(table, request)
    if marker is not None and marker == request.nodata:
        samples = replace(samples, values=without_marker(samples.values, marker))
    return samples


def _declared_marker(table: Table) -> float | None:
    """The value that a line such as "# nodata: -9999" declares to stand for a missing reading."""
    matches = (_NODATA.search(line) for line in table.preamble)
    # "Missing: 3" may well be a count.
    marks = (m[1] for m in matches if m and (m[1][0] == "-" or not re.match(r"(?i)missing", m[0])))
    return next(map(number, marks), None)


def _heed(pattern: re.Pattern[str], table: Table, request: Request, remedy: str) -> None:
    if line := next(filter(pattern.search, table.preamble), None):
        doubt(f'{request.source}: the header "{line:.60}" is not applied. {remedy}.')


def _by_layout(table: Table, request: Request) -> Samples:
    height, width = table.numbers.shape
    if request.variable is not None and not table.names:
        raise request.error(
            f'variable = "{request.variable}" names nothing in this file. '
            "Remove the key, or name the columns in a header."
        )
    if names_coordinates(table) or (request.kind == "velocity" and request.dimension > 1):
        return long_samples(table, request)
    if request.dimension == 1 and (width == 1 or (height == 1 and width > 2)):
        if request.variable is not None and find(request.variable, table.names or []) is None:
            raise request.error(f'no column is named "{request.variable}". Remove `variable`.')
        return _bare(table, request)
    if request.dimension == 2:
        if _is_bordered(table, request):
            return _bordered(table, request)
        indexed = width == 4 and has_index(table)
        is_long = request.variable or indexed or (width == 3 and (table.names or height != 3))
        if request.axes or (not is_long and not table.names and width > 2 and height > 1):
            return _bare(table, request)
    return long_samples(table, request)


def _bare(table: Table, request: Request) -> Samples:
    values = table.columns(range(table.numbers.shape[1]), request)
    if request.dimension == 2 and request.axes is None:
        raise request.error(
            f"{values.shape[0]} rows of {values.shape[1]} numbers are taken for a matrix, whose "
            'orientation is not stated. Beside `file`, set axes = "xy" if x changes from row to '
            'row, or axes = "yx" if y does, as with meshgrid. If they are a list of readings, '
            "give the columns x,y,value of a 2D case, with that header."
        )
    if table.gap is not None:
        raise request.error(
            "an empty row in a grid without coordinates could be a spacer or missing readings. "
            "Delete it, or fill it with NaN.",
            table.gap,
        )
    if ends_in_totals(values.T):
        raise request.error("the last column holds the totals of the rows. Remove it.")
    _heed(_PLACES, table, request, "If it places the values, save them with their coordinates")
    if request.dimension == 1:
        rows = np.repeat(table.rows, values.shape[1])
        return bare_samples(values.ravel(), "x", request, rows)
    if any(len(v) > 3 and _counts(v[:, 0]) and not _is_even(v[:, 1]) for v in (values, values.T)):
        raise _numbered(table, request)
    if table.names and _is_even(values[:, 0]) and not _is_even(values[:, 1:2].ravel()):
        raise request.error(
            "the first column looks like coordinates, but the headings are not numbers. "
            "Make them the other coordinate, or remove them and the first column."
        )
    if table.margin:
        doubt(
            f"{request.source}: empty cells around the matrix are ignored, which leaves "
            f"{values.shape[0]} × {values.shape[1]}. If they are missing readings, write NaN."
        )
    return bare_samples(values, request.orientation(), request, table.rows)


def _bordered(table: Table, request: Request) -> Samples:
    numbers = table.columns(range(table.numbers.shape[1]), request, corner=False)
    if not np.isfinite(numbers[0, 1:]).all():
        raise request.error("a coordinate is missing or infinite. Fill it in.", table.rows[0])
    axes = request.orientation(_corner_axes(table.corner))
    ticks = numbers[1:, 0], numbers[0, 1:]
    return tensor_samples(numbers[1:, 1:], ticks, axes, request.source, table.rows[1:])


def _corner_axes(corner: str) -> str | None:
    r"""A corner "y\x" names rows, then columns; pandas writes the rows' name alone."""
    letters = "".join(coordinate(part) or "?" for part in re.split(r"\\+", corner))
    return {"x": "xy", "xy": "xy", "y": "yx", "yx": "yx"}.get(letters)


def _is_bordered(table: Table, request: Request) -> bool:
    """Whether the first row and column are coordinates. Refuses a matrix that reads both ways."""
    numbers = table.numbers
    if min(numbers.shape) < 3:
        return False
    top, left = numbers[0, 1:], numbers[1:, 0]
    if _corner_axes(table.corner):
        return True
    ordered = [_is_monotone(ticks) or _is_even(np.sort(ticks)) for ticks in (top, left)]
    if table.corner:
        return all(ordered)
    if np.isnan(numbers[0, 0]):
        if _counts(top) and _counts(left):
            raise _numbered(table, request)
        if all(ordered) and not (_continues(numbers) or _continues(numbers.T)):
            return True
        doubtful = all(ordered) or _is_even(top) or _is_even(left)
    else:
        # MATLAB users write [0 x; y U].
        in_step = _is_even(numbers[0]) or _is_even(numbers[:, 0])
        doubtful = _is_even(top) and _is_even(left) and not in_step
    if doubtful:
        table.columns(range(numbers.shape[1]), request)  # A typing error is the likelier cause.
        raise request.error(
            "the first row and column could be coordinates or readings. If they are coordinates, "
            "write y\\x (rows are y) or x\\y in the corner. If not, save columns x,y,value. "
            "Coordinates must all be present.",
            table.rows[0],
        )
    return False


def _numbered(table: Table, request: Request) -> Exception:
    return request.error(
        "the matrix seems to have row or column numbers 0, 1, 2, ... Save it without them (in "
        "pandas: index=False, header=False), or write y\\x or x\\y in the corner if they are "
        "coordinates.",
        table.rows[0],
    )


def _counts(ticks: Array) -> bool:
    return np.array_equal(ticks, np.arange(len(ticks)))


def _is_monotone(ticks: Array) -> bool:
    return bool((ticks[1:] > ticks[:-1]).all() or (ticks[1:] < ticks[:-1]).all())


def _is_even(ticks: Array) -> bool:
    """Evenly spaced, up to the rounding of printed coordinates."""
    steps = np.diff(ticks)
    return len(steps) > 1 and bool(np.ptp(steps) < 0.02 * abs(steps.mean()))


def _continues(numbers: Array) -> bool:
    """Whether the first row extends the next two smoothly, as readings would."""
    first, second, third = numbers[:3, 1:]
    return bool(np.abs(first - 2 * second + third).max() < np.abs(third - second).max() / 2)
