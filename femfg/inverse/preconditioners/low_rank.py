"""A model of the Hessian that is a sparse matrix S, corrected on a `Subspace`.

With Y = D Q, it is H = S + Y (A − τ) Yᵀ. Woodbury's formula inverts it, also with bounds, in a
form in which nothing cancels however far apart the sizes of A and τ are:

    (τ E + (1 − E) A) ξ = τ Yᵀ S⁻¹ g,     H⁻¹ g = S⁻¹ (g − Y (A − τ) ξ),     E = 1 − τ Yᵀ S⁻¹ Y.
"""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from femfg.arrays import Array, Mask
from femfg.errors import BreakdownError, Stop
from femfg.fem.calculus import Calculus
from femfg.fem.linear import algebra
from femfg.game.fields import Fields
from femfg.inverse.preconditioners.hessian import RestrictedHessian
from femfg.inverse.priors.marginal_likelihood import invert
from femfg.inverse.priors.matern import SpectralPrior
from femfg.inverse.priors.penalty import Roughness
from femfg.inverse.unknowns.subspace import Subspace
from femfg.inverse.unknowns.vector import Unknowns
from femfg.runtime import parallel

#: G is renewed when the unknowns have moved this far, in their `step_norm`. The data inform a
#: curve or a field only where the crowd is, and so far sooner elsewhere: those take the second.
_STALE = 0.9, 0.1


class LowRankHessian(RestrictedHessian):
    _subspace: Subspace
    #: G, the Gauss–Newton Hessian of the misfit.
    _hessian: Array
    #: A and τ, before any damping.
    _undamped: tuple[Array, float]
    #: A diagonal on the subspace, and a number beyond it.
    _metric: tuple[Array, float]

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns, self._damping = unknowns, 0.0
        self.restrict(np.zeros(len(unknowns.volumes), bool))

    def restrict(self, fixed: Mask, barrier: Array | None = None) -> None:
        self.fixed, self._barrier = fixed, np.zeros(len(fixed)) if barrier is None else barrier
        self._reduced: Array | None = None

    def damp(self, weight: float) -> None:
        """Add this multiple of the `metric`."""
        (matrix, tau), (inside, beyond), self._damping = self._undamped, self._metric, weight
        self._matrix = matrix + weight * np.diag(inside)
        self._tau, self._reduced = tau + weight * beyond, None

    def metric(self, step: Array) -> Array:
        """The inner product in which a trust region shortens the step of fields and curves."""
        space, (inside, beyond) = self._subspace, self._metric
        damped = space.expand(inside * space.coordinates(step)) + beyond * space.remainder(step)
        return self._unknowns.volumes * damped

    def solve(self, gradient: Array) -> Array:
        space, volumes, tau = self._subspace, self._unknowns.volumes, self._tau
        if self._reduced is None:
            self._reduced = self._invert(self._deficit())
        inner = self._reduced @ space.coordinates(tau * self._sparse_solve(gradient))
        step = self._sparse_solve(
            gradient - volumes * space.expand(self._matrix @ inner - tau * inner)
        )
        return step + ~self.fixed * space.expand(inner - space.coordinates(step))

    def resolved(self, step: Array) -> Array:
        """H⁻¹ G step: the part of a step that the data see, and the prior leaves to them."""
        return self.solve(self._data_product(step))

    def minimize(self, rhs: Array, values: Array) -> tuple[Array, Array]:
        step = np.where(self.fixed, values, 0.0)
        step += self.solve(rhs - self._product(step))
        return step, rhs - self._product(step)

    def _invert(self, deficit: Array) -> Array:
        if not deficit.any():
            return invert(self._matrix, np.zeros(len(deficit)))[0]
        # Bounds hold entries, so each equation must be that of one entry, or τ would swamp A.
        turn = self._subspace.to_entries
        matrix = turn @ self._matrix
        try:
            held = self._tau * (deficit @ turn)
            return np.linalg.solve(held + matrix - deficit @ matrix, turn.toarray())
        except np.linalg.LinAlgError:
            raise BreakdownError(Stop.LINEAR_SOLVER, "the linearised game is singular") from None

    @abstractmethod
    def _sparse_solve(self, rhs: Array) -> Array:
        """S⁻¹ on the free unknowns."""

    @abstractmethod
    def _deficit(self) -> Array:
        """E, by the rows of x and the entries of the numbers."""

    @abstractmethod
    def _product(self, step: Array) -> Array:
        """H step."""

    def _data_product(self, step: Array) -> Array:
        space = self._subspace
        return self._unknowns.volumes * space.expand(self._hessian @ space.coordinates(step))

    def _shared_product(self, step: Array) -> Array:
        return self._data_product(step) + (self._damping and self._damping * self.metric(step))


