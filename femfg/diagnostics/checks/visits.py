"""When and where each tracked agent comes into the room and leaves it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from femfg.arrays import Array, Indices, Mask
from femfg.case.tracks import Tracks
from femfg.fem.crowd import STRAY
from femfg.fem.sampling import Located
from femfg.game.system import System

#: A track reaches the boundary from so many usual steps away, or from this share of the room.
_STEPS, _SHARE = 1.5, 0.04


@dataclass(frozen=True)
class Ends:
    """The first positions of tracks in the room, or their last, other than the recording's."""

    rows: Indices
    #: Which lie at a door that lets them pass, and which at the boundary elsewhere.
    at_door: Mask
    at_wall: Mask
    #: How many would seem to be at a wall if the tracks broke off anywhere.
    by_chance: float

    @property
    def excess(self) -> float:
        """How many more are at a wall; 0 unless that is by four standard deviations."""
        excess = self.at_wall.sum() - self.by_chance
        return float(excess) if excess > 4 * np.sqrt(self.by_chance + 1) else 0.0


class Visits:
    """Of whole tracks with about `most` positions, which `move` may map elsewhere first."""

    def __init__(
        self, system: System, tracks: Tracks, most: int = 200_000,
        move: tuple[Array, Array] | None = None,
    ) -> None:  # fmt: skip
        self._system, domain, grid = system, system.space.domain, system.grid
        agents = np.cumsum(np.diff(tracks.ids, prepend=tracks.ids[0]) != 0)
        stride = 1 + min(len(agents) // most, agents[-1] // 50)
        timely = grid.stationary | (tracks.times >= 0)
        self.tracks = tracks = tracks.take((agents % stride == 0) & (timely | ~timely.any()))
        self.path = domain.unwrap(tracks.points @ move[0].T + move[1] if move else tracks.points)
        #: Which positions lie in the room.
        self.inside = self._contains(self.path, STRAY)
        self.span, self._spacing = (tracks.times.min(), tracks.times.max()), tracks.spacing
        rows = np.flatnonzero(self.inside)
        #: The first and the last row of each agent who is ever in the room.
        self.first = rows[np.diff(tracks.ids[rows], prepend=tracks.ids[0] - 1) != 0]
        self.last = rows[np.diff(tracks.ids[rows], append=tracks.ids[-1] + 1) != 0]
        steps = np.linalg.norm(np.diff(self.path, axis=0)[np.diff(tracks.ids) == 0], axis=1)
        usual = float(np.quantile(steps, 0.75)) if len(steps) else 0.0
        self._reach = max(_STEPS * usual, _SHARE * domain.size.max())
        self._usual, self._lag = usual, max(3, round(self._reach / usual)) if usual else 1
        early, late = self.span[0] + 0.99 * self._spacing, self.span[1] - 1.5 * self._spacing
        self.arrivals = self._ends(self.first[tracks.times[self.first] > early], "entrance")
        self.departures = self._ends(self.last[tracks.times[self.last] < late], "exit")

    @property
    def agents(self) -> int:
        return len(self.first)

    @property
    def initial(self) -> int:
        return self.agents - len(self.arrivals.rows)

    def head_counts(self, times: Array) -> tuple[Indices, Indices]:
        """The agents in the room: at least, and at most if those out of sight were there too."""

        def before(rows: Indices, shift: float) -> Indices:
            return np.searchsorted(np.sort(self.tracks.times[rows]) + shift, times, side="right")

        # Between two positions, nobody knows whether an agent has passed a door yet.
        came, went, gap = self.arrivals, self.departures, self._spacing
        least = self.initial + before(came.rows, 0.0) - before(went.rows, 1e-6 * gap)
        most = self.initial + before(came.rows, -gap) - before(went.rows, gap)
        found, lost = (ends.rows[~ends.at_door] for ends in (came, went))
        return least, most + np.maximum(before(lost, gap), len(found) - before(found, -gap))

    def _contains(self, points: Array, reach: float = 0.0) -> Mask:
        space = self._system.space
        return Located.of(space, space.domain.wrap(points), reach).inside

    def _ends(self, rows: Indices, kind: Literal["entrance", "exit"]) -> Ends:
        inner = np.flatnonzero(self.inside)
        others = inner[:: 1 + len(inner) // 2000]
        at_door, at_wall = self._headings(np.r_[rows, others], kind)
        own, free = slice(len(rows)), ~at_door[len(rows) :]
        rate = at_wall[len(rows) :].sum() / max(int(free.sum()), 1)
        return Ends(rows, at_door[own], at_wall[own], float(rate * (~at_door[own]).sum()))

    def _headings(self, rows: Indices, kind: Literal["entrance", "exit"]) -> tuple[Mask, Mask]:
        """A track is at a wall if it would pass it by going on, or by going back if it begins."""
        from scipy.spatial import KDTree

        ids, doors, here = self.tracks.ids, self._system.doors, self.path[rows]
        domain = self._system.space.domain
        if kind == "exit":
            others = np.maximum(rows - self._lag, np.searchsorted(ids, ids[rows]))
        else:
            others = np.minimum(rows + self._lag, np.searchsorted(ids, ids[rows], "right") - 1)
        ways = here - self.path[others]
        ways *= self._reach / np.linalg.norm(ways, axis=1, keepdims=True).clip(1e-300)
        ahead = here + np.linspace(0, 1, 7)[:, None, None] * ways
        passes = ~(self._contains(ahead[3]) & self._contains(ahead[6]))
        at_door = np.zeros(len(rows), bool)
        if facets := [door.facets for door in doors.doors if door.block.kind == kind]:
            tree = KDTree(points := doors.points_on(np.any(facets, axis=0)))
            gaps = tree.query(domain.wrap(ahead.reshape(-1, domain.dimension)))[0].reshape(7, -1)
            coarse = tree.query(points, 2)[0][:, 1].max() if domain.dimension > 1 else 0.0
            hits = gaps.min(axis=0) < max(self._usual / 2, self._reach / 6, coarse)
            at_door = hits | (gaps[0] < self._reach)
        return at_door, passes & ~at_door
