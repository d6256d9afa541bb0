"""Where agents were, and when."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from femfg.arrays import Array, Indices, Mask, floats, sealed
from femfg.case.markers import advice, lone_marker
from femfg.case.remarks import note
from femfg.case.units import in_seconds
from femfg.errors import InputError

#: The id of a position that belongs to no track.
UNLINKED = np.iinfo(np.int64).min


@dataclass(frozen=True, eq=False)
class Tracks:
    """The agent `ids[i]` was at `points[i]` at the time `times[i]`. NaN marks a missing position.

    The rows may come in any order. The ids may be text, and a missing one marks a position in no
    track. The times may be durations or dates, which count in seconds.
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
    #: The length in the case of the source's unit.
    unit: float = field(default=1.0, kw_only=True)
    #: How many more were set aside or linked anew, by the reason.
    set_aside: Mapping[str, int] = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        ids = _numbered(self.ids)
        times, points = (
            floats(in_seconds(self.times), self.source),
            floats(self.points, self.source),
        )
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

    def take(self, chosen: Indices | Mask, reason: str | None = None) -> Self:
        """Some of the positions. With a `reason`, the others count as set aside."""
        ids, rows = sealed(self.ids[chosen]), None if self.rows is None else self.rows[chosen]
        counted = {reason: len(self.ids) - len(ids)} if reason else {}
        return replace(
            self, ids=ids, times=sealed(self.times[chosen]), points=sealed(self.points[chosen]),
            rows=rows, set_aside={**self.set_aside, **counted},
        )  # fmt: skip

    def renumbered(self) -> Self:
        """Tidy tracks under new ids: by their first times, and else in a seeded random order."""
        first = np.flatnonzero(np.diff(self.ids, prepend=self.ids[:1] - 1))
        lengths = np.diff(first, append=len(self.ids))
        ends = np.hstack([self.points[first], self.points[first + lengths - 1]])
        order = np.random.default_rng(0).permutation(np.lexsort(ends.T))
        order = order[np.argsort(self.times[first[order]], kind="stable")]
        ids = np.repeat(np.arange(len(order)), lengths[order])
        shifts = first[order] - np.cumsum(lengths[order]) + lengths[order]
        return replace(self.take(np.arange(len(ids)) + shifts[ids]), ids=sealed(ids))

    @property
    def spacing(self) -> float:
        """The usual time between an agent's positions, once they are sorted; 0 if none has two."""
        pauses = np.diff(self.times)[np.diff(self.ids) == 0]
        return float(np.median(pauses)) if len(pauses) else 0.0

    def example(self, index: int) -> str:
        """Name one position of tracks that may have been sorted."""
        agent = f"agent {self.ids[index]} at time {self.times[index]:g}"
        return agent if self.rows is None else f"row {self.rows[index]}"


def tidy_tracks(tracks: Tracks) -> Tracks:
    """Sort by agent and time, drop the rows without a position, and merge exact repeats."""
    tracks = _linked(tracks)
    present = np.isfinite(tracks.points).all(axis=1)
    if not present.any():
        raise InputError(f"{tracks.source}: there are no positions. Give at least one track.")
    if (untimed := present & ~np.isfinite(tracks.times)).any():
        raise InputError(
            f"{tracks.source}, {tracks.place(int(untimed.argmax()))}: the time is missing or "
            "infinite. Correct it, or remove the row."
        )
    if (lost := np.isinf(tracks.points).any(axis=1)).any():
        note(
            f"{tracks.source}: {lost.sum():,} infinite positions count as missing, such as "
            f"{tracks.example(int(lost.argmax()))}."
        )
        tracks = replace(tracks, points=np.where(lost[:, None], np.nan, tracks.points))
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
    return replace(tracks.take(order), missing=tracks.missing + int((~present).sum()))


def _linked(tracks: Tracks) -> Tracks:
    """Without the positions that have no id. Some trackers give all of those the id −1."""
    loose, shared = tracks.ids == UNLINKED, tracks.ids == -1
    if len(np.unique(tracks.times[shared])) < shared.sum():
        loose |= shared
    if not loose.any():
        return tracks
    if loose.all():
        raise InputError(f"{tracks.source}: no position has an id. Link them into tracks first.")
    note(
        f"{tracks.source}: {loose.sum():,} positions belong to no track and are set aside, such "
        f"as {tracks.place(int(loose.argmax()))}."
    )
    return tracks.take(~loose, "in no track")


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


def _numbered(labels: Indices) -> Indices:
    """Whole numbers stay as they are, if that tells the labels apart, as it does not "01" and "1".

    Other labels are numbered from 0, in their sorted order.
    """
    given = np.asarray(labels)
    if given.dtype.kind in "biu":
        return given.astype(np.int64, copy=given.flags.writeable)
    if given.dtype.kind == "f":
        known = np.isfinite(given)
    else:
        given = given.astype(str)
        known = ~np.isin(given, ["", "nan", "None", "<NA>"])
    names, ranks = np.unique(given[known], return_inverse=True)
    numbers = np.arange(len(names))
    with suppress(ValueError):
        values = names.astype(float)
        whole = (np.abs(values - values.round()) < 1e-6) & (np.abs(values) < 2**53)
        if whole.all() and len(np.unique(values.round())) == len(names):
            numbers = values.round().astype(np.int64)
    ids = np.full(given.shape, UNLINKED)
    ids[known] = numbers[ranks]
    return ids
