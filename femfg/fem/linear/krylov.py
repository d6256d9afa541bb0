"""PETSc's GMRES, for an operator on distributed arrays of any shape."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from femfg.arrays import Array
from femfg.errors import BreakdownError, Stop
from femfg.fem.linear import algebra
from femfg.runtime import parallel

#: GMRES gives up after so many products, and restarts only if its basis takes so many bytes a rank.
_PRODUCTS, _BASIS_BYTES = 300, 2e9


def gmres(
    comm: parallel.Comm, operator: Callable[[Array], Array], rhs: Array, rtol: float, prefix: str,
    precondition: Callable[[Array], Array] | None = None, products: int | None = None,
) -> Array:  # fmt: skip
    """Solve operator(x) = rhs. The user's PETSc options under `prefix` apply.

    The preconditioner may be an iteration itself.
    """
    if not (size := parallel.largest(comm, np.abs(rhs))):
        return rhs
    if not np.isfinite(size):
        raise BreakdownError(Stop.NOT_FINITE, "the linearised game is not finite")
    shell, total = _Shell(operator, precondition), comm.allreduce(rhs.size)
    matrix = algebra.python_matrix(comm, (rhs.size, total), shell)
    options = {
        "ksp_type": "fgmres" if precondition else "gmres",
        "ksp_rtol": rtol,
        "ksp_max_it": products or _PRODUCTS,
        "ksp_gmres_restart": int(np.clip(_BASIS_BYTES * comm.size / (8 * total), 10, _PRODUCTS)),
        "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
    }
    options |= {} if precondition else {"pc_type": "none"}
    ksp = algebra.make_ksp(matrix, prefix, options, shell if precondition else None)
    b, x = algebra.vector(matrix, rhs / size), matrix.createVecRight()
    algebra.solve(ksp, b, x)
    try:
        if shell.breakdown is not None:
            raise shell.breakdown
        algebra.check(ksp)
        return size * x.array_r
    finally:  # Now, because the basis is the largest thing in memory.
        for thing in (ksp, matrix, b, x):
            thing.destroy()


class _Shell:
    def __init__(
        self, operator: Callable[[Array], Array], precondition: Callable[[Array], Array] | None
    ) -> None:
        self._operator, self._precondition = operator, precondition
        #: All ranks meet a breakdown together, and go on, so PETSc is left to end in good order.
        #: Any other exception may be one rank's alone, which must then not wait for the others.
        self.breakdown: BreakdownError | None = None

    def multiply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._guarded(self._operator, x, y)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self._precondition is not None
        self._guarded(self._precondition, x, y)

    def _guarded(self, function: Callable[[Array], Array], x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            y.array_w[:] = function(x.array_r)
        except BreakdownError as error:
            self.breakdown, y.array_w[:] = error, np.nan
