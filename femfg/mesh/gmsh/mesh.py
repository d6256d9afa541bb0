"""Simplices before their sides are paired, and the means to point at a fault in them."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from femfg.arrays import Array, Indices, Mask

AXES = "xyz"

#: Coordinates that differ by less than this fraction of the domain's size are the same.
#: OpenCASCADE places points to 1e-7.
TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class SimplexMesh:
    """Cells over the nodes that they use, with the file's tags kept for messages."""

    points: Array
    cells: Indices
    #: In increasing order.
    node_tags: Indices
    cell_tags: Indices

    @property
    def dimension(self) -> int:
        return self.cells.shape[1] - 1

    @cached_property
    def extent(self) -> Array:
        return np.ptp(self.points, axis=0)

    @cached_property
    def tolerance(self) -> float:
        return TOLERANCE * float(self.extent.max())

    def sides(self, axis: int) -> tuple[Mask, Mask]:
        """The nodes on the lower and on the upper face of the bounding box."""
        x = self.points[:, axis]
        return x <= x.min() + self.tolerance, x >= x.max() - self.tolerance

    def facets_on(self, side: Mask) -> Indices:
        """The facets whose nodes all lie on `side`."""
        near = self.cells[side[self.cells].sum(axis=1) >= self.dimension]
        facets = faces(near, self.dimension)
        return facets[side[facets].all(axis=1)]

    def place(self, nodes: int | np.integer | Indices) -> str:
        """The position of a node, or the centre of several."""
        centre = self.points[np.atleast_1d(nodes)].mean(axis=0)
        return "(" + ", ".join(f"{x:.8g}" for x in centre) + ")"

    def element(self, cell: int | np.integer) -> str:
        return f"element {self.cell_tags[cell]} at {self.place(self.cells[cell])}"


def faces(cells: Indices, size: int) -> Indices:
    """Every choice of `size` nodes from each cell, cell after cell."""
    return cells[:, list(combinations(range(cells.shape[1]), size))].reshape(-1, size)


def set_keys(rows: Indices) -> Indices:
    """One integer for each row, equal exactly where rows hold the same numbers in any order.

    Sorting these is many times faster than `np.unique(axis=0)`.
    """
    base = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), np.int64)
    for column in np.sort(rows, axis=1).T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def find(tags: Indices, wanted: Indices) -> tuple[Indices, Mask]:
    """Where `wanted` stand among the increasing, non-empty `tags`, and which are there at all."""
    index = np.searchsorted(tags, wanted).clip(max=len(tags) - 1)
    return index, tags[index] == wanted
