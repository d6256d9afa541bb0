"""The sweeps of a stationary game: one solve with A, or with its transpose.

Without an exit, A is singular: it maps constants to zero, and Aᵀ the density. The backward solve
is then that of A u + λ M 1 = f with ∫u = 0, and the forward one is its transpose.
"""

from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from femfg.arrays import Array
from femfg.fem.linear import algebra
from femfg.game.sweeps import Impulses, Source, Stepper
from femfg.runtime import parallel


class StationaryStepper(Stepper):
    #: Without an exit, the density of mass 1 that the policy leaves as it is.
    invariant: Array

    def __init__(self, *arguments: Any, closed: bool) -> None:
        """A `closed` room has no exit."""
        super().__init__(*arguments)
        self.closed = closed

    def _load(self) -> None:
        calculus, sweeps = self._calculus, self._sweeps
        self._operator = algebra.Operator(
            sweeps.step_operator(0, sweeps.shift * (not self.closed)).duplicate(copy=True)
        )
        matrix = self._operator.matrix.duplicate(copy=True)
        if self._fixed is not None:
            algebra.hold(matrix, self._fixed)
        elif self.closed:
            pin = self._pin(sweeps.policy.w[0])
            anchor = algebra.vector(matrix, pin * matrix.getDiagonal().max()[1])
            matrix.setDiagonal(anchor, PETSc.InsertMode.ADD)
        PETSc.garbage_cleanup(calculus.comm)  # Frees the previous factors.
        self._solve = algebra.LinearSolver(
            algebra.make_ksp(matrix, "", algebra.exact_solver(calculus.space))
        )
        if self.closed:
            density = self._solve(pin, transpose=True)
            self.invariant = density / calculus.integral(density)

    def _pin(self, w: Array) -> Array:
        """1 at the node where w is least. Anchored where the crowd is, A stays well conditioned."""
        comm, pin = self._calculus.comm, np.zeros(len(w))
        if comm.allreduce((w.min(initial=np.inf), comm.rank), MPI.MINLOC)[1] == comm.rank:
            pin[w.argmin()] = 1.0
        return pin

    def sweep(
        self, impulses: Impulses, source: Source, stages: Array, reduction: float,
        held: Array | None, forward: bool,
    ) -> Array:  # fmt: skip
        self._work.sweeps += 1
        calculus, zeros = self._calculus, self._calculus.space.zeros()
        rhs = sum(impulses.values(), zeros if source is None else source(slice(0, 1)).reshape(-1))
        if self._fixed is not None:
            lift = zeros.copy()
            lift[self._fixed] = 0.0 if held is None else held[0]
            rhs = np.where(self._fixed, 0.0, rhs - self._operator(lift, forward))
            stages[0] = lift + self._solve(rhs, forward)
        elif not self.closed:
            stages[0] = self._solve(rhs, forward)
        elif forward:
            mean = float(parallel.total(calculus.comm, rhs.sum())) / calculus.volume
            x = self._solve(rhs - mean * calculus.weights, transpose=True)
            stages[0] = x - calculus.integral(x) * self.invariant
        else:
            x = self._solve(
                rhs - parallel.dot(calculus.comm, self.invariant, rhs) * calculus.weights
            )
            stages[0] = x - calculus.mean(x)
        return zeros
