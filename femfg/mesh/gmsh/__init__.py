"""Meshes from Gmsh: MSH 2.2 and 4.1, text or binary, in 2D or 3D."""

from pathlib import Path

import numpy as np

from femfg.case.triangulation import Triangulation
from femfg.errors import InputError
from femfg.mesh.gmsh.cells import check_connected, simplices
from femfg.mesh.gmsh.contents import MeshFile
from femfg.mesh.gmsh.declared import declared_axes
from femfg.mesh.gmsh.file import MAX_BYTES, parse
from femfg.mesh.gmsh.groups import facet_groups
from femfg.mesh.gmsh.periodic import identify_sides

__all__ = ["MAX_BYTES", "read_mesh", "triangulate"]


def read_mesh(path: Path, periodic: tuple[bool, ...] | None) -> Triangulation:
    """The cells of highest dimension in a Gmsh file, with periodic sides paired up.

    `periodic` says which axes wrap around; None takes them from the file's $Periodic
    section. The period is the extent of the bounding box. Raises `InputError`, naming
    the file and the place, unless the cells make one connected, conforming periodic domain.
    """
    try:
        return triangulate(parse(path, links=periodic is None), periodic)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def triangulate(contents: MeshFile, periodic: tuple[bool, ...] | None) -> Triangulation:
    """The same for nodes and elements from any source."""
    mesh = simplices(contents)
    if periodic is None:
        periodic = declared_axes(mesh, contents.links)
    elif len(periodic) == 1:
        periodic *= mesh.points.shape[1]
    points, vertices = identify_sides(mesh, periodic)
    check_connected(mesh, vertices)
    groups = facet_groups(contents, mesh)
    return Triangulation(points, mesh.cells, vertices.astype(np.int64), tuple(periodic), groups)
