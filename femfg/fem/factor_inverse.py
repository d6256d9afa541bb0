"""A near inverse for a large mesh in 2D: the factors of the matrix, in single precision.

Reading them from memory is what takes the time, and they are a third the size of PETSc's. Every
rank solves for the whole vector, which on a few ranks is still faster than multigrid.
"""

import numpy as np
from petsc4py import PETSc

from femfg.fem.elimination import Elimination, load_library, positions
from femfg.fem.space import NodalSpace

#: With fewer unknowns, calling Python costs more than it saves. More would take too much memory.
_FEWEST, _MOST = 5_000, 500_000
_MOST_RANKS = 4
#: Smaller entries are dropped, as they might be subnormal, and slow.
_NEGLIGIBLE = 1e-30
#: The `mode` of elimination.c's `substitute`.
_SYMMETRIC = 2


def suits_factors(space: NodalSpace) -> bool:
    few = space.comm.size <= _MOST_RANKS
    return few and space.domain.dimension == 2 and _FEWEST < space.dofs <= _MOST * space.degree


class FactorInverse:
    """A PETSc preconditioner for one symmetric positive matrix."""

    def __init__(self, elimination: Elimination, matrix: PETSc.Mat) -> None:
        # Single precision has no room for a case's units.
        self._elimination, self._scale = elimination, 1 / matrix.getDiagonal().max()[1]
        self._factors = factors = np.empty((1, elimination.width), np.float32)
        entries = self._scale * matrix.getValuesCSR()[2][None]
        elimination.factorize(entries, elimination.places(*positions(matrix)), factors)
        factors[np.abs(factors) < _NEGLIGIBLE] = 0.0
        self._substitute = load_library(elimination.comm, single=True).substitute
        self._arguments = elimination.pattern.ctypes.data, factors.ctypes.data, _SYMMETRIC

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        shared = self._elimination
        shared.gather.scatter(x, shared.whole)
        self._substitute(*self._arguments, (whole := shared.whole.array_w).ctypes.data)
        np.multiply(whole.take(shared.own), self._scale, out=y.array_w)
