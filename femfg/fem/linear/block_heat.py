"""A preconditioner for a step of several coupled populations: their heat operators side by side."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from femfg.arrays import Mask
from femfg.fem.calculus import Calculus
from femfg.fem.linear import algebra


class BlockHeat:
    """The inverses of M/τ + εK, each on the nodes of its population."""

    def __init__(
        self, calculus: Calculus, tau: float, diffusions: Sequence[float],
        fixed: Sequence[Mask | None],
    ) -> None:  # fmt: skip
        self._solvers = [
            calculus.preconditioned(
                calculus.heat(tau, diffusion, held), "heat_", {"ksp_type": "preonly"},
                roughly=True, held=held is not None,
            )
            for diffusion, held in zip(diffusions, fixed, strict=True)
        ]  # fmt: skip
        self._x, self._y = calculus.mass.matrix.createVecs()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        parts = (np.split(array, len(self._solvers)) for array in (x.array_r, y.array_w))
        for ksp, given, found in zip(self._solvers, *parts, strict=True):
            self._x.array_w[:] = given
            algebra.solve(ksp, self._x, self._y)
            found[:] = self._y.array_r
