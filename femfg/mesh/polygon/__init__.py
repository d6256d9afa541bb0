"""Rooms given as polygons: the `outline` is checked, filled with `nodes`, and triangulated."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial

import numpy as np
import shapely

from femfg.arrays import Array, Mask
from femfg.case.boundary import Boundary
from femfg.case.data import File
from femfg.case.formula import Formula
from femfg.case.spelling import spell
from femfg.case.triangulation import Triangulation
from femfg.errors import InputError
from femfg.mesh.polygon import outline
from femfg.mesh.polygon.delaunay import quality_mesh
from femfg.mesh.polygon.doors import Condition, with_door_ends
from femfg.mesh.polygon.nodes import SizeField, inner_nodes, wall_nodes
from femfg.mesh.polygon.passages import passages
from femfg.mesh.polygon.slivers import name_slivers, without_slivers
from femfg.mesh.polygon.source import parse, plan_text

__all__ = ["mesh_polygon"]

#: The room is meshed in the unit square, on a lattice this fine. So a room that is moved or
#: rescaled gets the same mesh, although its coordinates are rounded differently.
_LATTICE = 2.0**-26


def mesh_polygon(
    polygon: str | File, cell_size: float | str, constants: Mapping[str, float] | None = None,
    doors: Sequence[Boundary] = (), walkers: bool = False,
) -> Triangulation:  # fmt: skip
    """A Delaunay mesh whose edges are about `cell_size` long, and shorter at fine details.

    Every vertex of the polygon and every end of a door is a node, and no angle opposite a wall is
    obtuse. For `walkers`, its `passages` have enough cells to have their capacities.
    """
    asked = partial(_evaluate, cell_size, constants=constants or {})
    room = with_door_ends(_room(polygon, asked), _conditions(doors, constants or {}), asked)
    room = outline.without_repeats(room)
    lower, upper = np.reshape(room.bounds, (2, 2))
    extent = float((upper - lower).max())
    unit = shapely.transform(room, lambda x: ((x - lower) / extent / _LATTICE).round() * _LATTICE)

    def wanted(points: Array) -> Array:
        sizes = asked(lower + extent * points)
        return np.clip(sizes / extent, 1e-30, 1).astype(np.float32).astype(float)

    size = SizeField(unit, wanted, passages(unit, wanted) if walkers else ())
    walls = [wall_nodes(ring, size) for ring in outline.rings(unit)]
    points, cells, on_wall = quality_mesh(walls, inner_nodes(unit, walls, size), size)
    points = lower + extent * points
    points[on_wall] = _onto_walls(points[on_wall], outline.segments(room), 4 * _LATTICE * extent)
    return Triangulation(points, cells, np.arange(len(points)), (False, False))


def _room(polygon: str | File, size: Callable[[Array], Array]) -> shapely.Polygon:
    name, text = (
        "space.polygon" if isinstance(polygon, str) else str(polygon.file),
        plan_text(polygon),
    )
    with _about(name):
        room = outline.without_repeats(outline.outline(parse(text)))
    sizes = size(shapely.get_coordinates(room))
    with _about(name):
        room = without_slivers(room, float(sizes.min()))
        outline.check_separated(room)
        name_slivers(room, float(np.median(sizes)))
    return room


@contextmanager
def _about(name: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (InputError, shapely.errors.GEOSException) as error:
        raise InputError(f"{name}: {error}") from None


def _conditions(doors: Sequence[Boundary], constants: Mapping[str, float]) -> list[Condition]:
    def holds(formula: Formula, points: Array) -> Mask:
        values = formula({**constants, "x": points[:, 0], "y": points[:, 1]})
        return np.broadcast_to(np.asarray(values) > 0, len(points))

    conditions: list[Condition] = []
    for door in doors:
        with suppress(InputError):  # The check of the case names the fault.
            conditions.append(partial(holds, Formula(door.where or "0", ["x", "y", *constants])))
    return conditions


def _evaluate(cell_size: float | str, points: Array, constants: Mapping[str, float]) -> Array:
    if not isinstance(cell_size, str):
        return np.full(len(points), cell_size)
    try:
        formula = Formula(cell_size, ["x", "y", *constants])
    except InputError as error:
        raise InputError(f"space.cell_size: {error}.") from None
    values = {**constants, "x": points[:, 0], "y": points[:, 1]}
    sizes = np.broadcast_to(formula(values), len(points))
    if (wrong := ~(sizes > 0)).any():
        raise InputError(
            f"space.cell_size: should be positive throughout the room, but is "
            f"{sizes[wrong][0]:.3g} at {spell(points[wrong][0])}."
        )
    return sizes


def _onto_walls(points: Array, walls: Array, slack: float) -> Array:
    """Undo the lattice: put nodes exactly on the polygon's sides and vertices."""
    tree = shapely.STRtree(shapely.linestrings(walls))
    start, end = walls[tree.nearest(shapely.points(points))].transpose(1, 0, 2)
    along = np.sum((points - start) * (end - start), axis=1) / np.sum((end - start) ** 2, axis=1)
    moved = start + along[:, None] * (end - start)
    for vertex in (start, end):
        close = np.abs(points - vertex).max(axis=1) <= slack
        moved[close] = vertex[close]
    return moved
