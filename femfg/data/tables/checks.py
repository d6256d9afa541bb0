"""What holds for readings from any kind of file."""

import numpy as np
from numpy.typing import ArrayLike

from femfg.arrays import Array, Indices
from femfg.case.samples import Samples
from femfg.data.tables import limits
from femfg.errors import InputError


def real(values: ArrayLike, source: str) -> Array:
    """The array in double precision, with NaN for masked entries."""
    array = np.asanyarray(values)
    if array.dtype.kind == "c":
        raise InputError(f"{source}: the numbers are complex. Save their real part.")
    if array.dtype.kind not in "biuf":
        raise InputError(f"{source}: the array holds {array.dtype}. Save real numbers.")
    with np.errstate(all="ignore"):
        return np.asarray(np.ma.filled(array.astype(float, copy=False), np.nan))


def checked(samples: Samples) -> Samples:
    """The samples, given finite points, no infinite value, and at least one reading."""
    source = samples.source
    limits.check_size(source, len(samples.values), limits.MAX_READINGS, "readings")
    if np.isnan(samples.values).all():
        raise InputError(f"{source}: there are no readings. Give at least one value.")
    checked_points(samples.points, source, samples.rows)
    if (infinite := np.isinf(samples.values).reshape(len(samples.values), -1).any(axis=1)).any():
        raise InputError(
            f"{source}, {samples.place(int(infinite.argmax()))}: the value is infinite. "
            "Correct it, or write NaN for a missing reading."
        )
    return samples


def checked_points(points: Array, source: str, rows: Indices | None = None) -> Array:
    """The points, given that there are some and that all are finite."""
    if not len(points):
        raise InputError(f"{source}: there are no points. Give at least one.")
    if (bad := ~np.isfinite(points)).any():
        index, axis = np.argwhere(bad)[0]
        place = f"reading {index}" if rows is None else f"row {rows[index]}"
        raise InputError(
            f"{source}, {place}: the coordinate {'xyz'[axis]} is missing or infinite. "
            "Fill it in, or remove the reading."
        )
    return points
