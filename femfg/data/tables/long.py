"""Tables with one reading in each row: find the coordinates and the value."""

import re
from dataclasses import replace

import numpy as np

from femfg.arrays import Array
from femfg.case.markers import without_marker
from femfg.case.remarks import doubt
from femfg.case.samples import Samples
from femfg.case.units import counts_frames
from femfg.data.tables.cells import coordinate, find, listing, plain, role, unit_of
from femfg.data.tables.checks import checked, checked_points
from femfg.data.tables.clock import clock
from femfg.data.tables.flags import flag_columns, without_flagged
from femfg.data.tables.lengths import in_case_units, is_per_frame
from femfg.data.tables.request import Request
from femfg.data.tables.table import Table

_INDEX = re.compile(r"|unnamed: \d+|index|idx|id|row|no\.?|nr\.?|#|[ijk]|sensor([ _]?id)?")
_VALUE = re.compile(r"u|u0|u_t|b|m|values?|obstacle|density|terminal_rate")
_SIGMA = re.compile(r"sigma|σ|std|stdev|stddev|sd|uncertainty")


def long_samples(table: Table, request: Request) -> Samples:
    is_vector = request.kind == "velocity"
    coordinates, others = _roles(table, request, spare=request.dimension if is_vector else 1)
    errors = []
    if request.sigma is not None:
        errors = [_named("sigma", request.sigma, table, others, request)]
        others.remove(errors[0])
    names, times = table.names or [], None
    chosen = find(request.variable, names) if request.variable else None
    flags = flag_columns(table, (i for i in others if i != chosen))
    flags *= len(flags) < len(others)  # A lone mask is a value.
    others = [i for i in others if i not in flags]
    clocks = [i for i in others if names and role(names[i]) in ("t", "frame") and i != chosen]
    # A lone T is a value, such as a temperature.
    if clocks and len(clocks) < len(others):
        others = [i for i in others if i not in clocks]
        # The rate may be there for the velocity alone.
        spare = any(map(is_per_frame, names)) and all(role(names[i]) == "t" for i in clocks)
        spare &= not any(counts_frames(unit_of(names[i])) for i in clocks)
        times = clock(
            replace(table, names=[n * (i in clocks) for i, n in enumerate(names)]),
            replace(request, frame_rate=None) if spare else request,
        )
    columns = _components(table, others, request) if is_vector else []
    columns = columns or [_value_column(table, others, request)]
    # Markers and flags speak of the numbers as they stand, so units come last.
    values = without_marker(table.columns(columns, request), request.nodata)
    values = without_flagged(values, table, flags, request)
    values = np.hstack([values, table.columns(errors, request)])
    points, values = in_case_units(table, coordinates, columns + errors, values, request)
    values, sigma = values[:, : len(columns)], values[:, -1] if errors else None
    points = points if coordinates else np.zeros((len(values), 1))
    return checked(
        Samples(
            points, values if is_vector else values[:, 0],
            times=times, sigma=sigma, source=request.source, rows=table.rows,
        )
    )  # fmt: skip


def series_samples(table: Table, request: Request) -> Samples:
    """Readings of one number. Without a header, the columns are t and the value."""
    width = table.numbers.shape[1]
    if not table.names and width > 2:
        raise request.error(f"there are {width} columns, but a series has t,value. Name them.")
    return long_samples(replace(table, names=table.names or ["t", "value"][-width:]), request)


def renamed(table: Table, request: Request) -> Table:
    """The table under the names of `columns`. Columns beyond them are skipped."""
    if request.columns is None:
        return table
    width = table.numbers.shape[1]
    if len(request.columns) > width:
        raise request.error(f"columns has {len(request.columns)} names for {width} columns.")
    names = [*request.columns, *[""] * (width - len(request.columns))]
    stated = [role(name) for name in table.names or []]
    for index, name in enumerate(names):
        others = [i for i, found in enumerate(stated) if found and found == role(name) and names[i]]
        if others and index not in others:
            raise request.error(
                f'columns puts "{name}" in column {index + 1}, but the header has it in column '
                f"{others[0] + 1}. Remove the key, or correct the header."
            )
    for index, old in enumerate((table.names or [])[:width]):
        if names[index] and role(names[index]) and unit_of(old) and not unit_of(names[index]):
            names[index] += f" ({unit_of(old)})"
    kept = [index for index, name in enumerate(names) if name]
    return Table(
        table.numbers[:, kept], table.rows, [names[index] for index in kept],
        {new: table.texts[old] for new, old in enumerate(kept) if old in table.texts},
        table.corner if names[0] else "", preamble=(*(table.names or ()), *table.preamble),
        labels={new: table.labels[old] for new, old in enumerate(kept) if old in table.labels},
    )  # fmt: skip


