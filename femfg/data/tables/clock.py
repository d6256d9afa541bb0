"""The column of a table that says when: times, durations, dates or frames."""

import re

import numpy as np

from femfg.arrays import Array
from femfg.case.units import counts_frames, moment
from femfg.data.tables.cells import number, role, unit_of
from femfg.data.tables.request import Request
from femfg.data.tables.table import FIRST_LABEL, Table

_NUMBER = r"(\d+(?:[.,]\d+)?)"
#: A line that states the rate comes before one that mentions it. The name of a file does neither.
_RATES = (
    re.compile(rf"(?i)(?:frame[ _-]?rate|\bfps)\W{{0,5}}?(?:[(\[]\w+[)\]]\W{{0,5}}?)?{_NUMBER}"),
    re.compile(rf"(?i)(?<![\w.,/\\-]){_NUMBER}\s?(?:fps|frames per second)\b(?!\.\w)"),
)


def clock(table: Table, request: Request) -> Array | None:
    """The time of each row in the unit of the case, if there is a column of times or of frames."""
    names = table.names or []
    roles = [role(name) for name in names]
    roles = [
        "frame" if found == "t" and counts_frames(unit_of(name)) else found
        for name, found in zip(names, roles, strict=True)
    ]
    if "t" in roles and not (
        "frame" in roles and (request.frame_rate or roles.index("t") in table.texts)
    ):
        if request.frame_rate is not None:
            raise request.error(
                "frame_rate is set, but the table holds times. Remove the key, or name that "
                'column "frame" if it counts frames.'
            )
        return _times(table, roles.index("t"), request)
    if "frame" not in roles:
        return None
    rate, column = frame_rate(table, request), roles.index("frame")
    if np.isnan(rate) and "t" in roles:
        return _times(table, roles.index("t"), request)
    if request.timeless and (np.isnan(rate) or column in table.texts):
        return None
    if np.isnan(rate):
        raise request.error(
            "the table counts frames, but does not state their rate. Set frame_rate to the frames "
            "in a unit of time, or to 1 if the numbers are times."
        )
    times = table.columns([column], request)[:, 0] / rate
    return request.timing.of_game(times, "" if request.frame_rate else "s", request.source)


def _times(table: Table, column: int, request: Request) -> Array | None:
    text, timing = table.texts.get(column), request.timing
    if text is None:
        unit = unit_of((table.names or [])[column])
        return timing.of_game(table.numbers[:, column], unit, request.source)
    first = moment(text[1])
    if request.timeless and (first is None or (first.is_date and timing.start is None)):
        return None
    if first is None and not re.search(r"\d[-:/.]\d+[-:/.]\d|\d:\d|\d \w", text[1]):
        table.columns([column], request)
    times = table.numbers[:, column]
    if (unread := times >= FIRST_LABEL).any() or first is None:
        raise request.error(
            "this date or duration cannot be read. Write dates as 2024-05-01 12:00:00.4, durations "
            "as 0:01:30.4, or times as plain numbers.",
            table.rows[unread.argmax()] if first else text[0],
        )
    if not first.is_date:
        return timing.of_game(times, "s", request.source)
    dates = filter(None, map(moment, table.labels.get(column, ()) if timing.start else ()))
    zones = {first.zone, *(each.zone for each in dates if each.is_date)}
    return timing.of_dates(times, zones, request.source)


def frame_rate(table: Table, request: Request) -> float:
    """From the header or the key, which must agree; NaN if neither states it."""
    matches = (rule.search(line) for rule in _RATES for line in table.preamble)
    stated = next((number(match[1]) for match in matches if match), None)
    if stated and request.frame_rate and abs(request.frame_rate / stated - 1) > 5e-4:
        raise request.error(
            f"frame_rate = {request.frame_rate:g} contradicts the header, which states "
            f"{stated:g} frames a second. Remove the key, or correct the header."
        )
    return request.frame_rate or stated or np.nan
