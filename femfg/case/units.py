"""Units of length and of time, dates and durations, as files and people spell them."""

import re
import unicodedata
import warnings
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


def _spellings(*units: tuple[float, str]) -> dict[str, float]:
    words = {word: size for size, names in units for word in names.split()}
    return words | {f"{word}s": size for word, size in words.items() if len(word) > 2}


_METRES = _spellings(
    (1e-9, "nm nanometer nanometre"),
    (1e-6, "um μm micron micrometer micrometre"),
    (1e-3, "mm millimeter millimetre"),
    (1e-2, "cm centimeter centimetre"),
    (0.0254, "inch inches"),
    (0.1, "dm decimeter decimetre"),
    (0.3048, "ft foot feet"),
    (0.9144, "yd yard"),
    (1.0, "m meter metre"),
    (1e3, "km kilometer kilometre"),
    (1609.344, "mi mile"),
    (1852.0, "nmi"),
)
_SECONDS = _spellings(
    (1e-9, "ns nanosecond"),
    (1e-6, "us μs usec microsecond"),
    (1e-3, "ms msec millisecond"),
    (1.0, "s sec second"),
    (60.0, "min minute"),
    (3600.0, "h hr hour"),
    (86400.0, "d day"),
    (604800.0, "week"),
)
_SPEED = re.compile(r"(\w+)(?: ?/ ?| per )(\w+)|(\w+) ?[ .*·⋅] ?(\w+?)(?:\^|\*\*)?[({]?[-−]1[)}]?")
_SPEEDS = {"kph": "km/h", "kmh": "km/h", "mph": "mi/h", "mps": "m/s"}
_SPEEDS |= dict.fromkeys(("kn", "kt", "kts", "knot", "knots"), "nmi/h")
#: What files write where a number has no unit.
_NO_UNIT = re.compile(r"(?i)|[-–1]|a\.? ?u\.?|arb\b.*|none|n/?a|(?:dimension|unit)less")
#: With the short fields and zones of UDUNITS, as in "1992-10-8 15:15:42.5 -6".
_DATE = re.compile(
    r"(\d{1,4})[-/](\d\d?)[-/](\d\d?)(?:[ T]+(\d\d?)(?::(\d\d?)(?::(\d\d?(?:[.,]\d*)?))?)?)?"
    r" ?(Z|UTC|GMT)?(?: ?([-+ ])(\d\d?):?(\d\d)?)?"
)
_SINCE = re.compile(r"(?i)(.*?)(?:\s+(?:since|after|from)\s+(.*?))?(?:, calendar (.*))?", re.DOTALL)
_CLOCK = re.compile(r"(?:(-?\d+) days?,? \+?)?(\d+):(\d\d):(\d\d(?:[.,]\d+)?)")
_AMOUNT = re.compile(r"(-?\d+(?:\.\d+)?) (\w+)")


class Moment(NamedTuple):
    """A duration, or a date as the time since 1970. A date without a zone counts as UTC."""

    seconds: float
    is_date: bool
    #: The seconds by which the date's zone is ahead of UTC, if it states one.
    zone: float | None = None


class Clock(NamedTuple):
    """A unit of time as the CF conventions have it, such as "days since 2000-1-1"."""

    word: str
    since: str
    calendar: str

    @classmethod
    def of(cls, unit: str) -> "Clock":
        """The calendar may follow, as in "days since 2000-1-1, calendar noleap"."""
        match = _SINCE.fullmatch(unit.strip()[:200])
        assert match is not None
        return cls(match[1], match[2] or "", (match[3] or "standard").lower())

    def seconds_until(self, day: str) -> float:
        """From the epoch to a date of the same calendar. A `ValueError` if either is none."""
        import cftime

        first, last = _date(self.since or "1970-01-01"), _date(day)
        if first is None or last is None:
            raise ValueError("the date should be written as in 2024-05-01 12:00:00 +02:00")
        in_calendar = partial(cftime.datetime, calendar=self.calendar)
        with warnings.catch_warnings(action="ignore"):  # Of the year 0, which climatologies use.
            elapsed = in_calendar(*last.fields) - in_calendar(*first.fields)
        return float(elapsed.total_seconds() + last.rest - first.rest)


class _Date(NamedTuple):
    #: From the year to the minute.
    fields: tuple[int, int, int, int, int]
    #: The seconds, less the zone.
    rest: float
    zone: float | None


def _date(text: str) -> _Date | None:
    if not (match := _DATE.fullmatch(text.strip())):
        return None
    year, month, day, hour, minute = (int(part or 0) for part in match.groups()[:5])
    second, utc, sign, hours, minutes = match.groups("")[5:]
    zone = (-60.0 if sign == "-" else 60.0) * (60 * int(hours or 0) + int(minutes or 0))
    if (within := float(second.replace(",", ".") or 0)) >= 61 or abs(zone) >= 86400:
        return None
    return _Date((year, month, day, hour, minute), within - zone, zone if utc or hours else None)


def metres(unit: str) -> float | None:
    return _METRES.get(unit.strip().casefold())


def seconds(unit: str) -> float | None:
    return _SECONDS.get(unit.strip().casefold())


def speed(unit: str) -> tuple[str, str] | None:
    """The words for the length and the time in "cm/s", "cm s**-1" or "px per frame"."""
    text = unicodedata.normalize("NFKC", unit).strip()
    match = _SPEED.fullmatch(_SPEEDS.get(text.casefold(), text))
    return (match[1] or match[3], match[2] or match[4]) if match else None


def counts_frames(unit: str) -> bool:
    return unit.strip().casefold() in ("frame", "frames", "fr")


def is_stated(unit: str) -> bool:
    return not _NO_UNIT.fullmatch(unit.strip())


def moment(text: str) -> Moment | None:
    """For "2024-05-01 12:00:00.4", "0:01:30" and "400 milliseconds". The year must come first."""
    text = text.strip()[:60]
    if text[:4].isdigit() and (day := _date(text)):
        try:
            return Moment(datetime(*day.fields, tzinfo=UTC).timestamp() + day.rest, True, day.zone)
        except ValueError:
            return None
    text = text.removesuffix(" UTC")
    if match := _CLOCK.fullmatch(text):
        parts = [float(part.replace(",", ".")) for part in match.groups("0")]
        return Moment(float(np.dot(parts, [86400, 3600, 60, 1])), False)
    if (match := _AMOUNT.fullmatch(text)) and (unit := seconds(match[2])):
        return Moment(float(match[1]) * unit, False)
    return None


def in_seconds(times: ArrayLike) -> ArrayLike:
    """Durations and dates as numbers. Anything else stays as it is."""
    if getattr(getattr(times, "dtype", None), "kind", None) not in ("m", "M"):
        return times
    array = np.asarray(times, "M8[ns]" if times.dtype.kind == "M" else None)  # type: ignore[union-attr]
    return (array - np.zeros((), array.dtype)) / np.timedelta64(1, "s")
