"""The named groups of facets, by which a case finds its doors."""

import numpy as np

from femfg.arrays import Indices
from femfg.mesh.gmsh.contents import MeshFile
from femfg.mesh.gmsh.mesh import SimplexMesh, find, set_keys
from femfg.mesh.gmsh.splitting import split


def facet_groups(contents: MeshFile, mesh: SimplexMesh) -> dict[str, Indices]:
    """Groups of one dimension below the cells. One without a name goes by its number."""
    parts: dict[str, list[Indices]] = {}
    for block in contents.blocks:
        if block.shape.dimension != mesh.dimension - 1 or not block.shape.is_linear:
            continue
        for label in block.groups:
            nodes, found = find(mesh.node_tags, block.nodes)
            facets = split(nodes[found.all(axis=1)], block.shape.dimension, mesh.points)[0]
            name = contents.names.get((block.shape.dimension, label), str(label))
            parts.setdefault(name, []).append(facets)
    groups = {name: np.concatenate(facets) for name, facets in parts.items()}
    return {
        name: facets[np.sort(np.unique(set_keys(facets), return_index=True)[1])]
        for name, facets in groups.items()
        if len(facets)
    }
