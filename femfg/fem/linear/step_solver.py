"""Choosing the solver of each time step, (M/τ + εK + C) x = rhs, and of its transpose."""

import enum

import numpy as np
from petsc4py import PETSc

from femfg.arrays import Array, Indices, Mask
from femfg.errors import InputError
from femfg.fem.calculus import Calculus
from femfg.fem.linear import algebra

_GMRES = {"ksp_type": "fgmres", "ksp_gmres_restart": 40}
#: Iterations after which a preconditioner is judged unfit for the policy,
_PATIENCE = 40
#: and those after which it is slower than factors that can be kept.
_IMPATIENCE = 14
SHARED = {**_GMRES, "ksp_max_it": _PATIENCE}
INCOMPLETE = {**_GMRES, "ksp_max_it": 5 * _PATIENCE, "pc_type": "bjacobi"}
INCOMPLETE |= {f"sub_{key}": value for key, value in algebra.ANY_PIVOT.items()}
#: In a small game, factorising a step costs about as much as so many iterations.
_SMALL, _BREAK_EVEN = 5_000, 30


class StepMethod(enum.IntEnum):
    """From the cheapest to the most robust."""

    #: GMRES, preconditioned by one inverse of M/τ + εK for all steps of similar length.
    SHARED = 0
    #: GMRES with an incomplete factorisation of each step, for when transport dominates.
    INCOMPLETE = 1
    #: A factorisation of each step, which in 1D costs no more than a solve.
    DIRECT = 2


class StepSolver:
    """Moves on to the next `StepMethod` when one fails, unless the user has chosen the solver."""

    def __init__(self, calculus: Calculus, tau: Array, fixed: Mask | None, roomy: bool) -> None:
        """With `roomy`, there is memory to keep the factors of every step between sweeps."""
        self._calculus, self._space, self._fixed = calculus, calculus.space, fixed
        # Steps within a factor of two of each other share a preconditioner.
        _, self._group = np.unique(np.round(np.log2(tau / tau.max())), return_inverse=True)
        self._group_tau = np.bincount(self._group, tau) / np.bincount(self._group)
        self._forget()
        self._diffusion = self._rtol = 0.0

        chosen, space = PETSc.Options().getAll(), self._space
        self._chosen = any(key in chosen for key in ("ksp_type", "pc_type", "ksp_max_it"))
        #: Whether the user's options could make a solver claim more than it has done.
        self.doubted, self._own_rtol = algebra.customized(""), "ksp_rtol" in chosen
        direct = chosen.get("ksp_type") == "preonly"
        if direct and chosen.get("pc_type", "lu") not in ("lu", "redundant"):
            raise InputError('petsc.ksp_type: "preonly" solves exactly only with pc_type = "lu".')
        line = space.domain.dimension == 1
        affordable = roomy and space.domain.dimension < 3 and algebra.factorizable(space)
        self._keeps = affordable and not self.doubted
        # Upwinding is there because transport dominates, which a shared preconditioner ignores.
        self._small, self._steps = self._keeps and space.dofs <= _SMALL, len(tau)
        cheap = (line or (self._small and calculus.lumped)) and not self._chosen
        self._first_method = StepMethod.DIRECT if direct or cheap else StepMethod.SHARED
        self.method = self._first_method
        #: The Krylov iterations since the matrices last changed.
        self.spent = 0

    @property
    def eliminates(self) -> bool:
        """Whether the steps use `StepMatrices.factors`, and no solver of PETSc's.

        Matrices that serve many sweeps get them once the iterations have cost as much as they will.
        """
        repaid = self._small and self.spent > _BREAK_EVEN * self._steps
        return repaid or (self.method is StepMethod.DIRECT and self._keeps)

    def renew(self, diffusion: float) -> None:
        """For new matrices."""
        self.spent = 0
        if not self._diffusion / 1.2 <= diffusion <= 1.2 * self._diffusion:
            # Transport that has defeated the first method will do so at a smaller ε too.
            method = self.method if diffusion < self._diffusion else self._first_method
            if method is not self.method or method is StepMethod.SHARED:
                self._forget()
            self._diffusion, self.method = diffusion, method

    def set_tolerance(self, rtol: float) -> None:
        """Each solve reduces the residual of its guess by this factor, or more."""
        if rtol != self._rtol:
            self._rtol = rtol
            for ksp, _ in self._solvers.values():
                self._tighten(ksp)

    def handles(self, steps: slice, matrices: list[PETSc.Mat]) -> Indices:
        """A row for each step, with the PETSc objects that step_loop.c's `Step` lists."""
        if steps.start not in self._handles:
            pairs = enumerate(matrices, steps.start)
            self._handles[steps.start] = np.array([self._objects(*pair) for pair in pairs])
        return self._handles[steps.start]

    def recover(self, handles: Indices) -> None:
        """Move on after the solver of this step has failed, or raise."""
        (ksp,) = (ksp for ksp, _ in self._solvers.values() if ksp.handle == handles[1])
        unfit = ksp.getConvergedReason() != PETSc.KSP.ConvergedReason.DIVERGED_NANORINF
        self._forget()  # A failed preconditioner stays failed.
        if self._chosen or self.method is StepMethod.DIRECT or not unfit:
            algebra.check(ksp)
        self.method = StepMethod.DIRECT if self._keeps else StepMethod(self.method + 1)

    def _objects(self, step: int, matrix: PETSc.Mat) -> tuple[int, int, int, int]:
        shared = self.method is StepMethod.SHARED
        key = self._group[step] if shared else 0
        if key not in self._solvers:
            # One matrix object for all steps lets PETSc keep the symbolic factorisation.
            other = self._heat(key) if shared else matrix.duplicate(copy=True)
            self._solvers[key] = self._tighten(self._create(other)), other
        ksp, other = self._solvers[key]
        return matrix.handle, ksp.handle, other.handle * shared, other.handle * (not shared)

    def _forget(self) -> None:
        self._solvers: dict[int, tuple[PETSc.KSP, PETSc.Mat]] = {}
        self._handles: dict[int, Indices] = {}

    def _tighten(self, ksp: PETSc.KSP) -> PETSc.KSP:
        if self.method is not StepMethod.DIRECT and not self._own_rtol:
            ksp.setTolerances(rtol=self._rtol)
            if self.method is StepMethod.SHARED and self._keeps:
                decades = -np.log10(self._rtol)
                ksp.setTolerances(max_it=int(_IMPATIENCE * max(1, decades / 3)))
        return ksp

    def _heat(self, group: int) -> PETSc.Mat:
        return self._calculus.heat(self._group_tau[group], self._diffusion, self._fixed)

    def _create(self, matrix: PETSc.Mat) -> PETSc.KSP:
        if self.method is StepMethod.DIRECT:
            return algebra.make_ksp(matrix, "", algebra.exact_solver(self._space))
        if self.method is StepMethod.INCOMPLETE:
            return algebra.make_ksp(matrix, "", INCOMPLETE)
        options = SHARED | {"ksp_max_it": 10_000} if self._chosen else SHARED
        roughly, held = not self._chosen, self._fixed is not None
        ksp = self._calculus.preconditioned(matrix, "", options, roughly, held)
        ksp.getPC().setReusePreconditioner(True)
        return ksp
