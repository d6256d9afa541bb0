"""A sparse matrix between many vectors. SciPy's product does not use the processor's lanes."""

import ctypes

import numpy as np
from scipy.sparse import csr_array

from femfg.arrays import Array
from femfg.runtime import jit
from femfg.runtime.parallel import Comm

#: So many numbers of the product are made at once, so that they stay in the cache.
_CHUNK = 64_000


class BilinearForms:
    """Xᵀ A Y on one rank, for a vector in each column of X and of Y."""

    def __init__(self, comm: Comm) -> None:
        self._multiply = jit.compile_file(comm, __file__).multiply
        size, address = ctypes.c_int64, ctypes.c_void_p
        self._multiply.argtypes = [size, *[address] * 3, size, address, address]

    def __call__(self, left: Array, matrix: csr_array, right: Array) -> Array:
        """It is fastest if `right` is contiguous."""
        assert matrix.shape == (len(left), len(right))
        matrix = matrix.tocsr()
        right, count = np.ascontiguousarray(right, float), right.shape[1]
        starts, columns = (np.asarray(part, np.int32) for part in (matrix.indptr, matrix.indices))
        entries, rows = np.ascontiguousarray(matrix.data, float), 1 + _CHUNK // max(count, 1)
        total, room = np.zeros((left.shape[1], count)), np.empty((min(rows, len(left)), count))
        for first in range(0, len(left), rows):
            product = room[: len(part := left[first : first + rows])]
            pattern = (array.ctypes.data for array in (starts[first:], columns, entries))
            self._multiply(len(part), *pattern, count, right.ctypes.data, product.ctypes.data)
            total += part.T @ product
        return total
