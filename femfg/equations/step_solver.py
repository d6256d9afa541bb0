"""The linear solve of one time step, (M/τ + εK + C) x = rhs, or of its transpose."""

import enum

import numpy as np
from petsc4py import PETSc

from femfg.discretization import algebra
from femfg.discretization.calculus import Calculus
from femfg.errors import InputError
from femfg.model.arrays import Array, Mask

_GMRES = {"ksp_type": "fgmres", "ksp_gmres_restart": 40}
#: Iterations after which a preconditioner is judged unfit for the policy.
_PATIENCE = 40


class Method(enum.IntEnum):
    """From the cheapest to the most robust."""

    #: GMRES, preconditioned by one inverse of M/τ + εK for all steps of similar length.
    SHARED = 0
    #: GMRES with an incomplete factorisation of each step, for when transport dominates.
    INCOMPLETE = 1
    #: A factorisation of each step, which in 1D costs no more than a solve.
    DIRECT = 2


class StepSolver:
    """Moves on to the next `Method` when one fails, unless the user has chosen the solver."""

    def __init__(self, calculus: Calculus, tau: Array, fixed: Mask | None) -> None:
        """The solution keeps the values of its guess at the `fixed` nodes."""
        self._calculus, self._space, self._fixed = calculus, calculus.space, fixed
        self._rhs, self._x = calculus.mass.matrix.createVecs()
        self._own = calculus.mass.matrix.duplicate(copy=True)
        # Steps within a factor of two of each other share a preconditioner.
        _, self._group = np.unique(np.round(np.log2(tau / tau.max())), return_inverse=True)
        self._group_tau = np.bincount(self._group, tau) / np.bincount(self._group)
        self._solvers: dict[int, PETSc.KSP] = {}
        self._diffusion = 0.0
        self.iterations = 0

        chosen = PETSc.Options().getAll()
        self._chosen = any(key in chosen for key in ("ksp_type", "pc_type", "ksp_max_it"))
        self._doubted, self._own_rtol = algebra.customized(""), "ksp_rtol" in chosen
        direct = chosen.get("ksp_type") == "preonly"
        if direct and chosen.get("pc_type", "lu") not in ("lu", "redundant"):
            raise InputError('petsc.ksp_type: "preonly" solves exactly only with pc_type = "lu".')
        one_dimensional = self._space.domain.dimension == 1 and not self._chosen
        self._first_method = Method.DIRECT if direct or one_dimensional else Method.SHARED
        self.method = self._first_method

    def set_diffusion(self, diffusion: float) -> None:
        if not self._diffusion / 1.2 < diffusion < 1.2 * self._diffusion:
            self._diffusion, self._solvers, self.method = diffusion, {}, self._first_method

    def solve(
        self, step: int, matrix: PETSc.Mat, rhs: Array, guess: Array, transpose: bool, rtol: float
    ) -> Array:
        """Reduce the residual of `guess` by the factor `rtol`, or more."""
        self._x.array_w[:] = guess
        (matrix.multTranspose if transpose else matrix.mult)(self._x, self._rhs)
        residual = self._rhs.array_w
        np.subtract(rhs, residual, out=residual)
        if self._fixed is not None:
            residual[self._fixed] = 0.0
        del residual  # Hands the array back to PETSc.
        while True:
            ksp = self._prepare(step, matrix, rtol)
            (ksp.solveTranspose if transpose else ksp.solve)(self._rhs, self._x)
            self.iterations += ksp.getIterationNumber()
            if ksp.getConvergedReason() > 0:
                if self._doubted:
                    algebra.refine(ksp, self._rhs, self._x, transpose, rtol)
                return guess + self._x.array_r
            unfit = ksp.getConvergedReason() != PETSc.KSP.ConvergedReason.DIVERGED_NANORINF
            if self._chosen or self.method is Method.DIRECT or not unfit:
                self._solvers = {}  # A failed preconditioner stays failed.
                algebra.check(ksp)
            self.method, self._solvers = Method(self.method + 1), {}

    def _prepare(self, step: int, matrix: PETSc.Mat, rtol: float) -> PETSc.KSP:
        shared = self.method is Method.SHARED
        if not shared or self._fixed is not None:
            # One matrix object for all steps lets PETSc keep the symbolic factorisation.
            matrix.copy(self._own, algebra.SAME_PATTERN)
            matrix = self._own
        if self._fixed is not None:
            algebra.hold(matrix, self._fixed)
        group = self._group[step] if shared else 0
        if group not in self._solvers:
            self._solvers[group] = self._create(self._group_tau[group])
        ksp = self._solvers[group]
        if shared:
            ksp.setOperators(matrix, ksp.getOperators()[1])
        if self.method is not Method.DIRECT and not self._own_rtol:
            ksp.setTolerances(rtol=rtol)
        return ksp

    def _create(self, tau: float) -> PETSc.KSP:
        space, calculus = self._space, self._calculus
        if self.method is Method.DIRECT:
            return algebra.make_ksp(self._own, "", algebra.exact_solver(space))
        if self.method is Method.INCOMPLETE:
            options = {**_GMRES, "ksp_max_it": 5 * _PATIENCE, "pc_type": "bjacobi"}
            options |= {f"sub_{key}": value for key, value in algebra.ANY_PIVOT.items()}
            return algebra.make_ksp(self._own, "", options)
        heat = algebra.combine(
            (1 / tau, calculus.mass.matrix), (self._diffusion, calculus.stiffness.matrix)
        )
        if self._fixed is not None:
            algebra.hold(heat, self._fixed)
        patience = 10_000 if self._chosen else _PATIENCE
        ksp = calculus.preconditioned(heat, "", {**_GMRES, "ksp_max_it": patience})
        ksp.getPC().setReusePreconditioner(True)
        return ksp
