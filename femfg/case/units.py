"""Units of length and of time, dates and durations, as files and people spell them."""

import re
from datetime import UTC, date, datetime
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
    (0.3048, "ft foot feet"),
    (1.0, "m meter metre"),
    (1e3, "km kilometer kilometre"),
)
_SECONDS = _spellings(
    (1e-9, "ns nanosecond"),
    (1e-6, "us μs usec microsecond"),
    (1e-3, "ms msec millisecond"),
    (1.0, "s sec second"),
    (60.0, "min minute"),
    (3600.0, "h hr hour"),
    (86400.0, "d day"),
)
_DATE = re.compile(r"(\d{4})[-/](\d\d?)[-/](\d\d?)(?:[ T](\d\d?)(:.*))?")
_CLOCK = re.compile(r"(?:(-?\d+) days?,? \+?)?(\d+):(\d\d):(\d\d(?:[.,]\d+)?)")
_AMOUNT = re.compile(r"(-?\d+(?:\.\d+)?) (\w+)")


class Moment(NamedTuple):
    """A duration, or a date as the time since 1970. A date without a zone counts as UTC."""

    seconds: float
    is_date: bool


def metres(unit: str) -> float | None:
    return _METRES.get(unit.strip().casefold())


def seconds(unit: str) -> float | None:
    return _SECONDS.get(unit.strip().casefold())


def moment(text: str) -> Moment | None:
    """For "2024-05-01 12:00:00.4", "0:01:30" and "400 milliseconds". The year must come first."""
    text = text.strip().removesuffix(" UTC")[:60]
    if match := _DATE.fullmatch(text):
        year, month, day, hour, rest = match.groups()
        time = f"T{hour:0>2}{rest.replace(' ', '')}" if hour else ""
        try:
            return Moment(
                timestamp(datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}{time}")), True
            )
        except ValueError:
            return None
    if match := _CLOCK.fullmatch(text):
        parts = [float(part.replace(",", ".")) for part in match.groups("0")]
        return Moment(float(np.dot(parts, [86400, 3600, 60, 1])), False)
    if (match := _AMOUNT.fullmatch(text)) and (unit := seconds(match[2])):
        return Moment(float(match[1]) * unit, False)
    return None


def timestamp(day: date) -> float:
    time = day if isinstance(day, datetime) else datetime(day.year, day.month, day.day)
    return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()


def in_seconds(times: ArrayLike) -> ArrayLike:
    """Durations and dates as numbers. Anything else stays as it is."""
    if getattr(getattr(times, "dtype", None), "kind", None) not in ("m", "M"):
        return times
    array = np.asarray(times, "M8[ns]" if times.dtype.kind == "M" else None)  # type: ignore[union-attr]
    return (array - np.zeros((), array.dtype)) / np.timedelta64(1, "s")
