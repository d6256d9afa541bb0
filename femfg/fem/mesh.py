"""Distributed meshes with a periodic topology. The one module that touches DOLFINx's internals.

Paired vertices are identified, so the spaces are periodic without constraints. Each cell keeps
its own unwrapped corners, so no cell stretches across the domain.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import basix.ufl
import dolfinx
import numpy as np
import ufl
from mpi4py import MPI

from femfg.arrays import Array, Indices
from femfg.case.domain import Domain
from femfg.case.triangulation import Triangulation
from femfg.runtime.parallel import Comm


@dataclass(frozen=True, eq=False)
class Mesh:
    domain: Domain
    comm: Comm
    dolfinx: dolfinx.mesh.Mesh
    #: A number for each local cell that does not depend on the ranks. Stored results rely on it.
    cell_numbers: Indices

    @cached_property
    def corners(self) -> Array:
        """Coordinates of shape (local cells, corners, 3)."""
        return self.dolfinx.geometry.x.reshape(-1, self.domain.dimension + 1, 3)

    @cached_property
    def to_reference(self) -> Array:
        """For each local cell, the matrix that takes a row x − x₀ to reference coordinates."""
        corners = self.corners[..., : self.domain.dimension]
        return np.linalg.inv(corners[:, 1:] - corners[:, :1])

    def push_forward(self, reference: Array) -> Array:
        """Points of the reference cell in every local cell: (cells, points, dimension)."""
        barycentric = np.column_stack([1 - reference.sum(axis=1), reference])
        return barycentric @ self.corners[..., : self.domain.dimension]


def build_mesh(domain: Domain, comm: Comm) -> Mesh:
    """Each rank makes only its own cells, of which it may have none."""
    if isinstance(domain.cells, Triangulation):
        numbers, vertices, corners = _share_of_triangulation(domain.cells, comm)
    else:
        numbers, vertices, corners = _share_of_box(domain, domain.cells, comm)

    # Viewers light and integrate a cell by its orientation, so make them all positive.
    inverted = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    for array in (vertices, corners):
        array[inverted, -2:] = array[inverted, :-3:-1]

    dimension = domain.dimension
    shape = ("interval", "triangle", "tetrahedron")[dimension - 1]
    element = basix.ufl.element("Lagrange", shape, 1, shape=(dimension,))
    mapping = dolfinx.fem.coordinate_element(element.basix_element)

    # The topology is built on placeholder coordinates, and with no partitioner the cells stay put.
    count = comm.allreduce(int(vertices.max(initial=0)) + 1, MPI.MAX)
    placeholder = np.zeros((len(range(comm.rank, count, comm.size)), dimension))
    topology = dolfinx.cpp.mesh.create_mesh(
        comm, np.ascontiguousarray(vertices, np.int64), mapping._cpp_object, placeholder, None, 2
    ).topology
    order = np.asarray(topology.original_cell_index) - (comm.exscan(len(numbers)) or 0)

    points = np.ascontiguousarray(corners[order].reshape(-1, dimension))
    layout = dolfinx.common.IndexMap(comm, len(points))
    geometry = dolfinx.mesh.create_geometry(
        layout,
        np.arange(len(points), dtype=np.int32).reshape(-1, dimension + 1),
        mapping,
        points,
        np.arange(*layout.local_range, dtype=np.int64),
    )
    mesh = dolfinx.cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object)
    return Mesh(domain, comm, dolfinx.mesh.Mesh(mesh, ufl.Mesh(element)), numbers[order])


def _share_of_box(
    domain: Domain, cells: tuple[int, ...], comm: Comm
) -> tuple[Indices, Indices, Array]:
    """A block of the grid, each cube cut into d! simplices along its diagonal."""
    dimension, counts = len(cells), np.array(cells)
    low, high, first, ranks = np.zeros_like(counts), counts.copy(), 0, comm.size
    while ranks > 1:
        axis, half = np.argmax(high - low), ranks // 2
        cut = low[axis] + (high - low)[axis] * half // ranks
        if comm.rank < first + half:
            high[axis], ranks = cut, half
        else:
            low[axis], first, ranks = cut, first + half, ranks - half
    cubes = low + np.indices(tuple(high - low)).reshape(dimension, -1).T

    unit = np.eye(dimension, dtype=int)
    paths = [
        np.cumsum([0 * unit[0], *unit[list(order)]], axis=0)
        for order in itertools.permutations(range(dimension))
    ]
    lattice = (cubes[:, None, None] + np.array(paths)).reshape(-1, dimension + 1, dimension)
    extent = tuple(counts + ~np.array(domain.periodic))
    vertices = np.ravel_multi_index(tuple(np.moveaxis(lattice, -1, 0)), extent, mode="wrap")
    per_cube = math.factorial(dimension)
    numbers = per_cube * np.ravel_multi_index(tuple(cubes.T), cells)[:, None] + np.arange(per_cube)
    return numbers.ravel(), vertices, domain.lower + domain.size * (lattice / counts)


def _share_of_triangulation(mesh: Triangulation, comm: Comm) -> tuple[Indices, Indices, Array]:
    """One part of a recursive coordinate bisection."""
    centres = mesh.points[mesh.cells].mean(axis=1)
    mine, first, ranks = np.arange(len(centres)), 0, comm.size
    while ranks > 1 and len(mine):
        axis, half = np.ptp(centres[mine], axis=0).argmax(), ranks // 2
        mine = mine[np.argsort(centres[mine, axis], kind="stable")]
        cut = len(mine) * half // ranks
        if comm.rank < first + half:
            mine, ranks = mine[:cut], half
        else:
            mine, first, ranks = mine[cut:], first + half, ranks - half
    return mine, mesh.vertices[mesh.cells[mine]], mesh.points[mesh.cells[mine]]
