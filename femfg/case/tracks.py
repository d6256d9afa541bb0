"""Where agents were, and when."""

from dataclasses import dataclass, field

import numpy as np

from femfg.arrays import Array, Indices, floats, sealed
from femfg.case.markers import advice, lone_marker
from femfg.errors import InputError


@dataclass(frozen=True, eq=False)
class Tracks:
    """The agent `ids[i]` was at `points[i]` at the time `times[i]`. NaN marks a missing position.

    The rows may come in any order, and the ids may be text.
    """

    ids: Indices
    times: Array
    points: Array
    #: Where the tracks came from, for messages.
    source: str = field(default="the tracks", kw_only=True)
    #: The row of the file that holds each position, counted from 1.
    rows: Indices | None = field(default=None, kw_only=True)
    #: How many rows were dropped because they had no position.
    missing: int = field(default=0, kw_only=True)

    def __post_init__(self) -> None:
        ids = _numbered(self.ids, self.source)
        times, points = floats(self.times, self.source), floats(self.points, self.source)
        if points.ndim == 1:
            points = points[:, None]
        if points.ndim != 2 or not ids.shape == times.shape == points.shape[:1]:
            raise InputError(
                f"{self.source}: ids of shape {ids.shape}, times of shape {times.shape} and "
                f"points of shape {points.shape} do not match. Give one of each for every row."
            )
        for name, array in (("ids", ids), ("times", times), ("points", points)):
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    def place(self, index: int) -> str:
        """Name one position the way its owner would look it up."""
        return f"position {index}" if self.rows is None else f"row {self.rows[index]}"


def tidy_tracks(tracks: Tracks) -> Tracks:
    """Sort by agent and time, drop the rows without a position, and merge exact repeats."""
    present = ~np.isnan(tracks.points).any(axis=1)
    if not present.any():
        raise InputError(f"{tracks.source}: there are no positions. Give at least one track.")
    faults = {
        "the time is missing or infinite": present & ~np.isfinite(tracks.times),
        "a coordinate is infinite": np.isinf(tracks.points).any(axis=1),
    }
    for fault, rows in faults.items():
        if rows.any():
            place = tracks.place(int(rows.argmax()))
            raise InputError(f"{tracks.source}, {place}: {fault}. Correct it, or remove the row.")
    if (marker := lone_marker(tracks.points)) is not None:
        first = int((tracks.points == marker).any(axis=1).argmax())
        raise InputError(f"{tracks.source}, {tracks.place(first)}: {advice(marker)}")
    order = _by_agent_and_time(tracks.ids, tracks.times)
    order = order[present[order]]
    ids, times = tracks.ids[order], tracks.times[order]
    repeats = np.flatnonzero((ids[1:] == ids[:-1]) & (times[1:] == times[:-1]))
    if len(repeats):
        _check_repeats(tracks, order[repeats], order[repeats + 1])
        order = np.delete(order, repeats + 1)
        ids, times = tracks.ids[order], tracks.times[order]
    missing = tracks.missing + int((~present).sum())
    parts = sealed(ids), sealed(times), sealed(tracks.points[order])
    return Tracks(*parts, source=tracks.source, missing=missing)


def _by_agent_and_time(ids: Indices, times: Array) -> Indices:
    """Files come by agent or by frame, and stable sorts pass over what is in order already."""
    order = np.argsort(ids, kind="stable")
    backwards = (np.diff(times[order]) < 0) & (np.diff(ids[order]) == 0)
    return np.lexsort([times, ids]) if backwards.any() or np.isnan(times).any() else order


def _check_repeats(tracks: Tracks, first: Indices, second: Indices) -> None:
    differ = (tracks.points[first] != tracks.points[second]).any(axis=1)
    if differ.any():
        a, b = int(first[differ.argmax()]), int(second[differ.argmax()])
        more = f" So are {differ.sum() - 1:,} more pairs of rows." if differ.sum() > 1 else ""
        raise InputError(
            f"{tracks.source}, {tracks.place(a)} and {tracks.place(b)}: one agent is in two "
            f"places at the time {tracks.times[a]:g}.{more} Give every agent an id of its own, "
            "write the times with enough digits, and check the order of the columns."
        )


def _numbered(labels: Indices, source: str) -> Indices:
    """Whole numbers stay as they are. Other labels are numbered from 0, in their sorted order."""
    ids = np.asarray(labels)
    if ids.dtype.kind in "biu":
        return ids.astype(np.int64, copy=ids.flags.writeable)
    if ids.dtype.kind == "f" and (unknown := ~np.isfinite(ids)).any():
        raise InputError(f"{source}, position {unknown.argmax()}: the id is missing. Fill it in.")
    try:
        numbers = ids.astype(float)
    except (ValueError, TypeError):
        ids = ids.astype(str)
    else:
        if (numbers == numbers.round()).all() and np.abs(numbers).max(initial=0) < 2**53:
            return numbers.astype(np.int64)
    return np.unique(ids, return_inverse=True)[1].reshape(ids.shape).astype(np.int64)
