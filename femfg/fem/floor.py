"""A whole mesh on one rank, as the floor on which simulated agents walk from cell to cell."""

from collections.abc import Sequence

import basix
import numpy as np
import scipy
import scipy.sparse
from mpi4py import MPI

from femfg.arrays import Array, Indices
from femfg.case.domain import Domain
from femfg.fem.mesh import build_mesh
from femfg.fem.space import NodalSpace

#: What lies beyond a facet, in place of the number of a cell.
WALL, EXIT = -1, -2
#: A step that is caught in a corner ends after so many facets.
_CROSSINGS = 1000


class Floor:
    """Facet i of a cell is the one opposite its corner i, where the barycentric λᵢ is 0."""

    def __init__(self, domain: Domain, degree: int, keys: Indices, exits: Sequence[Array]) -> None:
        """`keys` are those of all ranks' nodes in a row. An exit is the corners of its facets."""
        self.space = space = NodalSpace(build_mesh(domain, MPI.COMM_SELF), degree)
        self._order, dimension = (
            np.argsort(keys)[np.argsort(np.argsort(space.keys))],
            domain.dimension,
        )
        self.corners = space.mesh.corners[..., :dimension]
        edges = self.corners[:, 1:] - self.corners[:, :1]
        self.volumes = np.abs(np.linalg.det(edges)) / np.prod(range(1, dimension + 1))
        self.length = float(self.volumes.sum() ** (1 / dimension))
        slopes = np.linalg.inv(edges).swapaxes(1, 2)
        #: ∇λ, of shape (cells, corners, dimension).
        self._slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
        self._vertices = space.cell_nodes[:, : dimension + 1]
        self._others = np.array([np.delete(range(dimension + 1), i) for i in range(dimension + 1)])
        self._middles = self.corners[:, self._others].mean(axis=2)
        self._beyond, self._shifts = self._connect()
        self._boundary = np.argwhere(self._beyond == WALL)
        for door in exits:
            self._beyond[self.find(door)] = EXIT
        self._to_exit = self._distances_to_exits() if (self._beyond == EXIT).any() else None

    def whole(self, parts: list[Array]) -> Array:
        """A field on the whole mesh, from the ranks' parts of it."""
        return np.concatenate(parts)[self._order]

    def place(self, cells: Indices, reference: Array) -> Array:
        weights = np.column_stack([1 - reference.sum(axis=1), reference])
        return np.einsum("pi,pij->pj", weights, self.corners[cells])

    def find(self, door: Array) -> tuple[Indices, Indices]:
        """The cell of each facet of a door, and its number in that cell."""
        tree = scipy.spatial.KDTree(self._middles[tuple(self._boundary.T)])
        cells, facets = self._boundary[tree.query(door.mean(axis=1))[1]].T
        return cells, facets

    def evaluate(self, field: Array, cells: Indices, points: Array) -> Array:
        """A field of shape (nodes, ...) at points in these cells."""
        reference = np.ascontiguousarray(self._barycentric(cells, points)[:, 1:])
        basis = self.space.element.tabulate(0, reference)[0, :, :, 0]
        return np.einsum("pn,pn...->p...", basis, field[self.space.cell_nodes[cells]])

    def integral(self, field: Array) -> float:
        element = self.space.element
        points, weights = basix.make_quadrature(element.cell_type, element.degree)
        means = weights @ element.tabulate(0, points)[0, :, :, 0] / weights.sum()
        return float(self.volumes @ field[self.space.cell_nodes] @ means)

    def diffuse(
        self, cells: Indices, points: Array, steps: Array, chances: Array
    ) -> tuple[Indices, Array]:
        """Take the steps of Brownian paths. `chances` are exponential numbers with the mean εΔt.

        A path from distance a to distance b touches the exit with probability exp(−ab/εΔt).
        """
        before = self._distance_to_exit(cells, points)
        cells, points = self._walk(cells, points, steps)
        product = before * self._distance_to_exit(cells.clip(min=0), points)
        return np.where((product < chances) & (chances > 0), EXIT, cells), points

    def _distance_to_exit(self, cells: Indices, points: Array) -> Array:
        if self._to_exit is None:
            return np.full(len(cells), np.inf)
        return np.einsum("pi,pi->p", self._barycentric(cells, points), self._to_exit[cells])

    def _walk(self, cells: Indices, points: Array, steps: Array) -> tuple[Indices, Array]:
        """Take straight steps, mirrored at walls. The cell of whoever leaves is `EXIT`."""
        cells, points, walking = cells.copy(), points.copy(), np.arange(len(cells))
        for _ in range(_CROSSINGS):
            if not len(walking):
                break
            here = cells[walking]
            heights = self._barycentric(here, points[walking]).clip(min=0)
            falls = -np.einsum("pij,pj->pi", self._slopes[here], steps)
            reaches = np.divide(heights, falls, out=np.full_like(falls, np.inf), where=falls > 0)
            facets, share = reaches.argmin(axis=1), reaches.min(axis=1).clip(max=1)
            points[walking] += share[:, None] * steps

            crossing = share < 1
            walking, here, facets = walking[crossing], here[crossing], facets[crossing]
            steps, beyond = (
                (1 - share[crossing, None]) * steps[crossing],
                self._beyond[here, facets],
            )
            points[walking] += self._shifts[here, facets]
            wall = beyond == WALL
            steps[wall] = _mirrored(steps[wall], self._slopes[here[wall], facets[wall]])
            cells[walking] = np.where(wall, here, beyond)
            walking, steps = walking[beyond != EXIT], steps[beyond != EXIT]
        return cells, points

    def _barycentric(self, cells: Indices, points: Array) -> Array:
        weights = np.einsum("pij,pj->pi", self._slopes[cells], points - self.corners[cells, 0])
        weights[:, 0] += 1
        return weights

    def _connect(self) -> tuple[Indices, Array]:
        """The cell beyond each facet, and the jump in position there, if it is a periodic side."""
        count, width, dimension = self._middles.shape
        names = np.sort(self._vertices[:, self._others]).reshape(-1, dimension)
        order = np.lexsort(names.T)
        twins = np.flatnonzero((names[order[1:]] == names[order[:-1]]).all(axis=1))
        own, other = order[np.r_[twins, twins + 1]], order[np.r_[twins + 1, twins]]
        middles = self._middles.reshape(-1, dimension)
        beyond, shifts = np.full(count * width, WALL), np.zeros_like(middles)
        beyond[own], shifts[own] = other // width, middles[other] - middles[own]
        return beyond.reshape(count, width), shifts.reshape(self._middles.shape)

    def _distances_to_exits(self) -> Array:
        """For each corner of each cell; along the edges, so that it leads through no wall."""
        first, second = np.triu_indices(self._vertices.shape[1], 1)
        lengths = np.linalg.norm(self.corners[:, first] - self.corners[:, second], axis=-1).ravel()
        ends = np.column_stack([self._vertices[:, side].ravel() for side in (first, second)])
        ends, once = np.unique(ends, axis=0, return_index=True)
        graph = scipy.sparse.csr_matrix((lengths[once], ends.T), shape=(self.space.size,) * 2)
        doorsteps = np.unique(self._vertices[:, self._others][self._beyond == EXIT])
        distances = scipy.sparse.csgraph.dijkstra(
            graph, directed=False, indices=doorsteps, min_only=True
        )
        return distances.clip(max=lengths.sum())[self._vertices]


def _mirrored(steps: Array, normals: Array) -> Array:
    along = np.sum(steps * normals, axis=1) / np.sum(normals**2, axis=1)
    return steps - 2 * along[:, None] * normals
