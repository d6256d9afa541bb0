"""Gaps between walls that are far narrower than a cell.

Cells of good shape are as small as the gap, so a sliver of length l and width w takes about 2l/w.
The slivers of a room are what a morphological opening removes from it.
"""

import numpy as np
import shapely

from femfg.case.remarks import doubt, note
from femfg.case.spelling import spell
from femfg.mesh.polygon.outline import FINEST, extent, one_piece, segments, without_repeats

#: A gap is closed below this share of a cell's size, or of the room's if that is less.
_SHUT, _SHUT_OF_ROOM = 0.01, 5e-4
#: One below this share of a cell's size is named, if it adds more cells than the room has.
_NARROW = 0.25


def without_slivers(room: shapely.Polygon, cell: float) -> shapely.Polygon:
    """Obstacles that touch a wall or each other, or all but touch, are joined."""
    width = max(min(_SHUT * cell, _SHUT_OF_ROOM * extent(room)), 2 * FINEST * extent(room))
    if not len(necks := _necks(room, width)):
        return room
    if (opened := _opened(room, width)).area < room.area / 2:
        return room
    # The opening drops vertices that lie on a straight wall, which may be the ends of doors.
    vertices = shapely.get_parts(shapely.extract_unique_points(room))
    vertices = vertices[~shapely.dwithin(vertices, shapely.extract_unique_points(opened), width)]
    if len(vertices):
        opened = shapely.snap(opened, shapely.multipoints(vertices), FINEST * extent(room))
    opened = shapely.make_valid(opened, method="structure", keep_collapsed=False)
    if len(pinches := _necks(opened, width)):
        plugs = shapely.buffer(shapely.points(pinches), 4 * width, cap_style="square")
        opened = opened.difference(shapely.union_all(plugs))
    note(f"Gaps narrower than {width:.2g} between walls are closed, as at {spell(necks[0])}.")
    return without_repeats(one_piece(opened, 0.05))


def name_slivers(room: shapely.Polygon, cell: float) -> None:
    width = _NARROW * min(cell, extent(room) / 10)
    if not len(_necks(room, width)):
        return
    slivers = shapely.get_parts(room.difference(_opened(room, width).buffer(1e-3 * width)))
    slivers = slivers[shapely.area(slivers) > 0]
    widths = 2 * shapely.area(slivers) / shapely.length(slivers)
    cells = shapely.length(slivers) / widths
    if cells.sum() > max(2.3 * room.area / cell**2, 500):
        place = shapely.get_coordinates(slivers[cells.argmax()].representative_point())[0]
        doubt(
            f"The room has a gap of about {widths[cells.argmax()]:.2g} at {spell(place)}. Such "
            f"slivers take some {cells.sum():,.0f} cells, more than all the rest. Close them, if "
            "nobody passes there: an obstacle may touch the wall."
        )


def _opened(room: shapely.Geometry, width: float) -> shapely.Geometry:
    for distance in (-width / 2, width / 2):
        room = room.buffer(distance, join_style="mitre", mitre_limit=30)
    return room


def _necks(room: shapely.Geometry, width: float) -> np.ndarray:
    """The vertices that face another wall across less than `width` of floor."""
    pieces = shapely.get_parts(shapely.orient_polygons(room))
    sides = np.concatenate(list(map(segments, pieces)))
    loops = shapely.get_rings(pieces)
    ring = np.repeat(np.arange(len(loops)), shapely.get_num_coordinates(loops) - 1)
    along = sides[:, 1] - sides[:, 0]
    lengths = np.linalg.norm(along, axis=1)
    arc, around = lengths.cumsum() - lengths, shapely.length(loops)[ring]
    tree = shapely.STRtree(shapely.linestrings(sides))
    vertex, side = tree.query(shapely.points(sides[:, 0]), "dwithin", width)
    offset = sides[vertex, 0] - sides[side, 0]
    foot = (np.sum(offset * along[side], axis=1) / lengths[side]).clip(0, lengths[side])
    way = np.abs(arc[side] + foot - arc[vertex])
    apart = (ring[vertex] != ring[side]) | (np.minimum(way, around[side] - way) > 10 * width)
    # The floor lies to the left of each side.
    height = (along[side, 0] * offset[:, 1] - along[side, 1] * offset[:, 0]) / lengths[side]
    across = height > 0.5 * np.linalg.norm(
        offset - (foot / lengths[side])[:, None] * along[side], axis=1
    )
    touching = shapely.dwithin(
        shapely.points(sides[vertex, 0]), tree.geometries[side], 1e-9 * width
    )
    return np.unique(sides[vertex[apart & (across | touching)], 0], axis=0)
