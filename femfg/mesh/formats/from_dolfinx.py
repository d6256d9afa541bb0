"""A DOLFINx mesh, gathered from its ranks in an order that does not depend on them."""

from typing import Any

import numpy as np

from femfg.arrays import Indices
from femfg.errors import InputError
from femfg.mesh.gmsh.contents import (
    FIRST_ORDER,
    SHAPES,
    CellBlock,
    MeshFile,
    labelled,
    numbered_contents,
)

#: By dimension and number of nodes: Gmsh's type, and the order in which it lists them.
_TYPES = {
    (1, 2): (1, [0, 1]),
    (2, 3): (2, [0, 1, 2]),
    (2, 4): (3, [0, 1, 3, 2]),
    (3, 4): (4, [0, 1, 2, 3]),
    (3, 6): (6, [0, 1, 2, 3, 4, 5]),
    (3, 8): (5, [0, 1, 3, 2, 4, 5, 7, 6]),
}


def dolfinx_contents(source: Any) -> MeshFile:
    """Of a mesh, or of one with its tags, as in the `MeshData` of `dolfinx.io.gmsh`."""
    import dolfinx

    mesh, tags = getattr(source, "mesh", source), getattr(source, "facet_tags", None)
    groups = getattr(source, "physical_groups", {})
    names = {(group.dim, group.tag): name for name, group in groups.items()}
    topology, top = mesh.topology, mesh.topology.dim
    if top < 2:
        raise InputError("the mesh is an interval. Describe it by space.cells, size and origin.")
    numbers = np.asarray(mesh.geometry.input_global_indices)

    def gathered(array: np.ndarray) -> np.ndarray:
        return np.concatenate(mesh.comm.allgather(array))

    def nodes_of(dimension: int, entities: Indices) -> Indices:
        topology.create_connectivity(dimension, top)
        topology.create_connectivity(top, dimension)
        local = dolfinx.mesh.entities_to_geometry(mesh, dimension, entities.astype(np.int32))
        return gathered(numbers[local])

    everywhere = gathered(numbers)
    points = np.zeros((everywhere.max() + 1, 3))
    points[everywhere] = gathered(mesh.geometry.x)
    owned = np.arange(topology.index_map(top).size_local)
    order = gathered(np.asarray(topology.original_cell_index)[owned]).argsort()
    blocks = [_block(top, nodes_of(top, owned)[order])]
    if tags is not None:
        if tags.dim != top - 1:
            raise InputError(f"the tags are of dimension {tags.dim}. Give those of the facets.")
        blocks += labelled(_block(top - 1, nodes_of(top - 1, tags.indices)), gathered(tags.values))
    return numbered_contents(points, blocks, names)


def _block(dimension: int, nodes: Indices) -> CellBlock:
    if (dimension, nodes.shape[1]) not in _TYPES:
        raise InputError(f"the cells have {nodes.shape[1]} nodes each. {FIRST_ORDER}")
    number, order = _TYPES[dimension, nodes.shape[1]]
    return CellBlock(SHAPES[number], np.arange(len(nodes)), nodes[:, order])
