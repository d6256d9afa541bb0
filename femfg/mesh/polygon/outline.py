"""A room's outline: the floor of its plan, less the obstacles, in one piece."""

import numpy as np
import shapely

from femfg.arrays import Array
from femfg.case.remarks import note
from femfg.case.spelling import spell
from femfg.errors import InputError
from femfg.mesh.polygon.source import EXAMPLE

#: Details below this fraction of the room's extent are taken for rounding errors.
FINEST = 1e-6
#: Obstacles may shut off this share of the floor, which nobody can then reach.
_POCKETS = 0.05


def outline(plan: shapely.Geometry) -> shapely.Polygon:
    """A hole, or a polygon within another, is an obstacle. It may touch or cross the wall."""
    parts = _polygons(plan)
    _check_one_floor(parts)
    parts = shapely.force_2d(parts)
    floors = np.array(list(map(_less_holes, parts)))
    if len(floors) == 1:
        return one_piece(floors[0], _POCKETS)
    inner, outer = shapely.STRtree(floors).query(floors, "covered_by")
    pillars = np.unique(
        inner[shapely.area(floors[inner]) < (1 - FINEST) * shapely.area(floors[outer])]
    )
    room = one_piece(shapely.union_all(np.delete(floors, pillars)), 0.0)
    if not len(pillars):
        return room
    note(f"The room has {len(pillars):,} polygon(s) within another, which are taken for obstacles.")
    return one_piece(room.difference(shapely.union_all(floors[pillars])), _POCKETS)


def one_piece(floor: shapely.Geometry, spare: float) -> shapely.Polygon:
    """Its largest piece, if the others have less than the share `spare` of its area."""
    pieces = shapely.get_parts(floor)
    if floor.is_empty:
        raise InputError("the obstacles leave no floor. List the outer wall first.")
    room = pieces[shapely.area(pieces).argmax()]
    if len(pieces) > 1 and room.area <= (1 - spare) * floor.area:
        raise InputError(f"the room has {len(pieces)} separate pieces. Join them, or keep one.")
    if (lost := floor.area - room.area) > FINEST * floor.area:
        note(f"Obstacles shut off an area of {lost:.3g} from the room, which is left out.")
    return room


def rings(room: shapely.Polygon) -> list[Array]:
    """The vertices of the outer wall and of each hole, the first repeated at the end."""
    return [shapely.get_coordinates(ring) for ring in shapely.get_rings(room)]


def segments(room: shapely.Polygon) -> Array:
    """The two ends of every side, of shape (sides, 2, 2)."""
    return np.concatenate([np.stack([ring[:-1], ring[1:]], axis=1) for ring in rings(room)])


def extent(room: shapely.Geometry) -> float:
    return float(np.ptp(np.reshape(room.bounds, (2, 2)), axis=0).max())


def without_repeats(room: shapely.Polygon) -> shapely.Polygon:
    corners = []
    for ring in rings(room):
        apart = ring[:-1][np.linalg.norm(np.diff(ring, axis=0), axis=1) > FINEST * extent(room)]
        corners.append(apart if len(apart) >= 3 else ring)
    return shapely.Polygon(corners[0], corners[1:])


def check_separated(room: shapely.Polygon) -> None:
    sides = segments(room)
    tree = shapely.STRtree(shapely.linestrings(sides))
    near, _ = tree.query(shapely.points(sides[:, 0]), "dwithin", 0.5 * FINEST * extent(room))
    if (crowded := np.bincount(near) > 2).any():
        raise InputError(
            f"a wall has no thickness at {spell(sides[crowded.argmax(), 0])}, or next to none. "
            "Give it some."
        )


def _polygons(plan: shapely.Geometry) -> np.ndarray:
    parts = shapely.get_parts(shapely.get_parts(plan))
    odd = [part for part in parts if part.geom_type != "Polygon" or part.is_empty]
    if odd or not len(parts):
        found = "empty" if plan.is_empty else f"{'in part ' * (len(parts) > 1)}a {odd[0].geom_type}"
        raise InputError(f"this should be a polygon, as in {EXAMPLE}, but is {found}.")
    if not (np.abs(shapely.get_coordinates(plan)) < 1e100).all():
        raise InputError("a coordinate is not a finite number. Correct it.")
    return np.asarray(parts)


def _check_one_floor(parts: np.ndarray) -> None:
    """A ramp is one floor. Polygons that meet in the plan, but not in height, are two."""
    heights = [shapely.get_coordinates(part, include_z=True)[:, 2] for part in parts]
    low, high = (np.array(list(map(end, heights))) for end in (np.min, np.max))
    one, other = shapely.STRtree(boxes := shapely.envelope(parts)).query(boxes)
    if (above := low[one] - high[other] > 1e-3 * extent(shapely.multipolygons(parts))).any():
        raise InputError(
            f"it has floors at the heights {high[other[above][0]]:g} and {low[one[above][0]]:g}, "
            "and a game has one. Keep one floor, or unfold them side by side."
        )


def _less_holes(part: shapely.Polygon) -> shapely.Geometry:
    if part.is_valid:
        return part
    wall, *holes = filled = shapely.polygons(shapely.get_rings(part))
    faults = [shapely.is_valid_reason(ring) for ring in filled if not ring.is_valid]
    faults = faults or [
        f"the hole at {spell(shapely.get_coordinates(hole)[0])} lies outside"
        for hole in holes
        if not wall.intersection(hole).area
    ]
    if faults:
        raise InputError(
            f"the polygon is not valid: {faults[0]}. List the vertices in their order along the "
            "wall, and the holes after the outer wall."
        )
    return wall.difference(shapely.union_all(holes))
