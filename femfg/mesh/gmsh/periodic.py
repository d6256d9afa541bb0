"""Pairing the nodes on opposite faces of the bounding box."""

import numpy as np
from scipy.spatial import KDTree

from femfg.arrays import Array, Indices
from femfg.errors import InputError
from femfg.mesh.gmsh.mesh import AXES, SimplexMesh, faces, set_keys


def identify_sides(mesh: SimplexMesh, periodic: tuple[bool, ...]) -> tuple[Array, Indices]:
    """The points, with images snapped to exact translates, and the vertex of each node."""
    if len(periodic) != mesh.dimension:
        raise InputError(
            f"the mesh has {mesh.dimension} dimensions, so space.periodic needs "
            f"{mesh.dimension} entries, not {len(periodic)}."
        )
    axes = np.flatnonzero(periodic).tolist()
    master: Indices = np.arange(len(mesh.points))
    for axis in axes:
        # Composing the maps takes a corner, one axis at a time, to the lowest of its images.
        master = _to_lower_side(mesh, axis)[master]
    points = mesh.points[master]
    wraps = np.zeros(len(points), np.int64)
    for axis in axes:
        lower, upper = mesh.sides(axis)
        points[lower, axis] = mesh.points[:, axis].min()
        points[upper, axis] = mesh.points[:, axis].max()
        wraps[upper] += 3**axis
    _check_edges_stay_distinct(mesh, master, wraps)
    return points, np.unique(master, return_inverse=True)[1]


def _to_lower_side(mesh: SimplexMesh, axis: int) -> Indices:
    """The map of nodes that takes the upper side onto the lower one, and moves nothing else."""
    sides = mesh.sides(axis)
    lower, upper = map(np.flatnonzero, sides)
    along = np.delete(mesh.points, axis, axis=1)

    def mismatch(fault: str) -> InputError:
        x = mesh.points[:, axis]
        return InputError(
            f"the periodic sides {AXES[axis]} = {x.min():.8g} and {AXES[axis]} = {x.max():.8g} do "
            f"not match: {fault}. Tie them with Periodic {('Curve', 'Surface')[mesh.dimension - 2]}"
            " in Gmsh, or make them walls in space.periodic."
        )

    def partners(nodes: Indices, opposite: Indices) -> Indices:
        distance, nearest = KDTree(along[opposite]).query(along[nodes], p=np.inf)
        if (alone := distance > mesh.tolerance).any():
            raise mismatch(f"no node is opposite the one at {mesh.place(nodes[alone][0])}")
        return opposite[nearest]

    image = np.arange(len(mesh.points))
    image[upper], back = partners(upper, lower), partners(lower, upper)
    for nodes, reached in (lower, image[upper]), (upper, back):
        if len(doubled := np.setdiff1d(nodes, reached)):
            raise mismatch(f"two nodes coincide at {mesh.place(doubled[0])}")

    facets = np.concatenate([mesh.facets_on(side) for side in sides])
    if not len(facets):
        raise mismatch(f"the mesh only touches them, as at {mesh.place(lower[0])}")
    _, first, copies = np.unique(set_keys(image[facets]), return_index=True, return_counts=True)
    if len(single := first[copies == 1]):
        raise mismatch(f"no facet is opposite the one at {mesh.place(facets[single[0]])}")
    return image


def _check_edges_stay_distinct(mesh: SimplexMesh, master: Indices, wraps: Indices) -> None:
    """Raise if an edge closes on itself, or shares both ends with one that is not its image.

    Facets and cells cannot collapse unless some of their edges do. `wraps` has, in base 3,
    a digit 1 for each axis along which a node is an image; so its difference along an edge
    tells which way round the torus that edge goes.
    """
    paired = np.bincount(master)[master] > 1
    near = np.flatnonzero(paired[mesh.cells].any(axis=1))
    edges = faces(mesh.cells[near], 2)
    ends = master[edges]
    direction = np.sign(ends[:, 1] - ends[:, 0])
    winding = direction * (wraps[edges[:, 1]] - wraps[edges[:, 0]])
    _, first, twin = np.unique(set_keys(ends), return_index=True, return_inverse=True)
    collapsed = (direction == 0) | (winding != winding[first[twin]])
    if collapsed.any():
        edge = collapsed.argmax()
        start, end = map(mesh.place, edges[edge])
        raise InputError(
            f"too few cells across a period: once the sides are joined, the edge from {start} to "
            f"{end} of element {mesh.cell_tags[near[edge // (len(edges) // len(near))]]} "
            f"{'closes on itself' if direction[edge] == 0 else 'has the same ends as another'}. "
            "Refine the mesh to three or more cells along each periodic axis."
        )
