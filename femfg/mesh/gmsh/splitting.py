"""Quadrangles, hexahedra, prisms and pyramids, cut into simplices that still fit together.

Every cell is cut from its lowest node, and so is every face. Two cells that share a face thus cut
it alike. "Lowest" is along a fixed direction, so that periodic images are cut alike too.
"""

import numpy as np

from femfg.arrays import Array, Indices

#: The faces of each solid, by its number of nodes, which are in Gmsh's and VTK's order.
_FACES: dict[int, list[tuple[int, ...]]] = {
    5: [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    6: [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    8: [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
}
#: No two nodes of a cell are likely to be level along it.
_DIRECTION = np.sqrt([1, 0.61, 0.17])


def split(cells: Indices, dimension: int, points: Array) -> tuple[Indices, Indices]:
    """The simplices of cells of one shape, and the cell that each comes from."""
    if cells.shape[1] == dimension + 1:
        return cells, np.arange(len(cells))
    heights = points @ _DIRECTION[: points.shape[1]]
    if dimension == 2:
        return _halves(cells, heights[cells].argmin(axis=1))
    apexes = cells[np.arange(len(cells)), heights[cells].argmin(axis=1)]
    pieces, parents = [], []
    for face in _FACES[cells.shape[1]]:
        opposite = np.flatnonzero((cells[:, face] != apexes[:, None]).all(axis=1))
        triangles, owners = split(cells[opposite][:, face], 2, points)
        pieces.append(np.column_stack([triangles, apexes[opposite[owners]]]))
        parents.append(opposite[owners])
    return np.concatenate(pieces), np.concatenate(parents)


def split_in_plane(cells: Indices, points: Array) -> tuple[Indices, Indices]:
    """Quadrangles of a 2D mesh share no faces, so each can take its Delaunay diagonal."""
    if cells.shape[1] == 3:
        return cells, np.arange(len(cells))
    corners = points[cells, 0] + 1j * points[cells, 1]
    sides = np.roll(corners, -1, axis=1) - corners
    turns = np.angle(sides * np.roll(sides, 1, axis=1).conj())
    turns *= np.sign(turns.sum(axis=1, keepdims=True))
    # The diagonal joins the pair of corners with the larger angles, which turn the less.
    return _halves(cells, (turns[:, 0] + turns[:, 2] > np.pi + 1e-6).astype(int))


def _halves(quadrangles: Indices, first: Indices) -> tuple[Indices, Indices]:
    """Cut along the diagonal from the corner `first`."""
    corners = np.add.outer(first, [0, 1, 2, 0, 2, 3]) % 4
    turned = np.take_along_axis(quadrangles, corners, axis=1)
    return turned.reshape(-1, 3), np.arange(len(quadrangles)).repeat(2)
