"""The place of a maximum, at all nodes at once.

To a derivative it is a given field, as the envelope theorem allows.
"""

from collections.abc import Callable

import numpy as np

from femfg.arrays import Array
from femfg.fem.graph import Expr, leaves
from femfg.fem.star_kernel import AtNodes

#: Each round narrows the interval fourfold.
_POINTS, _ROUNDS = 9, 20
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
    for _ in range(_ROUNDS):
        points = np.linspace(low, high, _POINTS)
        best = np.nan_to_num(function(points), nan=-np.inf).argmax(axis=0)[None]
        low, found, high = (
            np.take_along_axis(points, (best + step).clip(0, _POINTS - 1), 0)[0]
            for step in (-1, 0, 1)
        )
    return found
