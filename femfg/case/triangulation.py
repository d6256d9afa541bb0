"""A mesh of simplices as plain arrays."""

from dataclasses import dataclass, field

from femfg.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Triangulation:
    """Triangles or tetrahedra, with the nodes of periodic sides paired up."""

    #: Coordinates, of shape (nodes, dimension). Every node belongs to a cell.
    points: Array
    #: The nodes of each cell, of shape (cells, dimension + 1).
    cells: Indices
    #: The vertex that each node stands for, numbered from 0 without gaps.
    #: A node and its periodic images share one vertex.
    vertices: Indices
    #: Which axes wrap around, with the extent of the bounding box as their period.
    periodic: tuple[bool, ...]
    #: The nodes of each named group of facets, of shape (facets, dimension).
    groups: dict[str, Indices] = field(default_factory=dict)
