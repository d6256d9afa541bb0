"""Place the entries of an array on a grid."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from femfg.arrays import Array, Indices
from femfg.case.markers import without_marker
from femfg.case.samples import Samples
from femfg.data.tables.checks import checked, real
from femfg.data.tables.placing import placing
from femfg.data.tables.request import Request


def array_in_order(array: np.ndarray, request: Request) -> Samples:
    """An array with an axis for each coordinate, and a last one for the components of a vector."""
    values, dimension = real(array, request.source), request.dimension
    if request.kind == "velocity" and values.shape[dimension:] == (dimension,):
        axes = request.axes or request.coordinates
        placed = bare_samples(
            np.linalg.norm(without_marker(values, request.nodata), axis=-1), axes, request
        )
        return replace(placed, values=values.reshape(-1, dimension))
    if values.ndim != dimension or not dimension:
        raise request.error(
            f"an array of shape {values.shape} does not fit a {dimension}D case. Give it one axis "
            "per coordinate. For a list of readings, use Samples(points, values)."
        )
    return bare_samples(values, request.axes or request.coordinates, request)


def bare_samples(
    values: Array, axes: str, request: Request, rows: Indices | None = None
) -> Samples:
    """An array whose axis k runs along the coordinate `axes[k]`, across the bounding box."""
    values = without_marker(values, request.nodata)
    ticks = [
        placing(np.moveaxis(values, axis, 0), name, request).fractions(values.shape[axis])
        for axis, name in enumerate(axes)
    ]
    return tensor_samples(values, ticks, axes, request.source, rows, relative=True)


def tensor_samples(
    values: Array,
    ticks: Sequence[ArrayLike],
    axes: str,
    source: str,
    rows: Indices | None = None,
    relative: bool = False,
) -> Samples:
    """Array axis k runs along the coordinate `axes[k]`, through the positions `ticks[k]`.

    `rows` holds the file's row for each index of the first axis.
    """
    grids = dict(zip(axes, np.meshgrid(*ticks, indexing="ij", copy=False), strict=True))
    points = np.stack([grids[name] for name in sorted(axes)], axis=-1).reshape(-1, len(axes))
    if rows is not None:
        rows = np.repeat(rows, np.prod(values.shape[1:], dtype=int))
    return checked(Samples(points, values.ravel(), source=source, rows=rows, relative=relative))
