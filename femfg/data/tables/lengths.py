"""The units of length and of speed that the headings of a table of readings state."""

import re

import numpy as np

from femfg.arrays import Array
from femfg.case.remarks import doubt, note
from femfg.case.units import metres, seconds
from femfg.data.tables.cells import unit_of
from femfg.data.tables.request import Request

_SPEED = re.compile(r"(\w+)(?: ?/ ?| per )(\w+)|(\w+)[ .](\w+?)\^?-1")


def in_case_units(
    points: Array, axes: list[str], values: Array, components: list[str], request: Request
) -> tuple[Array, Array]:
    """The case is in the unit of x, or in metres if the points fit its domain better so.

    `axes` and `components` are the headings of the coordinates and, for a velocity, the values.
    """
    stated = [metres(unit_of(heading)) for heading in axes]
    own = case = stated[0] if stated else None
    if own:
        points = points * [(unit or own) / own for unit in stated]
        if (
            request.extent
            and _miss(own * points, request.extent) < _miss(points, request.extent) - 1
        ):
            points, case = own * points, 1.0
            unit = unit_of(axes[0])
            note(f'{request.source}: the coordinates in "{unit}" are converted to metres.')
    factors = [_speed_factor(unit_of(heading), own, case, request) for heading in components]
    return points, values * factors if any(factor != 1 for factor in factors) else values


def _miss(points: Array, extent: float) -> float:
    """The logarithm of the factor between their span and the domain's."""
    span = np.nanmax(np.nanmax(points, axis=0) - np.nanmin(points, axis=0))
    return float(np.abs(np.log((span or np.nanmax(np.abs(points))) / extent)))


def _speed_factor(unit: str, own: float | None, case: float | None, request: Request) -> float:
    """`own` is the file's unit of length, and `case` that of the case, as far as they are known."""
    match = _SPEED.fullmatch(unit)
    words = list(filter(None, match.groups())) if match else ["", ""]
    length, time = metres(words[0]), seconds(words[1])
    factor = (length or own or 1.0) / (case or length or 1.0)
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
