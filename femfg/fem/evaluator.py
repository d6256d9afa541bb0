"""Pointwise values of UFL expressions."""

from typing import Any

import dolfinx
import numpy as np
import ufl

from femfg.arrays import Array, Indices
from femfg.fem.given import NOTHING, Given, GivenField, GivenNumbers, GivenTime
from femfg.fem.space import NodalSpace
from femfg.runtime import jit


class Evaluator:
    """A UFL expression at each cell's nodes, or at other points: (cells, points, components)."""

    def __init__(self, space: NodalSpace, expression: Any, points: Array | None = None) -> None:
        self._space, self._mesh = space, space.mesh.dolfinx
        points = space.element.points if points is None else points
        self._shape = (len(space.cell_nodes), len(points), int(np.prod(expression.ufl_shape)))
        # FFCx needs to find a mesh in the expression, even if that simplifies to a number.
        expression += dolfinx.fem.Constant(self._mesh, np.zeros(expression.ufl_shape))
        self._expression = jit.compile_expression(space.comm, expression, points)
        found = ufl.algorithms.extract_type(expression, (GivenField, GivenNumbers, GivenTime))
        self._symbols = sorted(found, key=lambda symbol: symbol.count())

    def __call__(self, given: Given = NOTHING, cells: Indices | slice = slice(None)) -> Array:
        for symbol in self._symbols:
            if isinstance(symbol, GivenField):
                self._space.assign(symbol, given.read(symbol))
            else:
                symbol.value[...] = given.read(symbol).reshape(symbol.value.shape)
        if not len(chosen := np.arange(self._shape[0], dtype=np.int32)[cells]):
            return np.empty((0, *self._shape[1:]))
        return self._expression.eval(self._mesh, chosen).reshape(-1, *self._shape[1:])
