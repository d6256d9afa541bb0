"""Passes through time for a frozen policy: backward with A, forward with Aᵀ.

Each is the exact adjoint of the other, so the same two serve the HJB, Fokker–Planck and adjoint
equations, with one assembly per time step.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from petsc4py import PETSc

from femfg.activity import mention
from femfg.arrays import Array, Mask
from femfg.fem.assembly import LANES, Kernel, as_rows
from femfg.fem.calculus import Calculus
from femfg.fem.linear.algebra import Operator
from femfg.fem.linear.step_loop import STEP, StepLoop, Work, addresses
from femfg.fem.linear.step_matrices import StepMatrices
from femfg.fem.linear.step_pattern import StepPattern
from femfg.fem.linear.step_solver import StepSolver
from femfg.fem.space import NodalSpace
from femfg.fem.time_grid import TimeGrid
from femfg.game.coefficients import Point
from femfg.runtime import clock, parallel

#: Gives the dual vectors of a block of steps, or one for all of them.
type Source = Callable[[slice], Array] | None
#: Dual vectors that enter at nodes of the time grid; the initial or terminal value x enters as M x.
type Impulses = Mapping[int, Array]

#: Each step reduces the residual of its guess by this factor. The guesses improve as the outer
#: iteration converges, so the error of a sweep stays a small fraction of the outer error.
REDUCTION = 2e-2
#: A block of steps has about this many unknowns in all, so that its sources stay in the cache.
_BLOCK = 200_000
#: The factors of a step in 2D take about this many times the room of its matrix.
FILL = 12


@dataclass(frozen=True)
class Policy:
    """q = H_p(∇w, crowd), at each step. Unless H depends on m, the crowd is never read."""

    w: Array
    crowd: Array
    #: Those that are frozen with it.
    aggregates: Mapping[str, Array] = field(default_factory=dict)

    def of(self, nodes: slice) -> "Policy":
        return Policy(self.w[:, nodes], self.crowd[:, nodes], self.aggregates)


class GameSweeps(ABC):
    """Those of one population or of several. Each has a source, and its values on its exits."""

    def backward(
        self, impulses: Impulses, sources: Sequence[Source], stages: Array,
        reduction: float = REDUCTION, held: Sequence[Array | None] = (),
    ) -> Array:  # fmt: skip
        """Solve −M x′ + A x = source. `stages` holds a guess, and receives the solution.

        On the exits, the stages are `held`, or else zero.
        """
        with clock.stage("Backward sweeps"):
            held = held or [None] * len(sources)
            return self.sweep(impulses, sources, stages, reduction, held, forward=False)

    def forward(
        self, impulses: Impulses, sources: Sequence[Source], stages: Array,
        reduction: float = REDUCTION, held: Sequence[Array | None] = (),
    ) -> Array:  # fmt: skip
        """Solve M x′ + Aᵀ x = source, likewise. Both return M x at the node where they end."""
        with clock.stage("Forward sweeps"):
            held = held or [None] * len(sources)
            return self.sweep(impulses, sources, stages, reduction, held, forward=True)

    @abstractmethod
    def sweep(
        self, impulses: Impulses, sources: Sequence[Source], stages: Array, reduction: float,
        held: Sequence[Array | None], forward: bool,
    ) -> Array: ...  # fmt: skip

    @property
    def invariant(self) -> Array:
        """For each closed group of a stationary game, its density of mass 1."""
        raise TypeError("Only a stationary game has an invariant density.")


def step_blocks(space: NodalSpace, grid: TimeGrid) -> list[slice]:
    size = _block_size(space)
    return [slice(n, min(n + size, len(grid))) for n in range(0, len(grid), size)]


def _block_size(space: NodalSpace) -> int:
    return LANES * max(1, _BLOCK * space.comm.size // (LANES * space.dofs))


@dataclass(frozen=True, eq=False)
class Sweeps(GameSweeps):
    """With the matrices of one policy at one point, whatever else its `stepper` serves."""

    stepper: "Stepper"
    policy: Policy
    point: Point
    #: The multiple of M that is added to the generator.
    shift: float = 0.0

    def sweep(
        self, impulses: Impulses, sources: Sequence[Source], stages: Array, reduction: float,
        held: Sequence[Array | None], forward: bool,
    ) -> Array:  # fmt: skip
        stepper = self.stepper.holding(self)
        return stepper.sweep(impulses, sources[0], stages, reduction, held[0], forward)


class Stepper:
    """The solver of the steps, and the room for their matrices, which `Sweeps` take in turn."""

    #: Those whose matrices it holds.
    _sweeps: Sweeps

    def __init__(
        self, calculus: Calculus, grid: TimeGrid, generator: Kernel, fixed: Mask | None,
        budget: float, work: Work,
    ) -> None:  # fmt: skip
        """`generator` gives A from a `Policy`. Kept matrices take `budget` bytes a rank."""
        self._calculus, self.grid, space = calculus, grid, calculus.space
        self._pattern, self._fixed = StepPattern(calculus, generator), fixed
        entries = self._pattern.mass.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
        matrix_bytes = parallel.largest(space.comm, np.array(8.0 * entries + 24 * space.size))
        #: The steps of a block.
        self._block = _block_size(space)
        self._blocks, self._stored = step_blocks(space, grid), len(grid)
        if budget < len(grid) * matrix_bytes:  # The others take turns in one more block.
            self._stored = int(budget // (matrix_bytes * self._block)) * self._block
        roomy = budget > (1 + FILL * space.comm.size) * len(grid) * matrix_bytes
        self.solver = StepSolver(calculus, grid.tau, fixed, roomy)
        self._loop = StepLoop(self._pattern, self.solver, fixed, work)
        self._matrices = StepMatrices(
            self._pattern, fixed, min(len(grid), self._stored + self._block)
        )
        self._work, self._loaded = work, False

    def holding(self, sweeps: Sweeps) -> Self:
        """Itself, with their matrices. Those are assembled anew if others have had the room."""
        if not self._loaded or sweeps is not self._sweeps:
            self._sweeps, self._loaded = sweeps, False
            self._load()
            self._loaded = True
        return self

    def sweep(
        self, impulses: Impulses, source: Source, stages: Array, reduction: float,
        held: Array | None, forward: bool,
    ) -> Array:  # fmt: skip
        self._work.sweeps += 1
        grid, order = self.grid, slice(None, None, 1 if forward else -1)
        entering = {node: np.ascontiguousarray(dual) for node, dual in impulses.items()}
        # The midpoint rule does not damp the error of a solve, so it needs better ones.
        self._loop.begin(forward, reduction if grid.damped else reduction / 10)
        for steps in self._blocks[order]:
            numbers = range(steps.start, steps.stop)
            sweep, step = self._work.sweeps, steps.start + 1
            mention(f"Sweeping through time: sweep {sweep}, step {step} of {len(grid)}")
            table = np.zeros(len(numbers), STEP)
            table["theta"], table["tau"] = grid.theta[steps], grid.tau[steps]
            table["stage"] = addresses(stages[steps], len(numbers))
            for node, dual in entering.items():
                if (step := node - (not forward)) in numbers:
                    table["impulse"][step - steps.start] = dual.ctypes.data
            loads = None if source is None else as_rows(source(steps))
            if held is not None and parallel.anywhere(self._calculus.comm, held[steps]):
                table["held"] = addresses(held[steps], len(numbers))
                lifts = np.array([self._lift(n, held[n], forward) for n in numbers])
                loads = -lifts if loads is None else loads - lifts
            if loads is not None:
                table["source"] = addresses(loads, len(numbers))
            self._take(steps, table[order].copy(), order)
        return self._loop.mass_product + entering.get(len(grid) if forward else 0, 0.0)

    def _load(self) -> None:
        self.solver.renew(self._sweeps.point.mean_diffusion)
        self._assemble_stored()

    def _take(self, steps: slice, table: np.ndarray, order: slice) -> None:
        """A solver that fails is replaced, and the steps go on from there."""
        done = 0
        while True:
            slots = steps
            if steps.stop > self._stored:
                self._assemble(steps, slots := slice(self._stored, self._stored + len(table)))
            if self.solver.eliminates:
                factors, stable = self._matrices.factors(slots)
                table["factors"] = addresses(factors, len(table))[order]
                if not stable:
                    table["objects"][order, 0] = [m.handle for m in self._matrices.matrices[slots]]
                self._loop.substitute(table[done:], self._matrices.mass, stable)
                return
            matrices = self._matrices.matrices[slots]
            table["objects"] = self.solver.handles(steps, matrices)[order]
            done += self._loop.take(table[done:], matrices, self._matrices.mass)
            if done == len(table):
                return
            self.solver.recover(table["objects"][done])

    @clock.stage("Assembly")
    def _assemble_stored(self) -> None:
        for steps in self._blocks:
            if steps.stop <= self._stored:
                mention(f"Assembling: step {steps.start + 1} of {len(self.grid)}")
                self._assemble(steps, steps)

    def _lift(self, step: int, values: Array, transpose: bool) -> Array:
        """What values on the exits add to the other equations, whose matrix has left them out."""
        field = self._calculus.space.zeros()
        field[self._fixed] = values
        sweeps, grid = self._sweeps, self.grid
        policy, point = (
            [sweeps.policy.w[step], sweeps.policy.crowd[step]],
            sweeps.point.at(grid.stage_times[step]),
        )
        operator = self._pattern.matrix(policy, point, 1 / grid.tau[step] + sweeps.shift)
        return Operator(operator)(field, transpose)

    def _assemble(self, steps: slice, slots: slice) -> None:
        grid, policy, point = self.grid, self._sweeps.policy, self._sweeps.point
        fields = policy.w[steps], policy.crowd[steps]
        times, tau = grid.stage_times[steps], grid.tau[steps]
        self._matrices.fill(slots, fields, point, times, tau / (1 + self._sweeps.shift * tau))
