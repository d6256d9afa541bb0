"""Vertices at the ends of doors, so that the mesh gives each door its length.

A door's condition is tested at the midpoints of facets, and is written with a margin. So an end
that passes round a corner by less than half a cell, or nearly meets a vertex, means that vertex.
"""

from collections.abc import Callable, Sequence

import numpy as np
import shapely

from femfg.arrays import Array, Mask
from femfg.mesh.polygon.outline import rings

type Condition = Callable[[Array], Mask]

#: The condition is tried at so many places in a cell, and along a wall at so many at most.
_TRIES, _MOST_TRIES = 16, 400_000
#: A margin is at most this share of its door's length.
_MARGIN = 0.08
_CORNER = np.radians(30)


def with_door_ends(
    room: shapely.Polygon, doors: Sequence[Condition], size: Callable[[Array], Array]
) -> shapely.Polygon:
    walls = rings(room)
    for door in doors:
        walls = [_with_ends(wall, door, size) for wall in walls]
    return shapely.Polygon(walls[0], walls[1:])


def _with_ends(ring: Array, door: Condition, size: Callable[[Array], Array]) -> Array:
    sides = np.diff(ring, axis=0)
    arc = np.r_[0, np.linalg.norm(sides, axis=1).cumsum()]

    def at(positions: Array) -> Array:
        return np.column_stack([np.interp(positions % arc[-1], arc, column) for column in ring.T])

    count = int(np.clip(_TRIES * arc[-1] / size(ring).min(), 16 * _TRIES, _MOST_TRIES))
    tries = (np.arange(count) + 0.5) * arc[-1] / count
    inside = door(at(tries))
    if not len(changes := np.flatnonzero(inside != np.roll(inside, -1))):
        return ring
    ends, step, closing = tries[changes], arc[-1] / count, inside[changes]
    for _ in range(45):
        step /= 2
        ends = ends + step * (door(at(ends + step)) == closing)
    spans = np.where(closing, ends - np.roll(ends, 1), np.roll(ends, -1) - ends) % arc[-1]
    ends %= arc[-1]
    before = np.searchsorted(arc, ends, side="right").clip(max=len(sides)) - 1
    gaps = np.array([ends - arc[before], arc[before + 1] - ends])
    reach = size(at(ends)) / 2
    directions = sides @ [1, 1j]
    is_corner = np.abs(np.angle(directions / np.roll(directions, 1))) > _CORNER
    passed = np.where(closing, before, before + 1) % len(sides)
    overshoot = np.where(closing, *gaps)
    meant = gaps.min(axis=0) < np.minimum(reach, _MARGIN * spans)
    meant |= is_corner[passed] & (overshoot < np.minimum(reach, spans / 2))
    order = np.argsort(np.r_[arc, ends[~meant]], kind="stable")
    return np.concatenate([ring, at(ends[~meant])])[order]
