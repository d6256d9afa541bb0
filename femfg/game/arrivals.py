"""Entrances whose flux comes from tracks: agents come in when and where the tracks do."""

from collections.abc import Sequence

import numpy as np

from femfg.arrays import Array, Indices, Mask
from femfg.case.tracks import Tracks
from femfg.fem.crowd import STRAY
from femfg.fem.facets import Facets
from femfg.fem.sampling import Located
from femfg.fem.space import NodalSpace
from femfg.fem.time_grid import TimeGrid
from femfg.runtime import parallel

#: A track that begins inside the room has come through a door within this share of the domain.
_NEAR = 0.2
#: Somebody may be out of sight for this share of that way.
_UNSEEN = 0.5


def first_sightings(
    space: NodalSpace, blocks: Sequence[Tracks], empty: bool
) -> tuple[Array, Array, Array]:
    """The time, the place and the speed with which each track comes into the room.

    Unless the room starts `empty`, those who are there at the start are its initial crowd.
    """
    start = min(tracks.times[tracks.times >= 0].min(initial=np.inf) for tracks in blocks)
    found = []
    for tracks in blocks:
        ids, times, points = tracks.ids, tracks.times, tracks.points
        same, places = np.diff(ids) == 0, space.domain.wrap(points)
        spacing = np.median(np.diff(times)[same]) if same.any() else 0.0
        rows = np.flatnonzero(Located.of(space, places).inside & (times >= 0))
        rows = rows[np.diff(ids[rows], prepend=ids[0] - 1) != 0]
        if not empty:
            early = np.flatnonzero((times >= 0) & (times <= start + 0.99 * spacing))
            rows = rows[
                ~np.isin(ids[rows], ids[early[Located.of(space, places[early], STRAY).inside]])
            ]
        rows = rows[~_continues(tracks, rows, spacing)]
        later = np.minimum(rows + 5, np.searchsorted(ids, ids[rows], side="right") - 1)
        ways = np.linalg.norm(points[later] - points[rows], axis=1)
        speeds = ways / np.maximum(times[later] - times[rows], np.finfo(float).tiny)
        found.append(np.column_stack([times[rows], speeds, points[rows]]))
    table = np.unique(np.concatenate(found), axis=0)  # The same tracks may stand in two blocks.
    return table[:, 0], table[:, 2:], table[:, 1]


def _continues(tracks: Tracks, rows: Indices, spacing: float) -> Mask:
    """Which of these first positions lie where a track that has just ended was heading.

    A tracker that loses somebody gives them a new id, and they would come in twice.
    """
    ids, times, points = tracks.ids, tracks.times, tracks.points
    found, inner = np.zeros(len(rows), bool), np.flatnonzero(np.diff(ids) == 0)
    if not len(inner):
        return found
    step = np.median(np.linalg.norm(points[inner + 1] - points[inner], axis=1))
    last = np.flatnonzero(np.diff(ids, append=ids[-1] + 1))
    last = last[np.argsort(times[last])]
    earlier = np.maximum(last - 5, np.searchsorted(ids, ids[last]))
    spans = (times[last] - times[earlier]).clip(spacing)[:, None]
    velocities, pairs = (points[last] - points[earlier]) / spans, []
    longest = max(_UNSEEN * _NEAR * np.ptp(points, axis=0).max() / (step or np.inf), 2.5) * spacing
    for number, row in enumerate(rows):
        ended = np.arange(*np.searchsorted(times[last], times[row] - [longest, -spacing / 2]))
        pauses = times[row] - times[last[ended]]
        ahead = points[last[ended]] + pauses[:, None] * velocities[ended]
        misses = np.linalg.norm(ahead - points[row], axis=1) / (step * (2 + pauses / spacing / 2))
        near = (misses < 1) & (ids[last[ended]] != ids[row])
        pairs += [(miss, number, end) for miss, end in zip(misses[near], ended[near], strict=True)]
    taken = set[int]()
    for _, number, end in sorted(pairs):
        if not (found[number] or end in taken):
            found[number] = True
            taken.add(end)
    return found


class Arrivals:
    """The flux through one entrance.

    Each agent is spread over two time steps and along the door, and adds exactly 1 to the crowd.
    """

    def __init__(
        self, space: NodalSpace, facets: Facets, chosen: Mask, grid: TimeGrid, times: Array,
        places: Array, duration: float,
    ) -> None:  # fmt: skip
        """`duration` is that of the recording, over which a stationary game takes the mean."""
        comm, points, weights = space.comm, facets.points[chosen], facets.weights[chosen]
        corners = np.concatenate(comm.allgather(facets.corners[chosen]))
        extent, cell = (np.ptp(corners, axis=axes).max() for axes in ((0, 1), 1))
        # Each is spread along the door, by Silverman's rule but over half a facet at least.
        width = max(0.2 * extent * max(len(times), 1) ** -0.2, cell / 2) or 1.0
        squares = ((points[None] - places[:, None, None]) ** 2).sum(axis=3)
        kernels = np.exp(-squares / (2 * width**2))
        kernels /= parallel.total(comm, (kernels * weights).sum(axis=(1, 2)))[:, None, None]
        self.agents, self._moments = len(times), grid.times[:-1] + grid.tau
        if grid.stationary:
            rates = np.full((1, len(times)), 1 / duration)
        else:
            middles = (grid.times[1:] + grid.times[:-1]) / 2
            shares = [np.interp(times, middles, hat) for hat in np.eye(len(grid))]
            rates = np.array(shares) / grid.dt[:, None]
        self._fluxes = np.tensordot(rates, kernels, 1)

    def scale(self, factor: float) -> None:
        """Let each agent stand for so many."""
        self._fluxes *= factor

    def __call__(self, time: float) -> Array:
        """At the quadrature points of the entrance's facets."""
        step, share = divmod(float(np.interp(time, self._moments, range(len(self._moments)))), 1)
        earlier, later = self._fluxes[[int(step), int(step) + bool(share)]]
        return (1 - share) * earlier + share * later


def at_doors(
    space: NodalSpace, doors: Sequence[Array], blocks: Sequence[Tracks], empty: bool
) -> list[tuple[Array, Array]]:
    """The times and the places of arrival at each entrance, which is given as points on it."""
    from scipy.spatial import KDTree

    times, places, speeds = first_sightings(space, blocks, empty)
    gaps, nearest = np.transpose([KDTree(door).query(places) for door in doors], (1, 0, 2))
    usual = np.median(speeds[speeds > 0]) if speeds.any() else np.inf
    found = []
    for number, door in enumerate(doors):
        near = (gaps.argmin(axis=0) == number) & (gaps[number] < _NEAR * space.domain.size.max())
        earlier = gaps[number, near] / np.maximum(speeds[near], usual / 2)
        found.append(((times[near] - earlier).clip(0), door[nearest[number, near].astype(int)]))
    return found
