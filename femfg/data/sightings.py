"""Where agents were seen, with no identities."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from femfg.arrays import Array
from femfg.case.data import Data
from femfg.case.remarks import note
from femfg.case.settings import Time
from femfg.case.tracks import Tracks
from femfg.errors import InputError

#: With fewer sightings at each time, on average, a time without any is no rarity. The watch is
#: then taken to be continuous.
_SNAPSHOT = 5
#: Such a watch is cut into so many frames at most.
_MOST_FRAMES = 200


@dataclass(frozen=True, eq=False)
class Sightings:
    times: Array
    points: Array
    source: str

    @cached_property
    def snapshots(self) -> Array:
        """Their times. There are none if the watch was continuous."""
        times = np.unique(self.times)
        return times if len(times) == 1 or len(self.times) >= _SNAPSHOT * len(times) else times[:0]

    @cached_property
    def frames(self) -> Array:
        """Times that stand for equal shares of the watch."""
        if len(self.snapshots):
            return self.snapshots
        count = int(np.clip(len(self.times) // _SNAPSHOT, 20, _MOST_FRAMES))
        return self.times.min() + np.ptp(self.times) * (np.arange(count) + 0.5) / count

    def first(self) -> Tracks:
        """Those of the first snapshot, as agents of one position each."""
        if not len(self.snapshots):
            raise InputError(
                f"{self.source}: these sightings are no snapshots, so they give no initial "
                "density. Set game.initial_density."
            )
        seen = self.times == self.snapshots[0]
        return Tracks(
            np.arange(seen.sum()), self.times[seen], self.points[seen], source=self.source
        )


def as_sightings(tracks: Tracks, block: Data, time: Time) -> Sightings:
    """Those within the horizon; with an `interval`, only the frames that lie so far apart."""
    times, source = tracks.times, tracks.source
    if block.time is not None and np.ptp(times):
        raise InputError(f"{source}: the positions have their own times. Remove the key time.")
    times = times if block.time is None else np.full(len(times), block.time)
    kept = np.ones(len(times), bool)
    if time.horizon is not None:
        kept = np.abs(times / time.horizon - 0.5) <= 0.5 + 1e-9
        if not kept.any():
            raise InputError(
                f"{source}: all times lie outside [0, {time.horizon:g}]. Count them in the unit of "
                "time.horizon, and set start to the one that is t = 0 in the game."
            )
        if not kept.all():
            note(f"{source}: {(~kept).sum():,} positions outside the horizon are left out.")
        times = times.clip(0, time.horizon)
    if block.interval and len(
        frames := Sightings(times[kept], tracks.points[kept], source).snapshots
    ):
        slots = np.floor((frames - frames[0]) / block.interval + 1e-6)
        kept &= np.isin(times, frames[np.unique(slots, return_index=True)[1]])
    return Sightings(times[kept], tracks.points[kept], source)
