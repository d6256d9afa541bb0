"""Products with a matrix for each time step, for a block of steps at once."""

import ctypes
from collections.abc import Sequence

import numpy as np

from femfg.arrays import Array
from femfg.fem.assembly import Kernel
from femfg.fem.given import Given
from femfg.fem.space import NodalSpace
from femfg.runtime import jit


class StepProducts:
    """The matrices of a bilinear form whose `fields` have a row for each of the `times`."""

    def __init__(
        self, space: NodalSpace, kernel: Kernel, fields: Sequence[Array], given: Given,
        times: Array, budget: float,
    ) -> None:  # fmt: skip
        """They are kept if they fit into `budget` bytes, and assembled for each product if not."""
        self._space, self._kernel, self._fields, self._times = space, kernel, fields, times
        self._keeps = space.comm.allreduce(8 * kernel.sparsity.scatter.width * len(times)) < (
            budget * space.comm.size
        )
        self._given = given
        self._kept: dict[int, Array] = {}
        self._products = jit.compile_file(space.comm, __file__).products
        size, address = ctypes.c_int64, ctypes.c_void_p
        self._products.argtypes = [size, size, address, address, size, *[address] * 3]
        _, columns, starts = kernel.sparsity.layout
        self._pattern = space.local_size, starts.ctypes.data, columns.ctypes.data

    def __call__(self, steps: slice, x: Array, transpose: bool = False) -> Array:
        space, entries = self._space, self._kept.get(steps.start)
        if entries is None:
            fields = [field[steps] for field in self._fields]
            entries = self._kernel.run(
                fields, self._given, self._times[steps], self._kernel.sparsity.scatter
            )
            if self._keeps:
                self._kept[steps.start] = entries
        local = np.ascontiguousarray(space.with_ghosts(x), float)
        product = np.zeros((len(entries), space.local_size))
        assert local.shape == product.shape
        arrays = (array.ctypes.data for array in (entries, local, product))
        self._products(len(entries), *self._pattern, transpose, *arrays)
        return space.accumulate(product)
