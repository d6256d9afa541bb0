"""A near inverse for a large mesh in 2D: the factors of the matrix, in single precision.

Reading them from memory is what takes the time, and they are a third the size of PETSc's. Each
rank solves for its own interior, and all of them for the interface between them. Every rank
factorises the whole matrix, which on a few ranks is still faster than multigrid.
"""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from femfg.fem.linear.elimination import Elimination, load_library, positions
from femfg.fem.space import NodalSpace

#: With fewer unknowns, calling Python costs more than it saves. More would take too much memory.
_FEWEST, _MOST = 5_000, 500_000
_MOST_RANKS = 4
#: Smaller entries are dropped, as they might be subnormal, and slow.
_NEGLIGIBLE = 1e-30


def suits_factors(space: NodalSpace) -> bool:
    few = space.comm.size <= _MOST_RANKS
    return few and space.domain.dimension == 2 and _FEWEST < space.dofs <= _MOST * space.degree


class FactorInverse:
    """A PETSc preconditioner for one symmetric positive matrix, ordered `by_ranks`."""

    def __init__(self, elimination: Elimination, matrix: PETSc.Mat) -> None:
        # Single precision has no room for a case's units.
        self._elimination, self._scale = elimination, 1 / matrix.getDiagonal().max()[1]
        self._factors = factors = np.empty((1, elimination.width), np.float32)
        entries = self._scale * matrix.getValuesCSR()[2][None]
        elimination.factorize(entries, elimination.places(*positions(matrix)), factors)
        factors[np.abs(factors) < _NEGLIGIBLE] = 0.0
        self._library = load_library(elimination.comm, single=True)
        self._own, self._whole = elimination.own.astype(np.intp), np.zeros(elimination.size)
        self._interface = self._whole[elimination.part_starts[-2] :]
        panels, rank = elimination.part_panels.tolist(), elimination.comm.rank
        self._panels = panels[rank : rank + 2], panels[-2:]

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        (interior, interface), library = self._panels, self._library
        pattern, lower = self._elimination.pattern.ctypes.data, self._factors.ctypes.data
        inverse = self._factors[0, -len(self._whole) :].ctypes.data
        whole = self._whole.ctypes.data
        self._interface[:] = 0.0
        self._whole[self._own] = x.array_r
        library.forward(pattern, lower, *interior, whole)
        self._elimination.comm.Allreduce(MPI.IN_PLACE, self._interface)
        library.forward(pattern, lower, *interface, whole)
        for panels in (interface, interior):
            library.backward(pattern, lower, inverse, *panels, whole)
        np.multiply(self._whole.take(self._own), self._scale, out=y.array_w)
