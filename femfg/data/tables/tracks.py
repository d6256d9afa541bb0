"""Tables of tracks: an agent, a time or a frame, and a position in each row."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from femfg.arrays import Array, Indices, sealed
from femfg.case.markers import without_marker
from femfg.case.remarks import note
from femfg.case.tracks import UNLINKED, Tracks
from femfg.case.units import metres
from femfg.data.tables import limits
from femfg.data.tables.cells import find, listing, number, role
from femfg.data.tables.clock import clock
from femfg.data.tables.flags import flag_columns, without_flagged
from femfg.data.tables.lengths import stated_lengths
from femfg.data.tables.long import has_index
from femfg.data.tables.request import Request
from femfg.data.tables.table import Table

_HEADING_UNIT = re.compile(r"(?i)\bx(?:\s*/\s*|\s*[(\[]|_|,\s*| in )(\w+)\b(?!/)")
_PROSE_UNIT = re.compile(
    r"(?i)\b(?:(?:coordinates?|positions?)\b[^:]{0,30}\bin|units?\s*[:=])\s*(\w+)\b(?!/)"
)
_ARCHIVE = re.compile(r"(?i)id\s+fr(?:ame)?\s+x\b")
#: What some programs call the agent, where the table has no better name.
_OTHER_IDS = ("label", "name", "nr", "no", "number")


class Recording(NamedTuple):
    """Tracks in the unit of length of their file, and that unit in metres if the file states it."""

    tracks: Tracks
    unit: float | None = None
    #: The ids under each name in a column "population".
    members: dict[str, Indices] | None = None


def table_tracks(table: Table, request: Request) -> Recording:
    """Without names, the columns are id, time or frame, the coordinates, and perhaps a height."""
    limits.check_size(request.source, len(table.rows), limits.MAX_POSITIONS, "rows of tracks")
    named = any(role(name) in ("x", "y", "z") for name in table.names or [])
    if not named:
        table = _by_position(table, request)
    assert table.names is not None
    agent, coordinates = _columns(table.names, request)
    times = clock(table, request)
    if times is None and request.anonymous and request.timeless:
        times = np.zeros(len(table.rows))
    if times is None:
        raise request.error(
            f"none of the columns {listing(table.names)} is named t or frame. {_naming(request)}"
        )
    units = stated_lengths([table.names[column] for column in coordinates], request)
    points = without_marker(table.columns(coordinates, request), request.nodata)
    if units[0] and any(unit not in (None, units[0]) for unit in units):
        points = points * [(unit or units[0]) / units[0] for unit in units]
    if not (named or request.anonymous):
        _check_order(table, points, request)
    points = without_flagged(points, table, flag_columns(table, range(len(table.names))), request)
    ids = np.arange(len(points)) if agent is None else _ids(table, agent, request)
    tracks = Tracks(ids, sealed(times), sealed(points), source=request.source, rows=table.rows)
    unit = units[0] or _stated_unit(table.preamble)
    if request.populations and (column := find("population", table.names)) is not None:
        return _with_members(Recording(tracks, unit), table, column, request)
    return Recording(tracks, unit)


def _with_members(found: Recording, table: Table, column: int, request: Request) -> Recording:
    """Populations may each count their agents from 1."""
    ids, codes = found.tracks.ids, table.numbers[:, column]
    if (blank := np.isnan(codes) & (linked := ids != UNLINKED)).any():
        raise request.error("the population is missing. Name it.", table.rows[blank.argmax()])
    distinct, ranks = np.unique(np.nan_to_num(codes), return_inverse=True)
    apart = np.where(linked, ids * len(distinct) + ranks, UNLINKED)
    ids = apart if len(np.unique(apart)) > len(np.unique(ids)) else ids
    # No name has a point. That is a number, as NumPy writes it.
    names = {
        code: f"{value:g}" if "." in text and (value := number(text)) is not None else text
        for text, code in table.labels.get(column, {}).items()
    }
    members = {
        names.get(code, f"{code:g}"): np.unique(ids[linked & (ranks == rank)])
        for rank, code in enumerate(distinct)
        if (linked & (ranks == rank)).any()
    }
    return Recording(replace(found.tracks, ids=ids), found.unit, members)


def _ids(table: Table, column: int, request: Request) -> np.ndarray:
    """The ids as they stand, if that tells them apart. NaN marks a position in no track."""
    ids = table.numbers[:, column]
    if (unusable := np.abs(ids) >= 2.0**53).any():
        raise request.error(
            "the id has over 15 digits. Number the agents anew.", table.rows[unusable.argmax()]
        )
    if column in table.texts:
        return np.where(np.isnan(ids), np.nan, np.unique(ids, return_inverse=True)[1])
    return ids


def _naming(request: Request) -> str:
    names = '", "'.join([*(["t"] if request.anonymous else ["id", "frame"]), *request.coordinates])
    return f'Name them in their order, as in columns = ["{names}"], with "" for one to skip.'


def _columns(names: list[str], request: Request) -> tuple[int | None, list[int]]:
    """The columns of the id and of the coordinates. In 2D, z is a person's height."""
    roles = [role(name) for name in names]
    found = sorted(name for name in roles if name in ("x", "y", "z"))
    if found != list(request.coordinates) and (request.dimension, found) != (2, list("xyz")):
        raise request.error(
            f"the table has the coordinates {', '.join(found)}, but the case is "
            f"{request.dimension}D. {_naming(request)}"
        )
    if request.anonymous:
        return None, [roles.index(name) for name in request.coordinates]
    agents = [i for i, name in enumerate(roles) if name == "id"]
    # Beside a track_id, a plain id numbers the rows.
    agents = [i for i in agents if i != find("id", names)] or agents
    agents = agents or [i for name in _OTHER_IDS if (i := find(name, names)) is not None]
    if len(agents) != 1:
        raise request.error(
            f"exactly one of the columns {listing(names)} should be the agent's id. "
            f"{_naming(request)}"
        )
    return agents[0], [roles.index(name) for name in request.coordinates]