class SpectralHessian(LowRankHessian):
    """For a `SpectralPrior`: A = G + P, and S = τ D with the prior's own τ."""

    def __init__(self, unknowns: Unknowns, hessian_at: Callable[[], Array] | None) -> None:
        """`hessian_at` gives G at the present iterate, unless each iteration `set`s it."""
        super().__init__(unknowns)
        self._hessian_at = hessian_at

    def set(self, prior: SpectralPrior, hessian: Array, x: Array) -> None:
        self._prior, self._hessian, self._subspace = prior, hessian, prior.subspace
        self._undamped, self._linearized_at = (hessian + np.diag(prior.precision), prior.tail), x
        space, unknowns = prior.subspace, self._unknowns
        least = space.spread(0.0, unknowns.of_curves / (space.volume * unknowns.scale**2))
        self._metric = (
            np.maximum(space.spread(1.0, unknowns.of_curves) * prior.precision, least),
            prior.tail,
        )
        self.damp(0.0)

    def update(self, fields: Fields, x: Array) -> None:
        """G changes with log b and with the parameters, so it follows them."""
        unknowns, last = self._unknowns, self._linearized_at
        stale = _STALE[bool(unknowns.curves or unknowns.fields)]
        if self._hessian_at and not unknowns.linear and unknowns.step_norm(last, x - last) > stale:
            self.set(self._prior, self._hessian_at(), x)

    def linearize_prior(self, x: Array) -> None:
        """It is quadratic."""

    def _sparse_solve(self, rhs: Array) -> Array:
        return ~self.fixed * rhs / (self._tau * self._unknowns.volumes + self._barrier)

    def _deficit(self) -> Array:
        space, unknowns = self._subspace, self._unknowns
        held = self._barrier / (self._tau * unknowns.volumes + self._barrier)
        held[self.fixed] = 1.0
        blocks = []
        for row in unknowns.rows(held):
            modes = space.modes[:, row > 0]
            local = (modes * (space.volumes * row)[row > 0]) @ modes.T
            blocks.append(parallel.total(unknowns.comm, local))
        return scipy.linalg.block_diag(*blocks, np.diag(unknowns.numbers(held)))

    def _product(self, step: Array) -> Array:
        return self._prior.curvature(step) + self._shared_product(step)


class PenaltyHessian(LowRankHessian):
    """For `Roughness`: A = G, and S = γ R″ + τ D, where τ stands for the data in short modes.

    The prior of the numbers is part of A.
    """

    def __init__(
        self, calculus: Calculus, prior: Roughness, subspace: Subspace, hessian: Array, tau: float
    ) -> None:
        super().__init__(subspace.unknowns)
        self._calculus, self._prior = calculus, prior
        self._subspace, self._hessian, matrix = subspace, hessian, hessian.copy()
        numbers, turn = slice(subspace.field_size, None), subspace.to_numbers
        matrix[numbers, numbers] += turn.T @ prior.precision @ turn
        self._undamped = matrix, tau
        self._metric = subspace.spread(1.0, subspace.unknowns.of_curves), 1.0
        self.damp(0.0)

    def linearize_prior(self, x: Array) -> None:
        self._prior.linearize(x)
        self.restrict(self.fixed)

    def _sparse_solve(self, rhs: Array) -> Array:
        unknowns, free = self._unknowns, ~self.fixed * rhs
        rows = [solve(row) for solve, row in zip(self._solvers, unknowns.rows(free), strict=True)]
        return unknowns.join(np.array(rows), unknowns.numbers(free) / self._of_parameters)

    def _deficit(self) -> Array:
        """Also factorises S."""
        space, unknowns, calculus = self._subspace, self._unknowns, self._calculus
        diagonal, self._solvers, blocks = self._tau * unknowns.volumes + self._barrier, [], []
        PETSc.garbage_cleanup(unknowns.comm)  # Frees the previous factors.
        for hessian, added, fixed in zip(
            self._prior.hessians, unknowns.rows(diagonal), unknowns.rows(self.fixed), strict=True
        ):
            matrix = hessian.matrix.duplicate(copy=True)
            matrix.setDiagonal(algebra.vector(matrix, added), PETSc.InsertMode.ADD)
            algebra.hold(matrix, fixed)
            ksp = algebra.make_ksp(matrix, "model_", algebra.exact_solver(calculus.space))
            self._solvers.append(algebra.LinearSolver(ksp))
            duals = space.modes * (space.volumes * ~fixed)
            solved = np.array([self._solvers[-1](dual) for dual in duals])
            blocks.append(parallel.total(unknowns.comm, duals @ solved.T))
        self._of_parameters = unknowns.numbers(diagonal)
        numbers = unknowns.numbers(~self.fixed * unknowns.volumes) / self._of_parameters
        return np.eye(space.size) - self._tau * scipy.linalg.block_diag(*blocks, np.diag(numbers))

    def _product(self, step: Array) -> Array:
        short = self._undamped[1] * self._unknowns.volumes * self._subspace.remainder(step)
        return self._prior.curvature(step) + self._shared_product(step) + short
