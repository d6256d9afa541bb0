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
    comm: parallel.Comm, operator: Callable[[Array], Array], rhs: Array, rtol: float, prefix: str
) -> Array:
    """Solve operator(x) = rhs. The user's PETSc options under `prefix` apply."""
    if not (size := parallel.largest(comm, np.abs(rhs))):
        return rhs
    if not np.isfinite(size):
        raise BreakdownError(Stop.NOT_FINITE, "the linearised game is not finite")
    shell, total = _Shell(operator, rhs.shape), comm.allreduce(rhs.size)
    matrix = algebra.python_matrix(comm, (rhs.size, total), shell)
    options = {
        "ksp_type": "gmres",
        "pc_type": "none",
        "ksp_rtol": rtol,
        "ksp_max_it": _PRODUCTS,
        "ksp_gmres_restart": int(np.clip(_BASIS_BYTES * comm.size / (8 * total), 10, _PRODUCTS)),
        "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
    }
    ksp = algebra.make_ksp(matrix, prefix, options)
    b, x = algebra.vector(matrix, rhs.ravel() / size), matrix.createVecRight()
    try:
        ksp.solve(b, x)
        if shell.failure is not None:
            raise shell.failure
        algebra.check(ksp)
        return size * x.array_r.reshape(rhs.shape)
    finally:  # Now, because the basis is the largest thing in memory.
        for thing in (ksp, matrix, b, x):
            thing.destroy()


class _Shell:
    def __init__(self, operator: Callable[[Array], Array], shape: tuple[int, ...]) -> None:
        self._operator, self._shape = operator, shape
        #: An exception of the operator. It must not unwind through PETSc, and is raised afterwards.
        self.failure: BaseException | None = None

    def multiply(self, x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
        try:
            y.array_w[:] = self._operator(x.array_r.reshape(self._shape)).ravel()
        except BaseException as error:
            self.failure, y.array_w[:] = error, np.nan