def _by_position(table: Table, request: Request) -> Table:
    width, least = table.numbers.shape[1], request.dimension + 2
    if request.anonymous and not table.names and least - 1 - request.timeless <= width < least:
        names = ["t", *request.coordinates][-width:]
        note(f"{request.source} has no header. Its columns are taken for {', '.join(names)}.")
        return replace(table, names=names)
    # The Jülich archive's header may name fewer columns than there are.
    most = width if any(map(_ARCHIVE.search, table.preamble)) else least + (request.dimension == 2)
    if table.names or not least <= width <= most:
        what = f"the columns {listing(table.names)}" if table.names else f"the {width} columns"
        raise request.error(f"nothing tells what {what} hold. {_naming(request)}")
    if width > least and has_index(table) and len(table.rows) > 2 * table.numbers[:, 1].max():
        raise request.error(f"the first column seems to number the rows. {_naming(request)}")
    second = table.numbers[:, 1]
    counted = np.array_equal(second, second.round(), equal_nan=True)
    names = ["id", "frame" if counted else "t", *request.coordinates]
    note(f"{request.source} has no header. Its columns are taken for {', '.join(names)}.")
    return replace(table, names=names + [""] * (width - least))


def _check_order(table: Table, points: Array, request: Request) -> None:
    """An agent moves little from one row to the next, whereas a frame's agents are far apart."""
    sample = slice(200_000)
    first, second, points = table.numbers[sample, 0], table.numbers[sample, 1], points[sample]

    def typical_step(ids: Array, times: Array) -> float:
        order = np.lexsort([times, ids])
        steps = np.linalg.norm(np.diff(points[order], axis=0), axis=1)[np.diff(ids[order]) == 0]
        steps = steps[np.isfinite(steps)]
        return float(np.median(steps)) if len(steps) else np.inf

    as_read, swapped = typical_step(first, second), typical_step(second, first)
    if swapped < 0.7 * as_read:
        names = '", "'.join(["frame", "id", *request.coordinates])
        raise request.error(
            "the first column seems to hold the frame and the second the id, as in the ETH and "
            f'UCY files. If so, set columns = ["{names}"]. If not, name them in their own order.'
        )


def _stated_unit(lines: tuple[str, ...]) -> float | None:
    matches = (
        m for rule in (_HEADING_UNIT, _PROSE_UNIT) for line in lines for m in rule.finditer(line)
    )
    return next(filter(None, (metres(match[1]) for match in matches)), None)
