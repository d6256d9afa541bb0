"""The periodic axes that a file's $Periodic section declares."""

import numpy as np

from femfg.arrays import Indices
from femfg.case.remarks import doubt
from femfg.errors import InputError
from femfg.mesh.gmsh.mesh import AXES, SimplexMesh, find

_OVERRIDE = "or set space.periodic, which overrides the file."


def declared_axes(mesh: SimplexMesh, links: list[Indices]) -> tuple[bool, ...]:
    """The axes along which `links`, pairs of node tags, join whole sides of the bounding box."""
    # Gmsh also links the nodes of entities that it does not save.
    entities = [
        pairs[found.all(axis=1)] for pairs, found in (find(mesh.node_tags, e) for e in links)
    ]
    pairs = np.concatenate([np.empty((0, 2), int), *entities])
    if any(map(len, links)) and not len(pairs):
        doubt(
            "the mesh's $Periodic section links none of its nodes, as happens on refining, so all "
            "sides are taken for walls. Set space.periodic."
        )
    shifts = np.abs(mesh.points[pairs[:, 0]] - mesh.points[pairs[:, 1]])
    across = np.abs(shifts - mesh.extent) <= mesh.tolerance
    supported = (across | (shifts <= mesh.tolerance)).all(axis=1)
    if not supported.all():
        node, master = pairs[supported.argmin()]
        box = " × ".join(f"{length:.8g}" for length in mesh.extent)
        raise InputError(
            f"$Periodic links the node at {mesh.place(node)} to the one at {mesh.place(master)}. "
            f"Only translations along an axis by the extent of the bounding box ({box}) are "
            f"supported. Change the Periodic statement, {_OVERRIDE}"
        )
    for axis in np.flatnonzero(across.any(axis=0)).tolist():
        _check_whole_side(mesh, axis, pairs[across[:, axis]], entities)
    return tuple(across.any(axis=0).tolist())


def _check_whole_side(
    mesh: SimplexMesh, axis: int, linked: Indices, entities: list[Indices]
) -> None:
    """An axis wraps as a whole, so a side that is meant as part wall must not pass silently."""
    facets = mesh.facets_on(mesh.sides(axis)[0])
    covered = np.isin(facets, linked).any(axis=1)
    if not np.isin(facets, linked).all(axis=1).any():
        # After refining, Gmsh links only the corners of each entity. They span it.
        centres = np.delete(mesh.points[facets].mean(axis=1), axis, axis=1)
        for nodes in (pairs for pairs in entities if len(pairs) > 1):
            if np.ptp(mesh.points[nodes, axis], axis=1).min() > mesh.tolerance:
                corners = np.delete(mesh.points[nodes.ravel()], axis, axis=1)
                covered |= ((centres > corners.min(axis=0)) & (centres < corners.max(axis=0))).all(
                    axis=1
                )
    if not covered.all():
        raise InputError(
            f"$Periodic links only part of the sides in {AXES[axis]}: it leaves out the facet at "
            f"{mesh.place(facets[covered.argmin()])}. Make the whole side periodic, {_OVERRIDE}"
        )
