"""Readings from arrays: one alone, or values beside coordinates named x, y, z."""

import math
from collections.abc import Callable
from itertools import permutations
from pathlib import Path

import numpy as np

from femfg.case.remarks import doubt
from femfg.case.samples import Samples
from femfg.data.tables.binary import Selector, Shape, Variables
from femfg.data.tables.cells import find, flag, listing, role
from femfg.data.tables.checks import real
from femfg.data.tables.columns import column_table
from femfg.data.tables.grids import array_in_order, bare_samples
from femfg.data.tables.layout import table_samples
from femfg.data.tables.request import Request
from femfg.data.tables.table import Table


def load_variables(
    path: Path, load: Callable[[Path, Selector, Request], Variables], request: Request
) -> Table | np.ndarray:
    """The one array that the request means, or a long table of several."""
    headings: dict[str, str] = {}

    def select(shapes: dict[str, Shape]) -> list[str]:
        headings.update(_select(shapes, request))
        return list(headings)

    variables = load(path, select, request)
    if len(variables) == 1 and "x" not in headings.values():
        return next(iter(variables.values()))
    arrays = {headings[name]: array.squeeze() for name, array in variables.items()}
    spread = _spread(_without_stray_times(arrays, request), request)
    return column_table(list(spread), [array.ravel() for array in spread.values()], request)


def _without_stray_times(arrays: dict[str, np.ndarray], request: Request) -> dict[str, np.ndarray]:
    """A workspace may hold a grid in time that happens to be as long as the grid in space."""
    times = arrays.get("t")
    if (
        times is None
        or request.kind == "tracks"
        or times.shape != next(iter(arrays.values())).shape
    ):
        return arrays
    if any(len(np.unique(array)) < array.size for array in (times, arrays["x"])):
        return arrays
    doubt(
        f"{request.source}: the array of times is not used, because it may be a grid of its own. "
        "If it holds the time of each reading, save a table with a column t."
    )
    return {name: array for name, array in arrays.items() if name != "t"}


def _select(shapes: dict[str, Shape], request: Request) -> dict[str, str]:
    """The arrays to load, each with the heading of its column."""
    names = [name for name, shape in shapes.items() if math.prod(shape) > 1]
    if not names:
        raise request.error(
            "there is no array of numbers. Save the field as a plain, full array: "
            "structs, cells, sparse matrices and pickled objects are not read."
        )
    # Of vectors x, y and their meshgrid X, Y, the latter also tell the orientation.
    ranked = sorted(names, key=lambda name: (math.prod(shapes[name]), name), reverse=True)
    roles = {kind: name for name in reversed(ranked) if (kind := role(name))}
    flags = [name for name in names if flag(name) is not None and name != request.variable]

    def flags_of(array: str) -> dict[str, str]:
        return {name: name for name in flags if name != array and shapes[name] == shapes[array]}

    if request.kind in ("tracks", "points") and "x" in roles and request.variable is None:
        return {name: kind for kind, name in roles.items() if kind[0] != "v"} | flags_of(roles["x"])
    extras = {}
    if request.sigma is not None:
        if (index := find(request.sigma, names)) is None:
            raise request.error(f'sigma = "{request.sigma}" names none of {listing(names)}.')
        extras[names.pop(index)] = request.sigma
    values = {name: kind for kind, name in roles.items() if kind in ("vx", "vy", "vz")}
    if request.kind != "velocity" or not values:
        values = {_value(names, request): "value"}
    value = next(iter(values))
    found = {n.lower(): n for n in reversed(ranked) if n.lower() in tuple("xyz") and n != value}
    if found and set(found) != set(request.coordinates) and request.kind != "tracks":
        raise request.error(
            f"the file has the coordinates {', '.join(sorted(found))}, but the case is "
            f"{request.dimension}D. Save {', '.join(request.coordinates)} and the values."
        )
    if not found or request.kind == "tracks":
        return values
    # A workspace may hold times that have nothing to do with the values.
    clock = roles.get("t", roles.get("frame"))
    lengths = [length for length in shapes[value] if length > 1]
    if clock and clock != value:
        is_axis = len(lengths) == request.dimension + 1 and math.prod(shapes[clock]) in lengths
        if is_axis or (
            shapes[clock] == shapes[value] == shapes[found["x"]] and not request.timeless
        ):
            extras[clock] = str(role(clock))
    return (
        values | {name: letter for letter, name in sorted(found.items())} | extras | flags_of(value)
    )


