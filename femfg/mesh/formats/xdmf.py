"""XDMF files with several grids, which meshio refuses. DOLFINx writes its mesh tags so."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from femfg.errors import InputError
from femfg.mesh.gmsh import MAX_BYTES
from femfg.mesh.gmsh.contents import (
    FIRST_ORDER,
    SHAPES,
    CellBlock,
    MeshFile,
    labelled,
    numbered_contents,
)

_TYPES = {
    "polyvertex": 15, "polyline": 1, "triangle": 2, "quadrilateral": 3, "tetrahedron": 4,
    "hexahedron": 5, "wedge": 6, "pyramid": 7,
}  # fmt: skip


def read_grids(path: Path) -> MeshFile | None:
    """The first grid, with the later ones as its groups. None if there is only one."""
    root = ElementTree.parse(path).getroot()
    if len(root.findall(".//Grid")) < 2:
        return None
    first, *others = (g for g in root.iterfind("Domain/Grid") if g.find("Topology") is not None)
    blocks = [_cells(first, path)]
    for grid in others:
        tagged = _cells(grid, path)
        if tagged.shape.dimension == blocks[0].shape.dimension - 1:
            blocks += labelled(tagged, _array(grid, "Attribute", path).ravel())
    return numbered_contents(_array(first, "Geometry", path), blocks)


def _cells(grid: ElementTree.Element, path: Path) -> CellBlock:
    kind = next(grid.iterfind("Topology")).get("TopologyType", "")
    if kind.lower() not in _TYPES:
        raise InputError(f'there are cells of the type "{kind}". {FIRST_ORDER}')
    shape = SHAPES[_TYPES[kind.lower()]]
    nodes = _array(grid, "Topology", path).astype(np.int64).reshape(-1, shape.nodes)
    return CellBlock(shape, np.arange(len(nodes)), nodes)


def _array(grid: ElementTree.Element, part: str, path: Path) -> np.ndarray:
    import h5py

    item = next(grid.iterfind(f"{part}/DataItem"))
    if item.get("Format") != "HDF":
        shape = tuple(map(int, item.attrib["Dimensions"].split()))
        return np.array((item.text or "").split(), float).reshape(shape)
    name, _, inner = (item.text or "").strip().rpartition(":")
    if not (path.parent / name).is_file():
        raise InputError(f"its arrays are in {name}, which is not beside it. Copy that file too.")
    with h5py.File(path.parent / name, "r", locking=False) as file:
        if file[inner].nbytes > MAX_BYTES:
            raise InputError(f"an array has {file[inner].nbytes:,} bytes. Use a coarser mesh.")
        return np.asarray(file[inner])
