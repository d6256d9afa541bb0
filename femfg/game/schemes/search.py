"""The place of a maximum or a minimum, at all nodes at once.

To a derivative it is a given field, as the envelope theorem allows.
"""

from collections.abc import Callable

import numpy as np

from femfg.arrays import Array
from femfg.fem.graph import Expr, field, leaves, substitute
from femfg.fem.star_kernel import AtNodes

#: Each round halves the interval, with two new points.
_ROUNDS = 38
#: A root is found to within this.
_CLOSE = 2e-11
#: So many results are kept.
_KEPT = 40

#: Takes values of the variable along a leading axis.
type Function = Callable[[Array], Array]

type Results = dict[tuple[Expr, int], tuple[Array, ...]]


class Search:
    """Applies a method to an expression as a function of one variable, once for the same inputs."""

    def __init__(
        self, expression: Expr, variable: Expr, method: Callable[[Function], tuple[Array, ...]],
        results: Results | None = None,
    ) -> None:  # fmt: skip
        """Searches by one method may share their `results`, whatever their inputs are called."""
        self._expression, self._variable, self._method = expression, variable, method
        self._inputs = [leaf for leaf in leaves(expression) if leaf is not variable]
        nameless = {leaf: field(f"#{place}") for place, leaf in enumerate(self._inputs)}
        self._form = substitute(expression, nameless)
        self._results = {} if results is None else results

    def __call__(self, evaluate: AtNodes) -> tuple[Array, ...]:
        inputs = [np.asarray(evaluate(leaf)) for leaf in self._inputs]
        shape = np.broadcast_shapes((1,), *(x.shape for x in inputs))

        def function(points: Array) -> Array:
            points = points.reshape(-1, *[1] * len(shape)) if points.ndim == 1 else points
            values = evaluate(self._expression, {self._variable: points})
            return np.broadcast_to(values, (len(points), *shape))

        key = self._form, hash((shape, *(x.tobytes() for x in inputs)))
        if key not in self._results:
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


def first_rise(slope: Function, reach: float) -> Array:
    """Where the slope of a convex function stops being negative, within `reach` of 0.

    By Chandrupatla's method: inverse quadratic interpolation where that is safe, and bisection
    elsewhere. The function is taken to rise towards places where its slope is NaN.
    """

    def at(place: Array | float) -> Array:
        values = slope(np.asarray(place)[None])[0]
        return np.stack(np.broadcast_arrays(place, np.where(np.isnan(values), place, values)))

    new, other = at(-reach), at(reach)
    new, other = np.where(other[1] < 0, other, new), np.where(new[1] >= 0, new, other)
    share: Array | float = 0.5
    while (width := np.abs(other[0] - new[0])).max(initial=0) > 2 * _CLOSE:
        with np.errstate(all="ignore"):
            least = np.minimum(_CLOSE / width, 0.5)
            last, new = new, at(new[0] + np.clip(share, least, 1 - least) * (other[0] - new[0]))
            same = (new[1] >= 0) == (last[1] >= 0)
            last, other = np.where(same, last, other), np.where(same, other, last)
            (a, fa), (b, fb), (c, fc) = new, other, last
            xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
            root = fa / (fb - fc) * (fc / (fb - fa) - (c - a) / (b - a) * fb / (fc - fa))
            safe = (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi) & np.isfinite(root)
            share = np.where(safe, root, 0.5)
    return (new[0] + other[0]) / 2


def _ordered(values: Array) -> Array:
    return np.fmax(values, -np.inf)
