"""From the times of a file to those of the game.

A case has no units of its own. Its horizon tells whether it counts in seconds or in the file's.
"""

from dataclasses import dataclass

import numpy as np

from femfg.arrays import Array
from femfg.case import units
from femfg.case.remarks import doubt, note
from femfg.errors import InputError

#: Times fit the horizon if they reach this share of it, and tracks if they also end within so many.
_LEAST, _MOST = 0.05, 20.0


@dataclass(frozen=True)
class Timing:
    """What the case says of time. Without a case, times are in seconds."""

    #: The key `time_unit`.
    unit: str | None = "s"
    horizon: float | None = None
    start: float | str | None = None
    #: The one time that is wanted.
    moment: float | None = None
    #: Whether the times may run on beyond the horizon, as those of tracks do.
    overrun: bool = False

    def of_game(self, times: Array, unit: str, source: str) -> Array:
        """Times in a `unit` such as "ms", "hours since 2024-05-01" or none, in that of the case.

        A `start` that is a date has been applied.
        """
        clock = units.Clock.of(unit)
        word, size, epoch = clock.word, units.seconds(clock.word), units.moment(clock.since)
        if isinstance(self.start, str) and units.moment(self.start):
            times = times - _ticks_until(self.start, clock, source)
        elif (
            self.start is None
            and epoch
            and not epoch.seconds
            and np.nanmin(times) * (size or 1) > 1e6
        ):
            first = np.datetime64(round(min(np.nanmin(times) * (size or 1), 9e12) * 1e3), "ms")
            raise InputError(
                f"{source}: the times are dates, from {first}. Set start to the date that is t = 0 "
                'in the game, or to "first".'
            )
        if size is None:
            if units.is_stated(word):
                doubt(
                    f'{source}: the times are in "{word:.40}", which femfg does not know. The '
                    "case is taken to count time so too."
                )
            return times
        if self.unit is not None:
            return times * size / (units.seconds(self.unit) or 1.0)
        return times * size if size != 1 and self._in_seconds(times, word, size, source) else times

    def of_dates(self, times: Array, zones: set[float | None], source: str) -> Array:
        """Seconds since 1970, from dates in these zones. A `start` without one is in theirs."""
        start = units.moment(self.start) if isinstance(self.start, str) else None
        if start and start.zone is None:
            if len(zones) > 1:
                raise InputError(
                    f"{source}: the dates are in several time zones, and start is in none. Give it "
                    "one, as in 2024-05-01T12:00:00+02:00."
                )
            times = times + (next(iter(zones), None) or 0.0)
        elif start and start.zone and None in zones:
            doubt(
                f"{source}: start has a time zone, but the dates have none, and count as UTC. If "
                "they are local times, write start without its zone."
            )
        return self.of_game(times, "s since 1970-01-01", source)

    def of_object(self, times: Array, source: str) -> Array:
        """The times of `Samples` or `Tracks`: plain numbers, or seconds if they were dates."""
        dated = isinstance(self.start, str) and self.start != "first"
        return self.of_game(times, "s" if dated or self.unit else "", source)

    def _in_seconds(self, times: Array, word: str, size: float, source: str) -> bool:
        times = times[np.isfinite(times)]
        if not times.any():
            return False
        reach = np.array([self._reach(times * factor) for factor in (1.0, size)])
        within = reach <= (_MOST if self.overrun else 1 + 1e-5)
        fits = within & (reach >= _LEAST)
        remedy = f'Set time_unit to the unit of the case: "s" or "{word}".'
        if fits.all():
            raise InputError(
                f'{source}: the times are in "{word}", and fit the case both as they are and in '
                f"seconds. {remedy}"
            )
        misses = np.abs(np.log(reach.clip(1e-300))) + 1e3 * ~fits + 1e3 * ~within
        converts = bool(misses[1] < misses[0])
        fact = f'{source}: the times are in "{word}", and ' + (
            "are converted to seconds." if converts else "the case is taken to be so too."
        )
        if within[int(not converts)] and not (self.overrun or self.moment):
            doubt(f"{fact} The other reading lies within the horizon as well. {remedy}")
        else:
            note(fact)
        return converts

    def _reach(self, times: Array) -> float:
        """The share of the horizon that they cover, or 1 if they have the `moment`."""
        start = times.min() if self.start == "first" else self.start
        times = times - (start if isinstance(start, float) else 0.0)
        if self.moment:
            return float(np.isclose(times, self.moment, rtol=1e-5, atol=0).any())
        if self.horizon is None:
            return 1.0
        return float(np.ptp(times) if self.overrun else times.max()) / self.horizon


def _ticks_until(start: str, clock: units.Clock, source: str) -> float:
    try:
        if (size := units.seconds(clock.word)) is None and clock.since:
            raise ValueError("the unit has no fixed length, or is not known")
        return clock.seconds_until(start) / (size or 1.0)
    except ValueError as error:
        raise InputError(
            f'{source}: start cannot be found among times in "{clock.word:.20} since '
            f'{clock.since:.40}" of the calendar "{clock.calendar:.20}" ({error}). Give start as '
            'a number, or as "first".'
        ) from None