def long_points(table: Table, request: Request) -> Array:
    coordinates, _ = _roles(table, request, spare=0)
    return checked_points(table.columns(coordinates, request), request.source, table.rows)


def names_coordinates(table: Table) -> bool:
    return any(map(coordinate, table.names or []))


def has_index(table: Table) -> bool:
    """Whether the first column counts the rows, as pandas and R make it."""
    first = table.numbers[:, 0]
    if table.names:
        return bool(_INDEX.fullmatch(plain(table.names[0])))
    return len(first) > 2 and first[0] in (0, 1) and bool((np.diff(first) == 1).all())


def _roles(table: Table, request: Request, spare: int) -> tuple[list[int], list[int]]:
    """The columns of x, y, z, and the others, of which there are at least `spare`."""
    dimension, width = request.dimension, table.numbers.shape[1]
    if request.kind == "series":
        return [], list(range(width))
    readings = [f"v{axis}" for axis in request.coordinates] if spare > 1 else ["value"] * spare
    header = ",".join([*request.coordinates, *readings])
    if table.names and names_coordinates(table):
        letters = [coordinate(name) for name in table.names]
        found = sorted(filter(None, letters))
        # "x,y" in 1D and "x,y,z" in 2D are graphs: the last letter is the value.
        graph = all(
            role(name) in tuple("xyzt") or _INDEX.fullmatch(plain(name)) for name in table.names
        )
        if spare and graph and found == list("xyz"[: dimension + 1]):
            found = found[:dimension]
        if found != list(request.coordinates):
            raise request.error(
                f"the header has the coordinates {', '.join(found)}, but the case is "
                f"{dimension}D. Give the columns {header}."
            )
        columns = [letters.index(name) for name in request.coordinates]
        return columns, [i for i in range(width) if i not in columns]
    most = dimension + max(spare, 1)
    start = int(has_index(table) and (bool(table.names) or width == most + 1))
    chosen = bool(table.names and request.variable)
    if width - start < dimension + spare or (width - start > most and not chosen):
        raise request.error(
            f"there are {width} columns, but a {dimension}D case takes {header}. "
            "Check the dimension, or name the columns in a header or with the key columns.",
            table.rows[0],
        )
    if table.names and _VALUE.fullmatch(plain(table.names[start])):
        raise request.error(
            f"none of the columns {listing(table.names)} is named x. Name them as in {header}."
        )
    return list(range(start, start + dimension)), list(range(start + dimension, width))


def _named(key: str, wanted: str, table: Table, others: list[int], request: Request) -> int:
    names = [table.names[i] for i in others] if table.names else []
    if (index := find(wanted, names)) is None:
        choice = f"Choose from {listing(names)}" if names else "Name the columns in a header"
        raise request.error(f'{key} = "{wanted}" does not name one column. {choice}.')
    return others[index]


def _components(table: Table, others: list[int], request: Request) -> list[int]:
    """The columns vx, vy, vz, or u, v, w. In 1D, none means that any value column will do."""
    if not table.names:
        return others
    for names in (["vx", "vy", "vz"], ["u", "v", "w"]):
        found = {role(table.names[i]) or plain(table.names[i]): i for i in others}
        if all(name in found for name in names[: request.dimension]) and not request.variable:
            return [found[name] for name in names[: request.dimension]]
    if request.dimension > 1:
        wanted = ", ".join(f"v{axis}" for axis in request.coordinates)
        raise request.error(
            f"a velocity needs the columns {wanted}, but there are {listing(table.names)}."
        )
    return []


def _value_column(table: Table, others: list[int], request: Request) -> int:
    if not others:
        raise request.error("there are coordinates but no values. Add a column of readings.")
    if not table.names:
        return others[0]
    names = table.names
    if request.variable is not None:
        return _named("variable", request.variable, table, others, request)
    # An unnamed column before the coordinates is an index, and never the value.
    readings = [i for i in others if not _INDEX.fullmatch(plain(names[i]))]
    readings = readings or [i for i in others if i and not names[i]]
    candidates = [i for i in readings if not table.is_text(i)] or readings[:1]
    spreads = [i for i in candidates if _SIGMA.fullmatch(plain(names[i]))]
    if len(spreads) == 1 and len(candidates) == 2:
        name = names[spreads[0]]
        doubt(
            f'{request.source}: the column "{name}" is not used. To use it, set sigma = "{name}".'
        )
        candidates.remove(spreads[0])
    if len(candidates) != 1:
        raise request.error(
            f"the value could be any of the columns {listing([names[i] for i in others])}. "
            'Choose one with variable = "name" beside `file`.'
        )
    return candidates[0]
