"""Evaluating fields at points, each point on the rank that holds its cell."""

from dataclasses import dataclass
from typing import Self

import dolfinx
import numpy as np
import scipy.sparse
from mpi4py import MPI

from femfg.arrays import Array, Indices, Mask
from femfg.fem.mesh import Mesh
from femfg.fem.space import NodalSpace
from femfg.runtime import parallel

_CHUNK = 50_000
#: How far outside its cell round-off may put a point, in barycentric coordinates.
_ROUND_OFF = 1e-8


@dataclass(frozen=True, eq=False)
class Located:
    """Those of some points that lie in this rank's cells. A point has one rank at most."""

    space: NodalSpace
    mine: Indices
    cells: Indices
    reference: Array
    #: For all the points, whether any rank has them.
    inside: Mask

    @classmethod
    def of(cls, space: NodalSpace, points: Array, reach: float = 0.0) -> Self:
        """For points that every rank knows.

        Those that miss the mesh by less than `reach` times a cell's height are moved onto it.
        """
        comm = space.comm
        found, cells, reference, depth = _locate(space.mesh, points, reach)
        deepest = np.full(len(points), -np.inf)
        deepest[found] = depth
        comm.Allreduce(MPI.IN_PLACE, deepest, MPI.MAX)
        owner = np.full(len(points), comm.size, dtype=np.int32)
        owner[found[depth == deepest[found]]] = comm.rank
        comm.Allreduce(MPI.IN_PLACE, owner, MPI.MIN)
        won = owner[found] == comm.rank
        return cls(space, found[won], cells[won], reference[won], owner < comm.size)

    def take(self, rows: slice | Mask) -> Self:
        parts = self.mine[rows], self.cells[rows], self.reference[rows]
        return type(self)(self.space, *parts, self.inside)

    def picked(self, numbers: Indices) -> Self:
        """For these of the points, in their order."""
        rows = np.full(len(self.inside), -1)
        rows[self.mine] = np.arange(len(self.mine))
        mine = np.flatnonzero(rows[numbers] >= 0)
        rows = rows[numbers[mine]]
        parts = self.cells[rows], self.reference[rows], self.inside[numbers]
        return type(self)(self.space, mine, *parts)

    def followed_by(self, others: Self) -> Self:
        mine = np.r_[self.mine, len(self.inside) + others.mine]
        cells, reference = np.r_[self.cells, others.cells], np.r_[self.reference, others.reference]
        return type(self)(self.space, mine, cells, reference, np.r_[self.inside, others.inside])

    def basis(self, derivatives: int = 0) -> Array:
        """The functions of each point's cell, then their slopes: (1 or 1 + d, points, nodes)."""
        element, dimension = self.space.element, self.space.domain.dimension
        table = np.empty((1 + derivatives * dimension, len(self.cells), element.dim))
        for start in range(0, len(self.cells), _CHUNK):
            rows = slice(start, start + _CHUNK)
            table[:, rows] = element.tabulate(derivatives, self.reference[rows])[..., 0]
        if derivatives:
            to_reference = self.space.mesh.to_reference[self.cells]
            table[1:] = np.einsum("par,rpn->apn", to_reference, table[1:])
        return table


@dataclass(frozen=True, eq=False)
class Sampler:
    """The linear map E from a field to its values at this rank's points."""

    space: NodalSpace
    #: Which of all the points are this rank's.
    mine: Indices
    #: One more than the largest number that a point can have.
    count: int
    matrix: scipy.sparse.csr_array

    @classmethod
    def at(cls, space: NodalSpace, points: Array, reach: float = 0.0) -> Self:
        """For points that every rank knows. A point outside the mesh belongs to no rank."""
        located, width = Located.of(space, points, reach), space.element.dim
        cells = located.cells
        columns, starts = space.cell_nodes[cells].ravel(), width * np.arange(len(cells) + 1)
        matrix = scipy.sparse.csr_array(
            (located.basis().ravel(), columns, starts), shape=(len(cells), space.local_size)
        )
        return cls(space, located.mine, len(points), matrix)

    @classmethod
    def at_nodes(cls, space: NodalSpace) -> Self:
        identity = scipy.sparse.eye_array(space.size, space.local_size, format="csr")
        return cls(space, space.keys, space.key_count, identity)

    def __call__(self, field: Array) -> Array:
        return self.matrix @ self.space.with_ghosts(field)

    def spread(self, values: Array) -> Array:
        """Eᵀ values."""
        return self.space.accumulate(self.matrix.T @ values)

    def collect(self, values: Array) -> Array:
        """All ranks' values, in the order of the points, with NaN outside the mesh."""
        everything = np.zeros((2, self.count))
        everything[0, self.mine], everything[1, self.mine] = values, 1.0
        values, found = parallel.total(self.space.comm, everything)
        return np.where(found, values, np.nan)


def _locate(mesh: Mesh, points: Array, reach: float) -> tuple[Indices, Indices, Array, Array]:
    """The points in local cells, a cell for each, their coordinates and their depth there.

    The depth is 0 inside a cell, and the least barycentric coordinate outside.
    """
    dimension = mesh.domain.dimension
    results = [(np.empty(0, int), np.empty(0, int), np.empty((0, dimension)), np.empty(0))]
    if len(mesh.corners):
        corners = mesh.corners[..., :dimension]
        # Far from the origin, as in UTM, coordinates are coarser than the size of the domain says.
        blur = 1e-9 * mesh.domain.size.max() + 1e-15 * np.abs(mesh.domain.lower).max()
        sizes = np.ptp(corners, axis=1).max(axis=1)
        limits = reach + np.maximum(_ROUND_OFF, 4 * blur / sizes)
        tree = dolfinx.geometry.bb_tree(mesh.dolfinx, dimension, padding=blur + reach * sizes.max())
        for start in range(0, len(points), _CHUNK):
            chunk = points[start : start + _CHUNK]
            near = dolfinx.geometry.compute_collisions_points(
                tree, np.pad(chunk, ((0, 0), (0, 3 - dimension)))
            )
            which, cells = np.repeat(np.arange(len(chunk)), np.diff(near.offsets)), near.array
            offsets = chunk[which] - corners[cells, 0]
            reference = np.einsum("pi,pij->pj", offsets, mesh.to_reference[cells])
            depth = np.minimum(reference.min(axis=1), 1 - reference.sum(axis=1))
            hits = np.flatnonzero(depth > -limits[cells])
            depth = np.where(depth > -_ROUND_OFF, 0.0, depth)
            hits = hits[np.lexsort([-depth[hits], which[hits]])]
            hits = hits[np.diff(which[hits], prepend=-1) > 0]
            results.append((start + which[hits], cells[hits], reference[hits], depth[hits]))
    found, cells, reference, depth = map(np.concatenate, zip(*results, strict=True))
    strayed = reference[depth < 0].clip(0)
    reference[depth < 0] = strayed / np.maximum(strayed.sum(axis=1, keepdims=True), 1)
    return found, cells, reference, depth
