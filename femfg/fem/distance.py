"""The walking distance to the nearest exit.

In a box, the way is straight. In a room, it bends only at corners that jut into the room, so it
is a shortest path in the graph of those that see each other. Both are exact.
"""

import itertools
from functools import cached_property
from typing import Any

import numpy as np

from femfg.arrays import Array, Mask
from femfg.case.domain import Domain
from femfg.errors import InputError

#: Points times targets that are handled at once.
_CHUNK = 2_000_000


class WalkingDistance:
    def __init__(self, domain: Domain, exits: Array, boundary: Array) -> None:
        """Both are facets, of shape (facets, corners, dimension), of the whole mesh."""
        self._domain, self._boundary = domain, boundary - domain.lower
        self._straight = isinstance(domain.cells, tuple) or domain.dimension == 1
        if not self._straight and (domain.dimension == 3 or any(domain.periodic)):
            raise InputError(
                "distance: it is known in a box, and in a 2D room that is not periodic. "
                "Write a formula in its place."
            )
        turns = itertools.product(*((-1, 0, 1) if wraps else (0,) for wraps in domain.periodic))
        self._exits = np.concatenate([exits - domain.lower + domain.size * turn for turn in turns])

    def __call__(self, points: Array) -> Array:
        flat = points.reshape(-1, self._domain.dimension) - self._domain.lower
        distinct, places = np.unique(flat, axis=0, return_inverse=True)
        corners, onward = (flat[:0], np.empty(0)) if self._straight else self._graph
        chunks = np.array_split(
            distinct, 1 + len(distinct) * (len(self._exits) + len(corners)) // _CHUNK
        )
        lengths = np.concatenate([self._shortest(chunk, corners, onward) for chunk in chunks])
        return lengths[places.ravel()].reshape(points.shape[:-1])

    def _shortest(self, points: Array, corners: Array, onward: Array) -> Array:
        """Straight to an exit, or to a corner and `onward`. The shortest ways are tried first."""
        via = np.broadcast_to(corners, (len(points), *corners.shape))
        targets = np.concatenate([_nearest(points, self._exits), via], axis=1)
        lengths = np.linalg.norm(targets - points[:, None], axis=2)
        lengths[:, len(self._exits) :] += onward
        result, open_ = np.full(len(points), np.inf), np.arange(len(points))
        for choice in lengths.argsort(axis=1).T:
            seen = self._sees(points[open_], targets[open_, choice[open_]])
            result[open_[seen]] = lengths[open_[seen], choice[open_[seen]]]
            if not len(open_ := open_[~seen]):
                break
        return result

    @cached_property
    def _graph(self) -> tuple[Array, Array]:
        """The corners, and the distance from each, by the Bellman–Ford iteration."""
        import shapely

        corners = []
        for room in map(shapely.geometry.polygon.orient, shapely.get_parts(self._room)):
            for ring in (room.exterior, *room.interiors):
                sides = np.diff(vertices := np.array(ring.coords), axis=0)
                sides /= np.linalg.norm(sides, axis=1, keepdims=True)
                before = np.roll(sides, 1, axis=0)
                turn = before[:, 0] * sides[:, 1] - before[:, 1] * sides[:, 0]
                corners.append(vertices[:-1][turn < -1e-9])
        points = np.concatenate(corners)
        first, second = np.repeat(points, len(points), 0), np.tile(points, (len(points), 1))
        apart = np.where(self._sees(first, second), np.linalg.norm(first - second, axis=1), np.inf)
        onward = self._shortest(points, points[:0], np.empty(0))
        for _ in points:
            onward = (apart.reshape(len(points), -1) + onward).min(axis=1)
        return points, onward

    def _sees(self, points: Array, targets: Array) -> Mask:
        if self._straight:
            return np.ones(len(points), bool)
        import shapely

        lines = shapely.linestrings(np.stack([points, targets], axis=1))
        return np.asarray(shapely.covers(self._widened, lines)) | (points == targets).all(axis=1)

    @cached_property
    def _room(self) -> Any:
        import shapely

        return shapely.build_area(shapely.multilinestrings(self._boundary))

    @cached_property
    def _widened(self) -> Any:
        """A way along a wall is open."""
        import shapely

        shapely.prepare(
            room := self._room.buffer(1e-7 * self._domain.size.max(), join_style="mitre")
        )
        return room


def _nearest(points: Array, facets: Array) -> Array:
    """The nearest point of each facet: (points, facets, dimension)."""
    first = facets[:, 0]
    if facets.shape[1] == 1:
        return np.broadcast_to(first, (len(points), *first.shape))
    edges = facets[:, 1:] - facets[:, :1]
    shares = np.einsum("pfd,fde->pfe", points[:, None] - first, np.linalg.pinv(edges))
    if facets.shape[1] == 2:
        return first + shares.clip(0, 1) * edges[:, 0]
    best = first + np.einsum("pfe,fed->pfd", shares, edges)
    gaps = np.where((shares >= 0).all(axis=2) & (shares.sum(axis=2) <= 1), 0.0, np.inf)
    for side in ([0, 1], [1, 2], [2, 0]):
        on_side = _nearest(points, facets[:, side])
        closer = (gap := np.linalg.norm(on_side - points[:, None], axis=2)) < gaps
        best[closer], gaps[closer] = on_side[closer], gap[closer]
    return best
