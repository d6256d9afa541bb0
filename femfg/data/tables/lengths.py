"""The units of length and of speed that the headings of a table of readings state."""

import numpy as np

from femfg.arrays import Array
from femfg.case.markers import advice, lone_marker
from femfg.case.remarks import doubt, note
from femfg.case.units import counts_frames, is_stated, metres, seconds, speed
from femfg.data.tables.cells import unit_of
from femfg.data.tables.clock import frame_rate
from femfg.data.tables.request import Request
from femfg.data.tables.table import Table

_PIXELS = ("px", "pix", "pixel", "pixels")


def stated_lengths(headings: list[str], request: Request) -> list[float | None]:
    """The unit of each coordinate, in metres."""
    units = [unit_of(heading) for heading in headings]
    for unit in dict.fromkeys(unit for unit in units if is_stated(unit) and not metres(unit)):
        (note if unit.casefold() in _PIXELS else doubt)(
            f'{request.source}: the coordinates are in "{unit:.40}", which femfg cannot convert.'
        )
    return [metres(unit) for unit in units]


def in_case_units(
    table: Table, axes: list[int], columns: list[int], values: Array, request: Request
) -> tuple[Array, Array]:
    """The points of these `axes`, and the `values` of these columns, of which sigma is the last.

    The case is in the unit of x, or in metres if the points fit its domain better so.
    """
    points, names = table.columns(axes, request), table.names
    if not names:
        return points, values
    stated = stated_lengths([names[axis] for axis in axes], request)
    own = case = stated[0] if stated else None
    if own:
        points = points * [(unit or own) / own for unit in stated]
        if (
            request.extent
            and _miss(own * points, request.extent) < _miss(points, request.extent) - 1
        ):
            points, case = own * points, 1.0
            unit = unit_of(names[axes[0]])
            note(f'{request.source}: the coordinates in "{unit}" are converted to metres.')
    # A column without a unit has that of the first with one.
    units = [unit_of(names[column]) for column in columns]
    units = [unit or next(filter(None, units), "") for unit in units]
    if request.kind == "velocity":
        factor = {u: _speed_factor(u, own, case, table, request) for u in dict.fromkeys(units)}
    else:
        factor = {unit: _ratio(unit, units[0], request) for unit in dict.fromkeys(units)}
    if factor[units[0]] != 1 and (marker := lone_marker(values)) is not None:
        raise request.error(advice(marker))  # Converted, it would not be recognised.
    return points, values * [factor[unit] for unit in units]


def is_per_frame(heading: str) -> bool:
    return counts_frames((speed(unit_of(heading)) or ("", ""))[1])


def _ratio(unit: str, wanted: str, request: Request) -> float:
    """From the unit of sigma to that of the values."""
    for size in (metres, seconds):
        if (first := size(unit)) and (second := size(wanted)):
            return first / second
    if unit != wanted:
        doubt(
            f'{request.source}: sigma is in "{unit:.40}", but is taken to be in the unit of the '
            f'values, "{wanted:.40}".'
        )
    return 1.0


def _miss(points: Array, extent: float) -> float:
    """The logarithm of the factor between their span and the domain's."""
    span = np.nanmax(np.nanmax(points, axis=0) - np.nanmin(points, axis=0))
    return float(np.abs(np.log((span or np.nanmax(np.abs(points))) / extent)))


def _speed_factor(
    unit: str, own: float | None, case: float | None, table: Table, request: Request
) -> float:
    """`own` is the file's unit of length, and `case` that of the case, as far as they are known."""
    words = speed(unit) or (unit, "")
    length, time = metres(words[0]), seconds(words[1])
    known = length or (words[0].casefold() in _PIXELS and not own)
    if is_stated(unit) and not (known and (time or counts_frames(words[1]))):
        doubt(
            f'{request.source}: the velocity is in "{unit:.40}", which femfg cannot convert. It '
            "is taken to be in the unit of the coordinates, for a unit of the case's time."
        )
    factor = (length or own or 1.0) / (case or length or 1.0)
    if counts_frames(words[1]):
        if np.isnan(rate := frame_rate(table, request)):
            doubt(
                f'{request.source}: the velocity is in "{unit}", and the case is taken to count '
                "frames. Set frame_rate to the frames in a unit of its time."
            )
        else:  # The key counts frames in the case's unit, and a header in a second.
            factor, time = factor * rate, None if request.frame_rate else 1.0
    if time and request.timing.unit:
        factor *= (seconds(request.timing.unit) or 1.0) / time
    elif time not in (None, 1.0):
        doubt(
            f'{request.source}: the velocity is in "{unit}", and the case is taken to count time '
            f'in "{words[1]}" too. Set time_unit to the unit of the case, such as "s".'
        )
    if length not in (None, 1.0) and not case:
        doubt(
            f'{request.source}: the velocity is in "{unit}", and the case is taken to be in '
            f'"{words[0]}" too. If it is not, state the unit of the coordinates, as in "x (m)".'
        )
    if factor != 1:
        note(f"{request.source}: the velocity is multiplied by {factor:.6g}, for the case's units.")
    return factor
