"""The paper's penalty on the slope of the obstacle."""

from petsc4py import PETSc

from femfg.arrays import Array
from femfg.fem.calculus import Calculus
from femfg.inverse.priors.penalty import Penalty
from femfg.runtime import parallel


class H1(Penalty):
    """½‖∇b‖²."""

    quadratic = True

    def __init__(self, calculus: Calculus) -> None:
        self._stiffness, self._comm = calculus.stiffness, calculus.comm

    def change(self, obstacle: Array, step: Array) -> float:
        return parallel.dot(self._comm, self._stiffness(step), obstacle + step / 2)

    def gradient(self, obstacle: Array) -> Array:
        return self._stiffness(obstacle)

    def hessian(self, obstacle: Array) -> PETSc.Mat:
        return self._stiffness.matrix
