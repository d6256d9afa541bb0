"""A rank's cells as VTK wants them: cut open along the periodic sides."""

import basix
import dolfinx
import numpy as np
import scipy.sparse

from femfg.arrays import Array
from femfg.fem.space import NodalSpace

_LINEAR_CELLS = (3, 5, 10)
_LAGRANGE_CELLS = (68, 69, 71)


class Unwrapped:
    """Cells of the space's degree. They share their points, except across a periodic side."""

    def __init__(self, space: NodalSpace) -> None:
        self._space, domain, width = space, space.domain, space.element.dim
        # VTK's nodes are evenly spaced, and ours are not.
        even = basix.create_element(
            basix.ElementFamily.P, space.element.cell_type, space.degree,
            basix.LagrangeVariant.equispaced,
        ).points  # fmt: skip
        to_even = space.element.tabulate(0, even)[0, :, :, 0]
        points = space.mesh.push_forward(even).reshape(-1, domain.dimension)
        far_side = points > domain.lower + (1 - 1e-9) * domain.size
        names = (
            8 * space.cell_nodes.ravel().astype(np.int64) + far_side @ [1, 2, 4][: domain.dimension]
        )
        _, first, cells = np.unique(names, return_index=True, return_inverse=True)
        order = np.argsort(
            dolfinx.io.utils.cell_perm_vtk(space.mesh.dolfinx.topology.cell_type, width)
        )
        cell, node = np.divmod(first, width)
        weights = np.where(np.abs(to_even) < 1e-14, 0, to_even)[node].ravel()
        self._to_points = scipy.sparse.csr_array(
            (weights, space.cell_nodes[cell].ravel(), width * np.arange(len(first) + 1)),
            shape=(len(first), space.local_size),
        )
        self._to_points.eliminate_zeros()

        self.points = np.pad(points[first], ((0, 0), (0, 3 - domain.dimension)))
        self.cells = cells.reshape(-1, width)[:, order]
        self.cell_type = (_LAGRANGE_CELLS if space.degree > 1 else _LINEAR_CELLS)[
            domain.dimension - 1
        ]

    def scalar(self, field: Array) -> Array:
        return self._to_points @ self._space.with_ghosts(field)

    def vector(self, components: list[Array]) -> Array:
        vectors = np.zeros_like(self.points)
        for axis, component in enumerate(components):
            vectors[:, axis] = self.scalar(component)
        return vectors
