"""The NumPy arrays that pass between modules."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from femfg.errors import InputError

type Array = NDArray[np.float64]
type Indices = NDArray[np.integer]
type Mask = NDArray[np.bool_]


def floats(values: ArrayLike, source: str) -> Array:
    """A user's numbers in double precision, with NaN for masked entries.

    They are copied, so that the user cannot change them later, unless they are `sealed`.
    """
    if type(values) is np.ndarray and values.dtype == float and not values.flags.writeable:
        return values
    try:
        array = np.asanyarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"the type is {array.dtype}")
        if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values[:3])):
            array = np.ma.array(values)
        return np.asarray(np.ma.filled(array.astype(float), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"{source}: give an array of real numbers ({error}).") from None


def sealed[T: np.ndarray](array: T) -> T:
    """The same array, read-only, so that it can be shared without a copy."""
    array.flags.writeable = False
    return array
