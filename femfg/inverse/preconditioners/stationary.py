"""A sparse model of the Hessian, for a penalty on an obstacle that is the only unknown."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from femfg.arrays import Array, Mask
from femfg.fem.linear.algebra import LinearSolver, Operator, combine, make_ksp, pivoting_lu, vector
from femfg.game.fields import Fields
from femfg.game.system import System
from femfg.inverse.misfit import Misfit
from femfg.inverse.observations.base import Response
from femfg.inverse.observations.readings import PointComparison
from femfg.inverse.preconditioners.hessian import RestrictedHessian
from femfg.inverse.priors.penalty import Roughness
from femfg.runtime import parallel

# A small γ makes small pivots. Putting them off would multiply the fill.
_OPTIONS = {"ksp_type": "preonly", "mat_mumps_cntl_1": 1e-6}
#: The extra workspace to give MUMPS, in per cent, at each attempt.
_WORKSPACE = (50, 400, 3000)
#: The data see a constant in b if its true curvature is above this share of the modelled one.
_SEEN = 1e-2
_PROBES = 24


class StationaryHessian(RestrictedHessian):
    """The Hessian that the objective would have if each observable were its `Response`.

    That Hessian, Σ M B⁻ᵀ O B⁻¹ M + γR″ with O from the comparison, is dense. It is the Schur
    complement of a sparse system in the step δ, and a state y and multiplier λ for each B:

        γR″ δ + Σ M λ = rhs,     B y − M δ = 0,     Bᵀ λ − O y = 0.

    Replacing the first equation by δ = const where a bound is active restricts the inverse to the
    free unknowns exactly. That keeps the number of sweeps independent of the mesh.

    The mean of u responds far more than its shape does, and to all that the agents meet on their
    way, which no stationary B captures. A BFGS update of rank two makes the model exact there.
    """

    def __init__(self, system: System, misfit: Misfit, prior: Roughness) -> None:
        self._mass, self._misfit, self._prior = system.calculus.mass.matrix, misfit, prior
        self._size, self.comm = system.space.size, system.comm
        self.fixed = np.zeros(self._size, bool)
        self._setting: tuple[float, float] | None = None
        self._age = 0

    def update(self, fields: Fields, x: Array) -> None:
        """The policy settles as the iteration goes on, so the model is renewed ever less often."""
        setting = self._prior.weight, fields.raised or 0.0
        self._age = self._age + 1 if setting == self._setting else 1
        self._setting = setting
        if self._age in (1, 3, 6) or self._age % 12 == 0:
            self._responses = [term.observation.response(fields) for term in self._misfit.terms]
            self._updates, self._update_scales = np.empty((0, self._size)), np.empty(0)
            self.uncalibrated = True
            self.linearize_prior(x)

    def calibrate(self, product: Callable[[Array], Array | None]) -> None:
        """Learn the product of the true Hessian with the constant 1."""
        fixed, ones = self.fixed, np.ones(self._size)
        if (true_product := product(ones)) is None:
            return
        self.restrict(np.ones_like(fixed))
        products = np.array([true_product, self.minimize(0 * ones, -ones)[1]])
        true, modelled = parallel.total(self.comm, products.sum(axis=1))
        # Densities alone do not respond to a constant.
        if true > _SEEN * modelled:
            self._updates, self._update_scales = products, np.array([true, -modelled])
        self.uncalibrated = False
        self.restrict(fixed)

    def linearize_prior(self, x: Array) -> None:
        self._prior.linearize(x)
        self._system = Operator(self._assemble())
        self.restrict(self.fixed)

    def restrict(self, fixed: Mask, barrier: Array | None = None) -> None:
        self.fixed, self._barrier = fixed, barrier
        self._factors: LinearSolver | None = None
        self._solved_updates: tuple[Array, Array] | None = None

    def minimize(self, rhs: Array, values: Array) -> tuple[Array, Array]:
        solution, weights = self._updated_inverse(np.where(self.fixed, values, rhs))
        step = np.where(self.fixed, values, solution[: self._size])
        return step, rhs - self._system(solution)[: self._size] - weights @ self._updates

    def solve(self, gradient: Array) -> Array:
        return ~self.fixed * self._updated_inverse(~self.fixed * gradient)[0][: self._size]

    def degrees_of_freedom(self) -> float:
        """The trace of the map from readings to their fit, by Hutchinson's estimate."""
        trace = 0.0
        for probe in range(_PROBES):
            load = np.zeros((1 + 2 * len(self._families), self._size))
            for number, response in enumerate(self._responses):
                comparison = self._misfit.terms[number].comparison
                assert isinstance(comparison, PointComparison)
                load[self._block(response)] += response.scale * comparison.probe([probe, number])
            rhs = np.zeros_like(load)
            rhs[0], rhs[2::2] = ~self.fixed * load[0], -load[1::2]
            trace += parallel.dot(self.comm, load.ravel(), self._inverse(rhs.ravel()))
        return trace / _PROBES

    @property
    def _families(self) -> list[object]:
        return list(dict.fromkeys(r.family for r in self._responses if r.operator is not None))

    def _block(self, response: Response) -> int:
        """The block of unknowns that a response observes: δ, or its family's y."""
        return 0 if response.operator is None else 1 + 2 * self._families.index(response.family)

    def _extend(self, rhs: Array) -> Array:
        return np.concatenate([rhs, np.zeros(2 * len(self._families) * self._size)])

    def _assemble(self) -> PETSc.Mat:
        mass, order = self._mass, 1 + 2 * len(self._families)
        blocks = np.full((order, order), None).tolist()
        blocks[0][0] = combine((1.0, self._prior.hessians[0].matrix))
        for term, response in zip(self._misfit.terms, self._responses, strict=True):
            normal, y = term.comparison.matrix.duplicate(copy=True), self._block(response)
            normal.diagonalScale(*[vector(mass, response.scale)] * 2)
            if response.operator is None:
                blocks[0][0].axpy(1.0, normal)
            elif blocks[y][y] is not None:
                blocks[y + 1][y].axpy(-1.0, normal)
            else:
                blocks[0][y + 1], blocks[y][0] = mass, combine((-1.0, mass))
                blocks[y][y] = response.operator
                blocks[y + 1][y + 1] = response.operator.copy().transpose()
                blocks[y + 1][y] = combine((-1.0, normal))
        return PETSc.Mat().createNest(blocks, comm=self.comm).convert(PETSc.Mat.Type.AIJ)

    def _updated_inverse(self, rhs: Array) -> tuple[Array, Array]:
        """Woodbury's formula for H + Σ v vᵀ/scale. Also returns each v·δ/scale."""
        updates, size = self._updates, self._size
        solution = self._inverse(self._extend(rhs))
        if not len(updates):
            return solution, np.empty(0)
        if self._solved_updates is None:
            solved = np.array([self._inverse(self._extend(~self.fixed * v)) for v in updates])
            overlap = parallel.total(self.comm, updates @ solved[:, :size].T)
            self._solved_updates = solved, np.diag(self._update_scales) + overlap
        solved, capacitance = self._solved_updates
        weights = np.linalg.solve(capacitance, parallel.total(self.comm, updates @ solution[:size]))
        return solution - weights @ solved, weights

    def _inverse(self, rhs: Array) -> Array:
        if self._factors is None:
            matrix = self._system.matrix.copy()
            if self._barrier is not None:
                matrix.setDiagonal(
                    vector(matrix, self._extend(self._barrier)), PETSc.InsertMode.ADD
                )
            rows = matrix.getOwnershipRange()[0] + np.flatnonzero(self.fixed)
            matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            matrix.zeroRows(rows.astype(PETSc.IntType), 1.0)
            self._factors = _factorize(matrix)
        return self._factors(rhs)


def _factorize(matrix: PETSc.Mat) -> LinearSolver:
    for extra in _WORKSPACE:
        PETSc.garbage_cleanup(matrix.comm)  # Frees the previous factors.
        ksp = make_ksp(
            matrix, "model_", {**_OPTIONS, **(pivoting_lu() or {}), "mat_mumps_icntl_14": extra}
        )
        if ksp.getPC().getFailedReason() != PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
            break
    return LinearSolver(ksp)