def _value(names: list[str], request: Request) -> str:
    others = [name for name in names if name.lower() not in tuple(request.coordinates)] or names
    others = [name for name in others if role(name) not in ("t", "frame")] or others
    others = [name for name in others if flag(name) is None] or others
    if request.variable is not None:
        if (index := find(request.variable, names)) is None:
            raise request.error(
                f'variable = "{request.variable}" does not name one array of numbers. '
                f"Choose from {listing(names)}."
            )
        return names[index]
    # Z is the value in the X, Y, Z of a surface plot, but only when nothing else can be.
    candidates = [name for name in others if name.lower() not in ("x", "y", "z")] or others
    if len(candidates) > 1:
        raise request.error(
            f"the values could be any of the arrays {listing(candidates)}. "
            'Choose one with variable = "name" beside `file`.'
        )
    return candidates[0]


def _spread(arrays: dict[str, np.ndarray], request: Request) -> dict[str, np.ndarray]:
    """All arrays in the shape of the values, along whose axes the vectors among them run."""
    shape = arrays["x" if request.kind in ("tracks", "points") else next(iter(arrays))].shape
    vectors = [name for name, array in arrays.items() if array.shape != shape]
    fitting = [
        order
        for order in permutations(vectors[:5])
        if [arrays[name].shape for name in order] == [(size,) for size in shape]
    ]
    if not vectors:
        return arrays

    def spatial(order: tuple[str, ...]) -> str:
        return "".join(name for name in order if name in tuple("xyz"))

    # Time comes first or last.
    fitting = [o for o in fitting if set(o[1:-1]) <= set("xyz")]
    if len({spatial(order) for order in fitting}) > 1:
        fitting = [order for order in fitting if spatial(order) == request.orientation()]
    elif fitting and spatial(fitting[0]):
        request.orientation(spatial(fitting[0]))
    if len(fitting) != 1:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise request.error(
            f"the shapes {shapes} {'fit in several ways' if fitting else 'do not fit together'}. "
            "Give each coordinate the shape of the values, or the length of its axis."
        )
    grids = np.meshgrid(*(arrays[name] for name in fitting[0]), indexing="ij", copy=False)
    return arrays | dict(zip(fitting[0], grids, strict=True))


def array_samples(array: np.ndarray, request: Request) -> Samples:
    """An array with up to two axes is read like the same numbers in a text file."""
    if array.dtype.names or array.squeeze().ndim < 3:
        is_slice = request.dimension == 3 and request.axes and array.ndim == 3
        if not is_slice:
            return table_samples(array_table(array, request), request)
    if request.kind == "velocity" and array.ndim == request.dimension + 1:
        request.orientation()
        return array_in_order(array, request)
    values = real(array if array.ndim == 3 else array.squeeze(), request.source)
    if values.ndim != request.dimension:
        raise _wrong_shape(array, request)
    if request.variable is not None:
        raise request.error("a .npy file holds one array. Remove `variable`.")
    return bare_samples(values, request.orientation(), request)


def array_table(array: np.ndarray, request: Request) -> Table:
    """A vector is a column, and the fields of a structured array are named columns."""
    names = list(array.dtype.names) if array.dtype.names else None
    if names and array.ndim == 1 and not any(array.dtype[name].shape for name in names):
        return column_table(names, [array[name] for name in names], request)
    numbers = real(array if array.ndim <= 2 else array.squeeze(), request.source)
    numbers = numbers[:, None] if numbers.ndim == 1 else numbers
    if numbers.ndim != 2 or not numbers.size:
        raise _wrong_shape(array, request)
    return Table(numbers, np.arange(1, len(numbers) + 1))


def _wrong_shape(array: np.ndarray, request: Request) -> Exception:
    return request.error(
        f"an array of shape {array.shape} does not fit a {request.dimension}D case. Give it one "
        f"axis per coordinate, or the columns {','.join(request.coordinates)},value."
    )
