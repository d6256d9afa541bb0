"""The place of a maximum, at all nodes at once.

To a derivative it is a given field, as the envelope theorem allows.
"""

from collections.abc import Callable

import numpy as np

from femfg.arrays import Array
from femfg.fem.graph import Expr, leaves
from femfg.fem.star_kernel import AtNodes

#: Each round halves the interval, with two new points.
_ROUNDS = 38
#: So many results are kept.
_KEPT = 40

#: Takes values of the variable along a leading axis.
type Function = Callable[[Array], Array]


class Search:
    """Applies a method to an expression as a function of one variable, once for the same inputs."""

    def __init__(
        self, expression: Expr, variable: Expr, method: Callable[[Function], tuple[Array, ...]]
    ) -> None:
        self._expression, self._variable, self._method = expression, variable, method
        self._inputs = [leaf for leaf in leaves(expression) if leaf is not variable]
        self._results: dict[int, tuple[Array, ...]] = {}

    def __call__(self, evaluate: AtNodes) -> tuple[Array, ...]:
        inputs = [np.asarray(evaluate(leaf)) for leaf in self._inputs]
        shape = np.broadcast_shapes((1,), *(x.shape for x in inputs))

        def function(points: Array) -> Array:
            points = points.reshape(-1, *[1] * len(shape)) if points.ndim == 1 else points
            values = evaluate(self._expression, {self._variable: points})
            return np.broadcast_to(values, (len(points), *shape))

        if (key := hash((shape, *(x.tobytes() for x in inputs)))) not in self._results:
            if len(self._results) == _KEPT:
                del self._results[next(iter(self._results))]
            self._results[key] = self._method(function)
        return self._results[key]


def maximizer(function: Function, low: Array, high: Array) -> Array:
    """Of a function that rises and then falls; the first, if it ends flat. NaN counts as least."""
    points = np.linspace(low, high, 5)
    values = _ordered(function(points))
    for _ in range(_ROUNDS):
        near = values.argmax(axis=0).clip(1, 3) + np.arange(-1, 2).reshape(-1, *[1] * np.ndim(low))
        points[::2], values[::2] = (np.take_along_axis(x, near, 0) for x in (points, values))
        points[1::2] = (points[:-1:2] + points[2::2]) / 2
        values[1::2] = _ordered(function(points[1::2]))
    return np.take_along_axis(points, values.argmax(axis=0)[None], 0)[0]


def _ordered(values: Array) -> Array:
    return np.fmax(values, -np.inf)
