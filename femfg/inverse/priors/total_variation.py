"""Total variation, a penalty that lets the obstacle have edges."""

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from femfg.arrays import Array
from femfg.fem.assembly import FormKernel
from femfg.fem.calculus import Calculus
from femfg.fem.evaluator import Evaluator
from femfg.inverse.priors.penalty import Penalty
from femfg.runtime import parallel


class TotalVariation(Penalty):
    """∫ √(|∇b|² + β²), where the small slope β rounds off the corner of |∇b|.

    Plain Newton steps overshoot on it. Those of Chan, Golub and Mulet do not: they treat the
    direction n = ∇b/√(|∇b|² + β²) as an unknown of its own, kept in the unit ball.
    """

    quadratic = False

    def __init__(self, calculus: Calculus, rounding: float) -> None:
        self._calculus, self._space = calculus, calculus.space
        space, mesh = self._space, self._space.mesh.dolfinx
        degree = 2 * space.degree - 2
        dx = ufl.dx(mesh, degree=degree)
        element = basix.ufl.quadrature_element(
            mesh.basix_cell(), (mesh.geometry.dim,), degree=degree
        )
        self._direction = n = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
        self._b, self._step = b, step = space.function(), space.function()
        u, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
        beta = dolfinx.fem.Constant(mesh, float(rounding))

        def length(slope: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
            return ufl.sqrt(ufl.dot(slope, slope) + beta**2)

        p, dp = ufl.grad(b), ufl.grad(step)
        change = ufl.dot(2 * p + dp, dp) / (length(p + dp) + length(p))
        bend = (ufl.Identity(len(p)) - ufl.outer(n, p) / length(p)) / length(p)
        self._change = FormKernel(space, change * dx, [b, step])
        self._gradient = FormKernel(space, ufl.derivative(length(p) * dx, b, v), [b])
        self._hessian = FormKernel(
            space, ufl.dot(ufl.sym(bend) * ufl.grad(u), ufl.grad(v)) * dx, [b]
        )
        points, _ = basix.make_quadrature(mesh.basix_cell(), degree)
        self._next_direction = Evaluator(space, p / length(p) + bend * dp, points)

    def change(self, obstacle: Array, step: Array) -> float:
        return float(parallel.total(self._space.comm, self._change.local_integral(obstacle, step)))

    def gradient(self, obstacle: Array) -> Array:
        return self._gradient.vector(obstacle)

    def hessian(self, obstacle: Array) -> PETSc.Mat:
        return self._calculus.pattern.matrix(self._hessian.cell_matrices(obstacle))

    def follow(self, obstacle: Array, step: Array) -> None:
        self._space.assign(self._b, obstacle)
        self._space.assign(self._step, step)
        n = self._next_direction()
        n /= np.maximum(1.0, np.linalg.norm(n, axis=-1, keepdims=True))
        entries = self._direction.function_space.dofmap.list.reshape(n.shape[:2])
        self._direction.x.array.reshape(-1, n.shape[-1])[entries] = n
