"""The domain among a file's elements, and the checks that it can carry finite elements."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from femfg.arrays import Indices
from femfg.errors import InputError
from femfg.mesh.gmsh.contents import FIRST_ORDER, CellBlock, MeshFile
from femfg.mesh.gmsh.mesh import SimplexMesh, faces, find, set_keys
from femfg.mesh.gmsh.splitting import split, split_in_plane

#: A cell is flat when its volume is below this fraction of what its size would allow.
_FLAT = 1e-12


def simplices(contents: MeshFile) -> SimplexMesh:
    """The elements of highest dimension, each once and in the file's order, and their nodes."""
    dimension = max((b.shape.dimension for b in contents.blocks if len(b.tags)), default=0)
    if dimension < 2 or not len(contents.points):
        raise InputError(
            "there are no triangles or tetrahedra. Mesh with gmsh -2 or -3. Once any physical "
            "group exists Gmsh saves nothing else, so add a Physical Surface or Physical Volume."
        )
    blocks = [block for block in contents.blocks if block.shape.dimension == dimension]
    for shape, tags, nodes, _ in blocks:
        if not shape.is_linear:
            odd = _numbered(contents, tags[:1], nodes[:1])
            raise InputError(f"{odd.element(0)} is a {shape.name}. {FIRST_ORDER}")
    # MSH 2.2 has a block for each run of like elements, and there can be many runs.
    shapes = dict.fromkeys(block.shape for block in blocks)
    pieces = [_cut(contents, [b for b in blocks if b.shape == shape]) for shape in shapes]
    mesh = _numbered(contents, *map(np.concatenate, zip(*pieces, strict=True)))
    # MSH 2.2 repeats a cell for each physical group that holds it.
    once = np.sort(np.unique(set_keys(mesh.cells), return_index=True)[1])
    mesh = replace(mesh, cells=mesh.cells[once], cell_tags=mesh.cell_tags[once])
    if dimension == 2:
        mesh = _without_z(mesh)
    _check_volumes(mesh)
    return mesh


def _cut(contents: MeshFile, blocks: list[CellBlock]) -> tuple[Indices, Indices]:
    """The element's tag and the node tags of each simplex in blocks of one shape."""
    shape, tags = blocks[0].shape, np.concatenate([block.tags for block in blocks])
    nodes = np.concatenate([block.nodes for block in blocks])
    if shape.nodes == shape.dimension + 1:
        return tags, nodes
    whole = _numbered(contents, tags, nodes)
    if shape.dimension == 2:
        cells, parents = split_in_plane(whole.cells, whole.points)
    else:
        cells, parents = split(whole.cells, 3, whole.points)
    # Some programs write a triangle as a quadrangle with a node twice, and so on.
    proper = np.diff(np.sort(cells), axis=1).all(axis=1)
    return tags[parents[proper]], whole.node_tags[cells[proper]]


def _numbered(contents: MeshFile, tags: Indices, nodes: Indices) -> SimplexMesh:
    """The elements with these `tags` and `nodes`, over nodes numbered from 0 without gaps."""
    order = np.argsort(contents.node_tags)
    known = contents.node_tags[order]
    if len(twice := known[1:][known[1:] == known[:-1]]):
        raise InputError(f"node {twice[0]} is defined twice. Export the mesh again.")
    cells, found = find(known, nodes)
    if not found.all():
        raise InputError(
            f"element {tags[found.all(axis=1).argmin()]} uses node {nodes[~found][0]}, "
            "which is not in $Nodes. Export the mesh again."
        )
    used = np.bincount(cells.ravel(), minlength=len(known)) > 0
    mesh = SimplexMesh(
        contents.points[order[used]], (np.cumsum(used) - 1)[cells], known[used], tags
    )
    # The bound keeps volumes from overflowing; NaN fails it too.
    if not (sound := (np.abs(mesh.points) < 1e100).all(axis=1)).all():
        node = sound.argmin()
        raise InputError(
            f"node {mesh.node_tags[node]} is at {mesh.place(node)}. Export the mesh again."
        )
    return mesh


def _without_z(mesh: SimplexMesh) -> SimplexMesh:
    z = mesh.points[:, 2]
    if mesh.extent[2] > mesh.tolerance:
        raise InputError(
            f"the triangles are not in one plane z = constant: there are nodes at "
            f"{mesh.place(z.argmin())} and {mesh.place(z.argmax())}. Draw a surface in the x-y "
            "plane. For a volume, mesh with gmsh -3 and add a Physical Volume."
        )
    return replace(mesh, points=np.ascontiguousarray(mesh.points[:, :2]))


def _check_volumes(mesh: SimplexMesh) -> None:
    edges = mesh.points[mesh.cells[:, 1:]] - mesh.points[mesh.cells[:, :1]]
    size = np.abs(edges).max(axis=(1, 2))
    flat = np.abs(np.linalg.det(edges)) <= _FLAT * size**mesh.dimension
    if flat.any():
        measure = "area" if mesh.dimension == 2 else "volume"
        raise InputError(
            f"{mesh.element(flat.argmax())} is degenerate: it has no {measure} "
            f"({flat.sum()} in all). Remove repeated points and slivers there, and mesh again."
        )


def check_connected(mesh: SimplexMesh, vertices: Indices) -> None:
    """Raise unless the cells join, two to a facet, into one piece. Periodic sides join too."""
    keys = set_keys(faces(vertices[mesh.cells], mesh.dimension))
    order = np.argsort(keys)
    owners, shared = order // (mesh.dimension + 1), np.diff(keys[order]) == 0
    if (crowded := shared[1:] & shared[:-1]).any():
        raise InputError(
            f"{mesh.element(owners[crowded.argmax()])} shares one facet with two or more other "
            "cells, so cells overlap. Remove the repeated surface or volume, and mesh again."
        )
    neighbours = owners[:-1][shared], owners[1:][shared]
    graph = coo_array((np.ones(shared.sum()), neighbours), shape=(len(mesh.cells),) * 2)
    count, piece = connected_components(graph, directed=False)
    if count > 1:
        by_size = np.argsort(np.bincount(piece))
        small, large = (mesh.element((piece == p).argmax()) for p in by_size[[0, -1]])
        raise InputError(
            f"the mesh has {count} disconnected pieces: no path leads from {small} to {large}. "
            "Join parts that touch with Coherence or BooleanFragments, or keep one piece."
        )
