"""Constrained Delaunay meshes of good quality, with the library CDT."""

import numpy as np
import shapely

from femfg.activity import mention
from femfg.arrays import Array, Indices
from femfg.files.optional import require
from femfg.mesh.polygon.nodes import MAX_TRIANGLES, SizeField, check_count, wall_marks

_SMOOTHING_PASSES = 20
_SMALLEST_ANGLE = np.radians(28)
_MOST_SPLITS = 40


def quality_mesh(
    walls: list[Array], inner: Array, size: SizeField
) -> tuple[Array, Indices, Indices]:
    """The nodes, the triangles, and which nodes are on a wall.

    The inner nodes are smoothed, and Ruppert's refinement then removes the small angles.
    """
    starts = np.cumsum([0, *map(len, walls)])
    loops = [start + np.arange(len(wall)) for start, wall in zip(starts, walls, strict=False)]
    edges = np.concatenate([np.column_stack([loop, np.roll(loop, -1)]) for loop in loops])
    points = np.concatenate([*walls, inner])
    marks = wall_marks(walls)
    for number in range(_SMOOTHING_PASSES if len(inner) else 0):
        mention(
            f"Meshing the room: {len(points):,} nodes, pass {number + 1} of {_SMOOTHING_PASSES}"
        )
        moved = _smoothed(*_triangulate(points, edges), size)
        free = starts[-1] + np.flatnonzero(shapely.contains_xy(size.room, moved[starts[-1] :]))
        free = free[size.clear_of(marks, moved[free])]
        points[free] = moved[free]
    points, cells = _triangulate(points, edges, refine=True)
    for _ in range(_MOST_SPLITS):
        edges, apexes = _walls(cells)
        split = _split_under_obtuse_angles(points, edges, apexes)
        if len(split[0]) == len(points):
            break
        points, cells = _triangulate(*split)
    return points, cells, np.unique(_walls(cells)[0])


def _triangulate(points: Array, edges: Indices, refine: bool = False) -> tuple[Array, Indices]:
    cdt = require("pythoncdt", "space", "meshing a polygon")
    mesh = cdt.Triangulation(
        cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.NOT_ALLOWED, 0.0
    )
    mesh.insert_vertices(np.ascontiguousarray(points))
    mesh.insert_edges(edges.astype(np.uintc))
    if refine:
        outside, criterion = mesh.collect_outer_triangles_and_holes(), cdt.RefinementCriterion
        mesh.refine_triangles(
            MAX_TRIANGLES, criterion.SMALLEST_ANGLE, _SMALLEST_ANGLE, outside, min_edge_length=2e-7
        )
    mesh.erase_outer_triangles_and_holes()
    check_count(mesh.triangles_count())
    vertices, cells = mesh.vertices_array(), mesh.triangles_array()["vertices"].astype(np.int64)
    used = np.bincount(cells.ravel(), minlength=len(vertices)) > 0
    return np.column_stack([vertices["x"], vertices["y"]])[used], (used.cumsum() - 1)[cells]


def _smoothed(points: Array, cells: Indices, size: SizeField) -> Array:
    """A step of Persson and Strang's DistMesh: edges push their ends apart, as springs would."""
    start, end = cells.ravel(), np.roll(cells, 1, axis=1).ravel()
    sizes, edges = size(points), points[end] - points[start]
    lengths = np.linalg.norm(edges, axis=1)
    stretch = lengths / (sizes[start] + sizes[end])
    # Springs a fifth longer than the mean stay compressed, so that the nodes fill the room.
    push = (1.2 * np.sqrt(np.mean(stretch**2)) / stretch - 1).clip(min=0)
    forces = [np.bincount(end, push * e) - np.bincount(start, push * e) for e in edges.T]
    return points + 0.15 * np.column_stack(forces)


def _walls(cells: Indices) -> tuple[Indices, Indices]:
    """The edges that belong to one triangle only, and the node opposite each."""
    turned = np.concatenate([np.roll(cells, shift, axis=1) for shift in range(3)])
    keys = turned[:, :2].min(axis=1) * (cells.max() + 1) + turned[:, :2].max(axis=1)
    _, first, copies = np.unique(keys, return_index=True, return_counts=True)
    single = turned[first[copies == 1]]
    return single[:, :2], single[:, 2]


def _split_under_obtuse_angles(
    points: Array, edges: Indices, apexes: Indices
) -> tuple[Array, Indices]:
    """Cut each wall edge that faces an obtuse angle at the foot of that angle's altitude.

    An obtuse angle there would give the stiffness matrix a positive entry off its diagonal.
    """
    start, end, apex = points[edges[:, 0]], points[edges[:, 1]], points[apexes]
    squared = np.sum((end - start) ** 2, axis=1)
    obtuse = np.sum((start - apex) * (end - apex), axis=1) < -1e-9 * squared
    along = np.sum((apex - start) * (end - start), axis=1) / squared
    feet = (start + along[:, None] * (end - start))[obtuse]
    new = len(points) + np.arange(len(feet))
    halves = [np.column_stack([edges[obtuse, side], new]) for side in (0, 1)]
    return np.concatenate([points, feet]), np.concatenate([edges[~obtuse], *halves])
