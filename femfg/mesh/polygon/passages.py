"""The cells that a room's passages need, if their widths are to set the flow of a crowd.

With two or three cells across it, a passage lets through up to a seventh too much or too little.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import shapely

from femfg.arrays import Array
from femfg.mesh.polygon.outline import FINEST, segments

#: The cells across a passage, and across the gap between a corner and the next wall.
_ACROSS, _AT_CORNERS = 4.0, 8.0
#: No cell is asked to be smaller than this share of the stated size.
_LEAST = 1 / 12
#: A corner juts into the room if the wall turns by more than this. Walls that are nearer than this
#: to parallel face each other.
_ANGLE = np.radians(30)
_MOST_RAYS = 20_000


@dataclass(frozen=True)
class Spots:
    """Discs in which cells have a size."""

    centres: Array
    radii: Array
    sizes: Array


def passages(room: shapely.Polygon, stated: Callable[[Array], Array]) -> list[Spots]:
    """Those along the passages, and those at corners, where the `stated` size is too large."""
    size = float(stated(shapely.get_coordinates(room)).max())
    walls = segments(shapely.orient_polygons(room)) @ [1, 1j]
    sides, tree = walls[:, 1] - walls[:, 0], shapely.STRtree(_lines(walls))
    along = sides / np.abs(sides)

    counts = np.ceil(np.abs(sides) / max(size / 4, room.length / _MOST_RAYS)).astype(int)
    own = np.repeat(np.arange(len(walls)), counts)
    shares = (np.arange(len(own)) - (np.cumsum(counts) - counts)[own] + 0.5) / counts[own]
    starts, inward = walls[own, 0] + shares * sides[own], 1j * along[own]
    widths, hit = _cast(tree, walls, starts, inward, _ACROSS * size)
    facing = np.isfinite(widths) & (-(along[own] / along[hit]).real > np.cos(_ANGLE))
    starts, inward, widths = starts[facing], inward[facing], widths[facing]
    across = _spots(starts + inward * widths / 2, widths / 2, widths / _ACROSS, stated)

    order = np.argsort(walls[:, 1])
    before = order[np.searchsorted(walls[order, 1], walls[:, 0])]
    turns = np.angle(along / along[before])
    jutting = np.flatnonzero(turns < -_ANGLE)
    fan = 1j * along[jutting, None] * np.exp(-1j * turns[jutting, None] * np.linspace(0, 1, 7))
    gaps, _ = _cast(tree, walls, walls[jutting, 0].repeat(7), fan.ravel(), _AT_CORNERS * size)
    gaps = gaps.reshape(-1, 7).min(axis=1, initial=np.inf)
    corners = _spots(walls[jutting, 0], 0 * gaps, gaps / _AT_CORNERS, stated)
    return [spots for spots in (across, corners) if len(spots.sizes)]


def _cast(
    tree: shapely.STRtree,
    walls: np.ndarray,
    starts: np.ndarray,
    directions: np.ndarray,
    reach: float,
) -> tuple[Array, np.ndarray]:
    """How far each ray goes, and the wall that it hits. Points are complex numbers."""
    rays = _lines(starts[:, None] + np.outer(directions, [FINEST, reach]))
    ray, wall = tree.query(rays, "dwithin", FINEST / 2)
    distances = shapely.distance(shapely.get_point(rays[ray], 0), tree.geometries[wall])
    sides = walls[wall, 1] - walls[wall, 0]
    with np.errstate(all="ignore"):
        lengths = ((walls[wall, 0] - starts[ray]) / sides).imag / (directions[ray] / sides).imag
    order = np.argsort(-(lengths := np.where(distances > FINEST * 2, lengths, np.inf)))
    found, hit = np.full(len(starts), np.inf), np.zeros(len(starts), int)
    kept = order[(lengths[order] > 0) & (lengths[order] <= reach)]
    found[ray[kept]], hit[ray[kept]] = lengths[kept], wall[kept]
    return found, hit


def _lines(ends: np.ndarray) -> np.ndarray:
    return shapely.linestrings(np.stack([ends.real, ends.imag], axis=-1))


def _spots(
    centres: np.ndarray, radii: Array, sizes: Array, stated: Callable[[Array], Array]
) -> Spots:
    points = np.column_stack([centres.real, centres.imag])
    fine = sizes < (wanted := stated(points))
    return Spots(points[fine], radii[fine], np.maximum(sizes, _LEAST * wanted)[fine])
