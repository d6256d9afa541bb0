"""Matrices whose entries lie along diagonals, as they do at degree 1 on a rectangle.

A product with them reads no indices and runs in the processor's vector lanes, also transposed.
"""

import ctypes

import numpy as np
from petsc4py import PETSc

from femfg.arrays import Array, Indices
from femfg.fem.space import NodalSpace
from femfg.runtime import jit
from femfg.runtime.parallel import Comm

#: A stretch is at least this long, and stays within a band of rows that fits the fastest cache.
_SHORTEST, _BAND = 8, 512
#: With fewer nodes on a rank, calling Python for a product costs more than it saves.
_FEWEST = 6_000


def has_diagonals(space: NodalSpace) -> bool:
    """In 3D, DOLFINx's numbering of the nodes leaves the stretches too short."""
    domain = space.domain
    regular = isinstance(domain.cells, tuple) and domain.dimension == 2 and space.degree == 1
    return regular and space.dofs >= _FEWEST * space.comm.size


class Diagonals:
    """The long stretches of consecutive entries on the diagonals of a sparsity pattern."""

    def __init__(self, comm: Comm, rows: Indices, columns: Indices) -> None:
        order = np.lexsort((rows, columns - rows, rows // _BAND))
        rows, columns = rows[order], columns[order]
        continues = (np.diff(rows, prepend=-2) == 1) & (np.diff(columns, prepend=-2) == 1)
        starts = np.flatnonzero(~continues | (rows % _BAND == 0))
        lengths = np.diff(starts, append=len(rows))
        long = lengths >= _SHORTEST
        #: Which entries of the pattern they hold, in the order in which they are stored.
        self.entries: Indices = order[np.repeat(long, lengths)]
        stretches = np.column_stack([rows[starts], columns[starts], lengths])[long]
        self._stretches = stretches.astype(np.int32, order="C")
        self._pattern = len(stretches), self._stretches.ctypes.data
        self._add_product = jit.compile_file(comm, __file__).add_product
        size, address = ctypes.c_int64, ctypes.c_void_p
        self._add_product.argtypes = [size, address, address, size, address, address]

    def add_product(self, values: int, transpose: bool, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """`values` is the address of the stored entries."""
        self._add_product(
            *self._pattern, values, transpose, x.array_r.ctypes.data, y.array_w.ctypes.data
        )


class Banded:
    """A PETSc matrix that can only multiply: `values` on the diagonals, plus the `rest`."""

    def __init__(self, diagonals: Diagonals, values: Array, rest: PETSc.Mat) -> None:
        self._diagonals, self._values, self._rest = diagonals, values, rest
        self._address = values.ctypes.data

    def multiply(self, x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
        (self._rest.multTranspose if transpose else self._rest.mult)(x, y)
        self._diagonals.add_product(self._address, transpose, x, y)
