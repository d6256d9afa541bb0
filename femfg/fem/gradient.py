"""The gradient of a field as fields of the same space."""

import numpy as np

from femfg.arrays import Array
from femfg.fem.space import NodalSpace


class NodalGradient:
    """A gradient jumps between cells, so each node gets the mean of the cells around it."""

    def __init__(self, space: NodalSpace) -> None:
        self._space = space
        slopes = space.element.tabulate(1, space.element.points)[1:, :, :, 0]
        self._matrices = [
            space.local_matrix(np.einsum("cr,rij->cij", row, slopes))
            for row in space.mesh.to_reference.swapaxes(0, 1)
        ]

    def __call__(self, fields: Array) -> Array:
        """From (..., nodes) to (..., dimension, nodes)."""
        space = self._space
        local = space.with_ghosts(fields).T
        sums = np.stack([(matrix @ local).T for matrix in self._matrices], axis=-2)
        return space.accumulate(sums) / space.cells_around

    def transpose(self, duals: Array) -> Array:
        """From (..., dimension, nodes) to (..., nodes)."""
        space = self._space
        local = np.moveaxis(space.with_ghosts(duals / space.cells_around), -2, 0)
        pairs = zip(self._matrices, local, strict=True)
        return space.accumulate(np.sum([dual @ matrix for matrix, dual in pairs], axis=0))
