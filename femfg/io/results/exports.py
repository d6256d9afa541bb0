"""The fields of a result as the objects of other libraries."""

import basix.ufl
import dolfinx

from femfg.discretization.space import NodalSpace
from femfg.model.arrays import Array


def as_function(space: NodalSpace, values: Array, name: str) -> dolfinx.fem.Function:
    """`values` is a field, or has a row for each component of one."""
    if values.ndim == 1:
        return space.function(values, name=name)
    element = basix.ufl.blocked_element(space.V.ufl_element(), shape=(len(values),))
    vectors = dolfinx.fem.functionspace(space.mesh.dolfinx, element)
    function = dolfinx.fem.Function(vectors, name=name)
    nodes = vectors.dofmap.list.reshape(space.cell_nodes.shape)
    for axis, component in enumerate(values):
        function.x.array[len(values) * nodes + axis] = space.with_ghosts(component)[
            space.cell_nodes
        ]
    function.x.scatter_forward()
    return function
