"""What a mesh file holds, whatever its version and encoding."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from femfg.arrays import Array, Indices
from femfg.errors import InputError


class Shape(NamedTuple):
    """A type of element."""

    name: str
    dimension: int
    nodes: int

    @property
    def is_linear(self) -> bool:
        return not self.name.startswith("second-order")


#: Gmsh's element types of first and second order, by their number in the file.
SHAPES = {
    1: Shape("line", 1, 2),
    2: Shape("triangle", 2, 3),
    3: Shape("quadrangle", 2, 4),
    4: Shape("tetrahedron", 3, 4),
    5: Shape("hexahedron", 3, 8),
    6: Shape("prism", 3, 6),
    7: Shape("pyramid", 3, 5),
    8: Shape("second-order line", 1, 3),
    9: Shape("second-order triangle", 2, 6),
    10: Shape("second-order quadrangle", 2, 9),
    11: Shape("second-order tetrahedron", 3, 10),
    12: Shape("second-order hexahedron", 3, 27),
    13: Shape("second-order prism", 3, 18),
    14: Shape("second-order pyramid", 3, 14),
    15: Shape("point", 0, 1),
    16: Shape("second-order quadrangle", 2, 8),
    17: Shape("second-order hexahedron", 3, 20),
    18: Shape("second-order prism", 3, 15),
    19: Shape("second-order pyramid", 3, 13),
}

FIRST_ORDER = (
    "Only first-order cells are supported: in Gmsh, mesh with Mesh.ElementOrder = 1. "
    "The order of the solution is set by space.degree."
)
PART_OF_A_MESH = (
    "this is only one part of a partitioned mesh. Save the whole mesh in one file, with "
    "Mesh.PartitionSplitMeshFiles = 0. femfg divides it among the ranks itself."
)


def shape_of(number: int, element: int) -> Shape:
    """The shape with Gmsh's type `number`; `element` is the tag to blame if there is none."""
    if number not in SHAPES:
        raise InputError(
            f"element {element} has the high-order or unknown type {number}. {FIRST_ORDER}"
        )
    return SHAPES[number]


class CellBlock(NamedTuple):
    """Elements of one shape: their own tags, and a row of node tags for each."""

    shape: Shape
    tags: Indices
    nodes: Indices
    #: The numbers or names of the physical groups that hold them all.
    groups: tuple[int | str, ...] = ()


@dataclass(frozen=True, eq=False)
class MeshFile:
    """Nodes, elements and periodic links, still numbered by the file's tags."""

    node_tags: Indices
    #: Of shape (nodes, 3).
    points: Array
    blocks: list[CellBlock]
    #: For each entity in $Periodic, the tags of its nodes and their masters, of shape (links, 2).
    links: list[Indices]
    #: The name of each physical group, by its dimension and number.
    names: Mapping[tuple[int, int | str], str]


def labelled(block: CellBlock, labels: Indices) -> list[CellBlock]:
    """One block for each group, given the number of every element's group."""
    return [
        CellBlock(
            block.shape, block.tags[labels == label], block.nodes[labels == label], (int(label),)
        )
        for label in np.unique(labels)
    ]


def numbered_contents(points: ArrayLike, blocks: list[CellBlock], names: Any = None) -> MeshFile:
    """For formats that number their nodes from 0, and know no periodic links."""
    points = np.asarray(points, dtype=float)
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise InputError("there are no nodes with up to three coordinates. Export the mesh again.")
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    return MeshFile(np.arange(len(points)), points, blocks, [], names or {})
