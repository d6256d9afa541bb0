"""The cell blocks of a `meshio.Mesh`, and the many ways in which formats name their groups."""

from collections.abc import Iterator
from itertools import takewhile
from typing import Any

import numpy as np

from femfg.arrays import Indices
from femfg.errors import InputError
from femfg.mesh.gmsh.contents import FIRST_ORDER, SHAPES, CellBlock, MeshFile, numbered_contents
from femfg.mesh.gmsh.mesh import faces, set_keys
from femfg.mesh.gmsh.splitting import split

#: Gmsh's number for each type. DOLFINx writes VTK's cells of any order, even the first.
_TYPES = {
    "vertex": 15, "line": 1, "triangle": 2, "quad": 3, "tetra": 4, "hexahedron": 5, "wedge": 6,
    "pyramid": 7, "pixel": 3, "VTK_LAGRANGE_CURVE": 1, "VTK_LAGRANGE_TRIANGLE": 2,
    "VTK_LAGRANGE_QUADRILATERAL": 3, "VTK_LAGRANGE_TETRAHEDRON": 4, "VTK_LAGRANGE_HEXAHEDRON": 5,
}  # fmt: skip
#: Whole numbers on the cells that are no groups.
_BOOKKEEPING = ("gmsh:geometrical", "gmsh:bounding_entities", "vtkGhostType", "vtkOriginalCellIds")


def block_contents(mesh: Any) -> MeshFile:
    blocks, start = [], 0
    for cells in mesh.cells:
        blocks.append(_block(cells, start))
        start += len(cells)
    top = max((block.shape.dimension for block in blocks), default=0)
    named = [
        block._replace(tags=block.tags[rows], nodes=block.nodes[rows], groups=(name,))
        for index, block in enumerate(blocks)
        if block.shape.dimension == top - 1
        for name, rows in _members(mesh, index, top - 1)
    ]
    contents = numbered_contents(mesh.points, blocks + named)
    taken = {name for block in named for name in block.groups}
    sets = {name: nodes for name, nodes in mesh.point_sets.items() if name not in taken}
    if sets and top > 1:
        contents.blocks.extend(_from_node_sets(sets, blocks, top, contents))
    return contents


def _block(cells: Any, start: int) -> CellBlock:
    nodes = np.asarray(cells.data) if not cells.type.startswith("polyhedron") else np.empty(0)
    kind = (
        {3: "triangle", 4: "quad"}.get(nodes.shape[-1]) if cells.type == "polygon" else cells.type
    )
    shape = SHAPES.get(_TYPES.get(kind or "", 0))
    if shape is None or nodes.shape[1:] != (shape.nodes,):
        raise InputError(f'there are cells of the type "{cells.type}". {FIRST_ORDER}')
    nodes = nodes[:, [0, 1, 3, 2]] if kind == "pixel" else nodes
    return CellBlock(shape, start + np.arange(len(nodes)), nodes.astype(np.int64))


def _members(mesh: Any, index: int, dimension: int) -> Iterator[tuple[str, Indices]]:
    """The name of each group in one block, and its rows there."""
    count = len(mesh.cells[index])
    sets = {
        name: np.asarray(rows[index], int)
        for name, rows in mesh.cell_sets.items()
        if name not in _BOOKKEEPING and index < len(rows) and rows[index] is not None
    }
    yield from ((name, rows[(rows >= 0) & (rows < count)]) for name, rows in sets.items())
    keys = [key for key in mesh.cell_data if key not in _BOOKKEEPING]
    arrays = {key: np.ravel(mesh.cell_data[key][index]) for key in keys}
    arrays = {k: a for k, a in arrays.items() if a.dtype.kind in "iu" and len(a) == count}
    if not arrays:
        return
    key = "gmsh:physical" if "gmsh:physical" in arrays else next(iter(arrays))
    names = {
        int(entry[0]): [name]
        for name, entry in mesh.field_data.items()
        if np.shape(entry) == (2,) and entry[1] == dimension
    } | getattr(mesh, "cell_tags", {})
    names = names or _joined_names(key, arrays[key].max(initial=0))
    for number in np.unique(arrays[key]).tolist():
        for name in names.get(number, [str(number)]):
            yield name, np.flatnonzero(arrays[key] == number)


def _joined_names(key: str, highest: int) -> dict[int, list[str]]:
    """Where a format has no sets, meshio numbers them, and joins their names into the array's.

    It takes the first mark that no name holds. "a-b_c" reads two ways, so each set gets both names.
    """
    names: dict[int, list[str]] = {}
    for mark in takewhile(key.__contains__, "-_#+/"):
        if len(parts := key.split(mark)) > max(highest, 1):
            for number, name in enumerate(parts):
                names.setdefault(number, []).append(name)
    return names


def _from_node_sets(
    sets: dict[str, Any], blocks: list[CellBlock], top: int, contents: MeshFile
) -> Iterator[CellBlock]:
    """Abaqus and Exodus name nodes. Such a group is the boundary facets among its nodes."""
    solids = [block.nodes for block in blocks if block.shape.dimension == top]
    if any(
        nodes.min() < 0 or nodes.max() >= len(contents.points) for nodes in solids if nodes.size
    ):
        return  # The check of the cells names this fault.
    facets = faces(np.concatenate([split(n, top, contents.points)[0] for n in solids]), top)
    _, first, copies = np.unique(set_keys(facets), return_index=True, return_counts=True)
    boundary = facets[first[copies == 1]]
    for name, nodes in sets.items():
        chosen = boundary[np.isin(boundary, nodes).all(axis=1)]
        yield CellBlock(SHAPES[top - 1], np.arange(len(chosen)), chosen, (name,))
