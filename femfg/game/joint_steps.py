"""Sweeps with one PETSc matrix for each step, for all populations at once.

They serve any game. Stationary games and populations that switch have no others.

Switching couples the populations within a step. With Q the mass matrix weighted by the rate from p
to q, row p of the generator has Q (uₚ − u_q). Its transpose moves Q mₚ from p to q.

Without an exit, a stationary generator A is singular: it maps constants to zero, and Aᵀ the
density. The backward solve is then that of A u + λ M 1 = f with ∫u = 0, and the forward one is its
transpose.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from femfg.arrays import Array, Indices, Mask
from femfg.errors import BreakdownError
from femfg.fem.assembly import Kernel
from femfg.fem.linear import algebra
from femfg.fem.linear.block_heat import BlockHeat
from femfg.fem.linear.step_solver import INCOMPLETE, SHARED, StepMethod
from femfg.fem.scatter import Sparsity
from femfg.game.coefficients import Point
from femfg.game.sweeps import GameSweeps, Impulses, Policy, Source, step_blocks
from femfg.game.system import System
from femfg.runtime import parallel

#: The anchor of a singular matrix must lie where the density is above this share of its peak.
_PEOPLED = 1e-4
#: This share of its largest entry makes it regular, while such a place is sought.
_LEAK = 1e-13


@dataclass(frozen=True, eq=False)
class JointSweeps(GameSweeps):
    stepper: "JointStepper"
    policies: Sequence[Policy]
    points: Sequence[Point]
    #: For each population, the multiple of M that is added to its generator.
    shifts: Sequence[float]

    @property
    def invariant(self) -> Array:
        return self.stepper.holding(self).invariant

    def sweep(
        self, impulses: Impulses, sources: Sequence[Source], stages: Array, reduction: float,
        held: Sequence[Array | None], forward: bool,
    ) -> Array:  # fmt: skip
        stepper = self.stepper.holding(self)
        return stepper.sweep(impulses, sources, stages, reduction, held, forward)


class JointStepper:
    #: For each closed group, the density of mass 1 that the policy leaves as it is.
    invariant: Array

    def __init__(
        self, populations: Sequence[System], generators: Sequence[Kernel], closed: Sequence[Mask]
    ) -> None:
        """`closed` has the nodes of each group whose matrix is singular."""
        first, count = populations[0], len(populations)
        self._populations, self._closed = populations, closed
        self._calculus, self._space, self._grid = first.calculus, first.space, first.grid
        self._weights, size = np.tile(first.calculus.weights, count), first.space.size
        masks = [own.doors.fixed for own in populations]
        self._fixed = np.concatenate([np.zeros(size, bool) if m is None else m for m in masks])
        self._holds = any(mask is not None for mask in masks)
        #: Each kernel with its population, and the other one if it is a rate.
        self._kernels: list[tuple[Kernel, int, int | None]] = [
            (generator, p, None) for p, generator in enumerate(generators)
        ]
        for p, own in enumerate(populations):
            self._kernels += [(switch.matrix, p, switch.target) for switch in own.switches]
        self._operator = algebra.Operator(self._allocate())
        self._sweeps: JointSweeps | None = None
        self._method = StepMethod.SHARED
        if self._space.domain.dimension == 1 or self._grid.stationary:
            self._method = StepMethod.DIRECT
        elif self._calculus.plain or self._calculus.lumped or algebra.customized(""):
            self._method = StepMethod.INCOMPLETE
        #: The solvers with `BlockHeat`, by the rounded logarithms of their τ and ε.
        self._shared: dict[tuple[float, ...], algebra.LinearSolver] = {}
        self._solver: algebra.LinearSolver | None = None

    def holding(self, sweeps: JointSweeps) -> Self:
        if sweeps is not self._sweeps:
            self._sweeps, self._kept = sweeps, dict[int, Array]()
            if self._grid.stationary:
                try:
                    self._factorize()
                except BreakdownError:
                    self._sweeps = None
                    raise
        return self

    def sweep(
        self, impulses: Impulses, sources: Sequence[Source], stages: Array, reduction: float,
        held: Sequence[Array | None], forward: bool,
    ) -> Array:  # fmt: skip
        self._populations[0].work.sweeps += len(self._populations)
        grid, order = self._grid, slice(None, None, 1 if forward else -1)
        values, carried = self._on_exits(held), np.zeros(len(self._weights))
        if grid.stationary:
            rhs = sum(impulses.values(), self._loads(sources, slice(0, 1))[0])
            stages[0] = self._steady(rhs, values[0], forward)
            return carried
        for steps in step_blocks(self._space, grid)[order]:
            numbers, loads = range(steps.start, steps.stop), self._loads(sources, steps)
            for n, load, entries in list(zip(numbers, loads, self._entries(steps), strict=True))[
                order
            ]:
                carried = carried + impulses.get(n + (not forward), 0.0)
                self._operator.matrix.setValuesCOO(entries, PETSc.InsertMode.INSERT_VALUES)
                stages[n, self._fixed] = values[n]
                residual = carried / grid.tau[n] + load - self._operator(stages[n], forward)
                stages[n] += self._step(residual * ~self._fixed, reduction, forward, grid.tau[n])
                carried += (self._mass(stages[n]) - carried) / grid.theta[n]
        return carried + impulses.get(len(grid) if forward else 0, 0.0)

    def _step(self, residual: Array, reduction: float, forward: bool, tau: float) -> Array:
        """By the first `StepMethod` that has not yet failed."""
        self._operator.matrix.copy(self._matrix, algebra.SAME_PATTERN)
        if self._holds:
            algebra.hold(self._matrix, self._fixed)
        while self._method is not StepMethod.DIRECT:
            if self._method is StepMethod.SHARED:
                iteration, rtol = self._with_heat(tau), reduction / 10
            else:  # It leaves a smooth error, which the residual hides.
                iteration = self._solver = self._solver or self._make_solver(INCOMPLETE)
                rtol = reduction / 100
            with suppress(BreakdownError):
                iteration.ksp.setTolerances(rtol=rtol)
                return self._counted(iteration, residual, forward)
            self._method, self._solver, self._shared = StepMethod(self._method + 1), None, {}
        solver, self._solver = self._solver, None  # One that has failed stays failed.
        solver = solver or self._make_solver(algebra.exact_solver(self._space))
        change, self._solver = self._counted(solver, residual, forward), solver
        return change

    def _with_heat(self, tau: float) -> algebra.LinearSolver:
        assert self._sweeps is not None
        diffusions = [point.mean_diffusion for point in self._sweeps.points]
        if (key := tuple(np.log2([tau, *diffusions]).round())) not in self._shared:
            self._shared = {own: s for own, s in self._shared.items() if own[1:] == key[1:]}
            fixed = [own.doors.fixed for own in self._populations]
            heat = BlockHeat(self._calculus, tau, diffusions, fixed)
            ksp = algebra.make_ksp(self._matrix, "", SHARED, heat)
            self._shared[key] = algebra.LinearSolver(ksp)
        return self._shared[key]

    def _counted(self, solver: algebra.LinearSolver, rhs: Array, forward: bool) -> Array:
        solution = solver(rhs, forward)
        self._populations[0].work.krylov_iterations += solver.ksp.getIterationNumber()
        return solution

    def _steady(self, rhs: Array, values: Array, forward: bool) -> Array:
        comm, x = self._space.comm, np.zeros(len(rhs))
        assert self._solver is not None
        if self._holds:
            x[self._fixed] = values
            rhs = (rhs - self._operator(x, forward)) * ~self._fixed
        # The null vectors of the matrix, and of its transpose.
        order = -1 if forward else 1
        pairs = [np.array([group, group * self.invariant])[::order] for group in self._closed]
        for group, (_, left) in zip(self._closed, pairs, strict=True):
            lost, unit = parallel.total(comm, [left @ rhs, left @ self._weights])
            rhs = rhs - lost / unit * self._weights * group
        x += self._solver(rhs, forward)
        for group, (right, _) in zip(self._closed, pairs, strict=True):
            level, unit = parallel.total(comm, np.array([x, right]) @ (group * self._weights))
            x -= level / unit * right
        return x

    def _factorize(self) -> None:
        """Anchored where the crowd is, a singular matrix stays well conditioned."""
        assert self._sweeps is not None
        (entries,), matrix = self._entries(slice(0, 1)), self._operator.matrix
        matrix.setValuesCOO(entries, PETSc.InsertMode.INSERT_VALUES)
        pins = self._peaks(-np.concatenate([policy.w[0] for policy in self._sweeps.policies]))
        with suppress(BreakdownError):
            if self._anchored(pins):
                return
        self._anchored(pins, _LEAK)
        if not self._anchored(self._peaks(self.invariant)):
            self.invariant = np.nan * self.invariant

    def _anchored(self, pins: Array, leak: float = 0.0) -> bool:
        """Factorise with these anchors, and say whether they lie in the crowd."""
        comm, matrix = self._space.comm, self._matrix
        self._operator.matrix.copy(matrix, algebra.SAME_PATTERN)
        if self._holds:
            algebra.hold(matrix, self._fixed)
        if self._closed:
            anchors = (pins + leak) * (matrix.getDiagonal().max()[1] or 1.0)
            matrix.setDiagonal(algebra.vector(matrix, anchors), PETSc.InsertMode.ADD)
        self._solver = None
        PETSc.garbage_cleanup(comm)  # Frees the previous factors.
        self._solver, peopled = self._make_solver(algebra.exact_solver(self._space)), True
        self.invariant = self._solver(pins, transpose=True) if self._closed else pins
        for group in self._closed:
            m = self.invariant[group]
            m /= parallel.dot(comm, m, self._weights[group])
            peopled &= parallel.dot(comm, m, pins[group]) > _PEOPLED * parallel.largest(comm, m)
            self.invariant[group] = m
        return peopled

    def _peaks(self, field: Array) -> Array:
        """1 where it is largest in each closed group."""
        comm, pins = self._space.comm, np.zeros(len(field))
        for group in self._closed:
            own = np.where(group, np.nan_to_num(field), -np.inf)
            if comm.allreduce((own.max(initial=-np.inf), comm.rank), MPI.MAXLOC)[1] == comm.rank:
                pins[own.argmax()] = 1.0
        return pins

    def _entries(self, steps: slice) -> Array:
        """A row for each step, in the order of `_allocate`."""
        if steps.start in self._kept:
            return self._kept[steps.start]
        sweeps = self._sweeps
        assert sweeps is not None
        grid, parts = self._grid, list[Array]()
        for kernel, p, target in self._kernels:
            fields = sweeps.policies[p].w[steps], sweeps.policies[p].crowd[steps]
            own = kernel.run(
                fields, sweeps.points[p], grid.stage_times[steps], kernel.sparsity.scatter
            )
            parts += [own] if target is None else [own, -own]
        inertia = (not grid.stationary) / grid.tau[steps, None]
        parts += [(inertia + shift) * self._calculus.local_mass.data for shift in sweeps.shifts]
        entries = np.hstack(parts)
        if self._roomy:
            self._kept[steps.start] = entries
        return entries

    def _allocate(self) -> PETSc.Mat:
        count, space = len(self._populations), self._space
        blocks: list[tuple[Sparsity, int, int]] = []
        for kernel, p, target in self._kernels:
            blocks += [(kernel.sparsity, p, q) for q in (p, target) if q is not None]
        blocks += [(space.sparsity, p, p) for p in range(count)]
        rows, columns = [], []
        for sparsity, p, q in blocks:
            _, indices, starts = sparsity.layout
            rows.append(self._numbers[p][np.repeat(np.arange(space.local_size), np.diff(starts))])
            columns.append(self._numbers[q][indices])
        sizes, matrix = (count * space.size, count * space.dofs), PETSc.Mat().create(space.comm)
        matrix.setSizes((sizes, sizes))
        matrix.setType(PETSc.Mat.Type.AIJ)
        positions = [np.concatenate(x).astype(PETSc.IntType) for x in (rows, columns)]
        needed = space.comm.allreduce(8 * len(positions[0]) * len(self._grid), MPI.MAX)
        self._roomy = needed < sum(own.budget for own in self._populations)
        matrix.setPreallocationCOO(*positions)
        return matrix

    @cached_property
    def _matrix(self) -> PETSc.Mat:
        """That of the solver, in which the exits are decoupled."""
        return self._operator.matrix.duplicate(copy=True)

    @cached_property
    def _numbers(self) -> Indices:
        """For each population, the global numbers of the local nodes. Ranks hold whole rows."""
        space, count = self._space, len(self._populations)
        owned = count * space.layout.local_range[0] + np.arange(count * space.size)
        return space.with_ghosts(owned.reshape(count, space.size).astype(float)).astype(int)

    def _make_solver(self, options: algebra.Options) -> algebra.LinearSolver:
        return algebra.LinearSolver(algebra.make_ksp(self._matrix, "", options))

    def _loads(self, sources: Sequence[Source], steps: slice) -> Array:
        shape = steps.stop - steps.start, self._space.size
        return np.hstack([np.broadcast_to(own(steps) if own else 0.0, shape) for own in sources])

    def _on_exits(self, held: Sequence[Array | None]) -> Array:
        counts = self._fixed.reshape(len(held), self._space.size).sum(axis=1)
        pairs = zip(held, counts, strict=True)
        return np.hstack([np.zeros((len(self._grid), n)) if x is None else x for x, n in pairs])

    def _mass(self, field: Array) -> Array:
        each = field.reshape(len(self._populations), self._space.size)
        return np.concatenate([self._calculus.mass(own) for own in each])
