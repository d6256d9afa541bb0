"""Readings at several times, and what the case says about when they were taken."""

from dataclasses import replace

import numpy as np

from femfg.case.remarks import doubt, note
from femfg.case.samples import Samples
from femfg.data.geometry import distinct_rows
from femfg.errors import InputError

#: Times within this fraction of each other are the same, even in single precision.
_SAME = 1e-5


def at_one_time(samples: Samples, time: float | None) -> Samples:
    """The readings without their times: the frame at `time`, if there are several frames."""
    if samples.times is None:
        return samples
    times, source = np.unique(samples.times), samples.source
    timeless = replace(samples, times=None)
    span = f"{times[0]:g}" + f" to {times[-1]:g}" * (len(times) > 1)
    chosen = np.zeros(len(samples.times), bool)
    if time is not None:
        nearest = times[np.nanargmin(np.abs(np.nan_to_num(times, nan=np.inf) - time))]
        chosen = (samples.times == nearest) & (
            abs(nearest - time) <= _SAME * abs(time) + 1e-9 * np.ptp(times)
        )
    if chosen.all() or (time is None and len(times) == 1):
        return timeless
    if len(distinct_rows(samples.points)[0]) == len(samples.points):
        where = "one time" if time is None else f"time {time:g}"
        doubt(f"{source}: the readings have the times {span}, but all are taken for {where}.")
        return timeless
    if not chosen.any():
        remedy = "Keep one." if time is None else f"None is at {time:g}. Choose one, or use all."
        raise InputError(f"{source}: there are {len(times)} frames, at the times {span}. {remedy}")
    note(f"{source}: of {len(times)} frames, only the one at time {time:g} is used.")
    return timeless.take(np.flatnonzero(chosen))


def within_horizon(samples: Samples, horizon: float | None) -> Samples:
    """Check the readings' own times. Those that pass an end by rounding are moved onto it."""
    assert samples.times is not None
    wrong = ~np.isfinite(samples.times)
    if horizon is not None:
        wrong |= np.abs(samples.times / horizon - 0.5) > 0.5 + _SAME
    unread = np.isnan(samples.values).reshape(len(wrong), -1).any(axis=1)
    if (wrong & ~unread).any():
        first = int((wrong & ~unread).argmax())
        fault = (
            "the time is missing or infinite. Fill it in."
            if not np.isfinite(samples.times[first])
            else f"the time {samples.times[first]:g} lies outside [0, {horizon:g}]. Count times "
            "in the unit of time.horizon, and set start to the one that is t = 0 in the game."
        )
        raise InputError(f"{samples.source}, {samples.place(first)}: {fault}")
    if horizon is not None:
        samples = replace(samples, times=samples.times.clip(0, horizon))
    return samples.take(np.flatnonzero(~wrong)) if wrong.any() else samples
