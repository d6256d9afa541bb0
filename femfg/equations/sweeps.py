"""Passes through time for a frozen policy: backward with A, forward with Aᵀ.

Each is the exact adjoint of the other, so the same two serve the HJB, Fokker–Planck and adjoint
equations, with one assembly per time step.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import ufl
from petsc4py import PETSc
from scipy.sparse import csr_array

from femfg.discretization.algebra import SAME_PATTERN
from femfg.discretization.assembly import Kernel
from femfg.discretization.calculus import Calculus
from femfg.discretization.time_grid import TimeGrid
from femfg.equations.coefficients import Coefficients
from femfg.equations.forms import Forms
from femfg.equations.step_solver import StepSolver
from femfg.model.arrays import Array, Mask
from femfg.runtime import clock, parallel

type Source = Callable[[int], Array] | None
#: Dual vectors that enter at nodes of the time grid; the initial or terminal value x enters as M x.
type Impulses = Mapping[int, Array]

#: Each step reduces the residual of its guess by this factor. The guesses improve as the outer
#: iteration converges, so the error of a sweep stays a small fraction of the outer error.
REDUCTION = 2e-2


@dataclass(frozen=True)
class Policy:
    """q = H_p(∇w, crowd), at each step. Unless H depends on m, the crowd is never read."""

    w: Array
    crowd: Array


class Sweeps:
    def __init__(
        self, calculus: Calculus, grid: TimeGrid, forms: Forms, coefficients: Coefficients,
        fixed: Mask | None, budget: float,
    ) -> None:  # fmt: skip
        """`budget` is the number of bytes that stored step matrices may take on this rank."""
        self._calculus, self._grid, space = calculus, grid, calculus.space
        self._coefficients, self._fixed = coefficients, fixed
        w, crowd = space.function(), space.function()
        u, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
        self._transport = Kernel(space, forms.transport(w, crowd, u, v), [w, crowd])
        self.solver = StepSolver(calculus, grid.tau, fixed)
        local_entries = calculus.mass.matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
        matrix_bytes = parallel.largest(space.comm, np.array(8 * local_entries + 24 * space.size))
        self._capacity = int(min(len(grid), budget // matrix_bytes))
        self._stored: list[PETSc.Mat] = []
        #: The ε of a continuation, while it is above the game's own.
        self.raised: float | None = None
        self.count = 0
        self.policy = Policy(*np.broadcast_to(0.0, (2, len(grid), space.size)))

    @property
    def diffusion(self) -> float:
        return self.raised or self._coefficients.diffusion

    def freeze(self, policy: Policy, raised: float | None = None) -> None:
        """Fix the operator of every step."""
        self.policy, self.raised = policy, raised
        self.solver.set_diffusion(self.diffusion)
        with clock.stage("Assembly"):
            for n in range(self._capacity):
                if n == len(self._stored):
                    self._stored.append(self._calculus.pattern.slim_matrix())
                self._assemble(n).copy(self._stored[n], SAME_PATTERN)

    def operator(self, w: Array, crowd: Array, time: float, shift: float = 0.0) -> PETSc.Mat:
        """A(w) + shift M, in a matrix that the next assembly overwrites."""
        calculus = self._calculus
        self._coefficients.set_time(time)
        matrix = calculus.pattern.fill(self._transport.cell_matrices(w, crowd))
        matrix.axpy(self.diffusion, calculus.stiffness.matrix, SAME_PATTERN)
        matrix.axpy(shift, calculus.mass.matrix, SAME_PATTERN)
        return matrix

    def local_operator(self, w: Array, crowd: Array, time: float) -> csr_array:
        """A(w), summed over this rank's cells alone."""
        self._coefficients.set_time(time)
        transport = self._transport.local_matrix(w, crowd)
        return transport + self.diffusion * self._calculus.local_stiffness

    def step_operator(self, step: int, shift: float = 0.0) -> PETSc.Mat:
        """The same for the frozen policy of one step."""
        policy, time = self.policy, self._grid.stage_times[step]
        return self.operator(policy.w[step], policy.crowd[step], time, shift)

    def matrix(self, step: int) -> PETSc.Mat:
        return self._stored[step] if step < self._capacity else self._assemble(step)

    def backward(
        self, impulses: Impulses, source: Source, stages: Array, reduction: float = REDUCTION,
        held: Array | None = None,
    ) -> Array:  # fmt: skip
        """Solve −M x′ + A x = source. `stages` holds a guess, and receives the solution.

        On the exits, the stages are `held`, or else zero.
        """
        with clock.stage("Backward sweeps"):
            return self._sweep(impulses, source, stages, reduction, held, forward=False)

    def forward(
        self, impulses: Impulses, source: Source, stages: Array, reduction: float = REDUCTION,
        held: Array | None = None,
    ) -> Array:  # fmt: skip
        """Solve M x′ + Aᵀ x = source, likewise. Both return M x at the node where they end."""
        with clock.stage("Forward sweeps"):
            return self._sweep(impulses, source, stages, reduction, held, forward=True)

    def _sweep(
        self, impulses: Impulses, source: Source, stages: Array, reduction: float,
        held: Array | None, forward: bool,
    ) -> Array:  # fmt: skip
        self.count += 1
        theta, tau, mass = self._grid.theta, self._grid.tau, self._calculus.mass
        steps = len(theta)
        # The midpoint rule does not damp the error of a solve, so it needs better ones.
        rtol = reduction if self._grid.damped else reduction / 10
        carried, surprise = np.zeros((2, stages.shape[1]))
        for n in range(steps) if forward else reversed(range(steps)):
            if (node := n if forward else n + 1) in impulses:
                carried = carried + impulses[node]
            rhs = carried / tau[n]
            if source is not None:
                rhs += source(n)
            # The old stage is likely to be wrong in the way that its neighbour was.
            guess = stages[n] + surprise
            if self._fixed is not None:
                guess[self._fixed] = 0.0 if held is None else held[n]
            stage = self.solver.solve(n, self.matrix(n), rhs, guess, forward, rtol)
            surprise = stage - stages[n]
            stages[n] = stage
            carried = mass(stage) if theta[n] == 1 else carried + (mass(stage) - carried) / theta[n]
        return carried + impulses.get(steps if forward else 0, 0.0)

    def _assemble(self, step: int) -> PETSc.Mat:
        return self.step_operator(step, 1 / self._grid.tau[step])
