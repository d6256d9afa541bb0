"""The boundary of a mesh, without its periodic sides."""

import math

import basix
import dolfinx
import numpy as np
from scipy.sparse import csr_array

from femfg.arrays import Array, Indices, Mask
from femfg.fem.space import NodalSpace


class Facets:
    """This rank's boundary facets. With `lumped`, they are integrated at their corners."""

    def __init__(self, space: NodalSpace, lumped: bool) -> None:
        self._space, topology = space, space.mesh.dolfinx.topology
        dimension, element = space.domain.dimension, space.element
        topology.create_connectivity(dimension - 1, dimension)
        of_cells = topology.connectivity(dimension, dimension - 1).array.reshape(-1, dimension + 1)
        outer = np.isin(of_cells, dolfinx.mesh.exterior_facet_indices(topology))
        cells, sides = np.nonzero(outer)

        vertices = np.array(basix.topology(element.cell_type)[dimension - 1])
        own = np.array(element.entity_closure_dofs[dimension - 1])
        #: Of shape (facets, corners, dimension).
        self.corners: Array = space.mesh.corners[cells[:, None], vertices[sides], :dimension]
        self._nodes: Indices = space.cell_nodes[cells[:, None], own[sides]]

        barycentric, weights = _rule(dimension, 1 if lumped else 2 * space.degree + 2)
        reference = barycentric @ basix.geometry(element.cell_type)[vertices]
        tables = [
            element.tabulate(0, x)[0, :, :, 0][:, i] for x, i in zip(reference, own, strict=True)
        ]
        edges = self.corners[:, 1:] - self.corners[:, :1]
        sizes = np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))) / math.factorial(dimension - 1)
        self._basis = np.array(tables)[sides]
        #: The points of the quadrature, of shape (facets, points, dimension), and their weights.
        self.points: Array = barycentric @ self.corners
        self.weights: Array = sizes[:, None] * weights

    @property
    def normals(self) -> Array:
        """Of length 1, and of either sign."""
        edges = self.corners[:, 1:] - self.corners[:, :1]
        return np.linalg.svd(edges)[2][:, -1]

    def around(self, chosen: Mask) -> Array:
        """For each owned node, how many chosen facets it lies on, of this rank or another."""
        counts = np.bincount(self._nodes[chosen].ravel(), minlength=self._space.local_size)
        return self._space.accumulate(counts.astype(float))

    def at_points(self, field: Array) -> Array:
        return np.einsum("fqn,fn->fq", self._basis, self._space.with_ghosts(field)[self._nodes])

    def local_matrix(self, values: Array) -> csr_array:
        """That of ∫ f u v over the boundary, for f at the `points`."""
        entries = np.einsum("fq,fqm,fqn->fmn", values * self.weights, self._basis, self._basis)
        places = np.broadcast_arrays(self._nodes[:, :, None], self._nodes[:, None])
        shape = (self._space.local_size,) * 2
        return csr_array((entries.ravel(), tuple(map(np.ravel, places))), shape)

    def load(self, values: Array) -> Array:
        """∫ f v over the boundary, for f at the `points`."""
        entries = np.einsum("fq,fqn->fn", values * self.weights, self._basis)
        sums = np.bincount(self._nodes.ravel(), entries.ravel(), self._space.local_size)
        return self._space.accumulate(sums.astype(float))


def _rule(dimension: int, degree: int) -> tuple[Array, Array]:
    """Barycentric points on a facet, and weights that sum to 1."""
    if dimension == 1 or degree == 1:
        return np.eye(dimension), np.full(dimension, 1 / dimension)
    shape = (basix.CellType.interval, basix.CellType.triangle)[dimension - 2]
    points, weights = basix.make_quadrature(shape, degree)
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()
