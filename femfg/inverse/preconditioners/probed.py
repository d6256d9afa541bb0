"""A model of the Hessian for a game without diffusion: a measured diagonal, plus the penalty.

There, the crowd thins out where b rises until b + F(m) is smooth again. So the data see a short
wave in b about as well as a long one, and only the place decides how well. The product of the true
Hessian with random signs shows that.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from femfg.arrays import Array, Mask
from femfg.errors import BreakdownError, Stop
from femfg.fem.calculus import Calculus
from femfg.fem.crowd import smoothed
from femfg.fem.linear import algebra
from femfg.game.fields import Fields
from femfg.inverse.preconditioners.hessian import RestrictedHessian
from femfg.inverse.priors.penalty import Roughness
from femfg.runtime import parallel

#: The products are averaged over so many cells, and are no less than this share of their mean.
_WIDTH, _LEAST = 1.5, 1e-2


class ProbedHessian(RestrictedHessian):
    def __init__(self, calculus: Calculus, prior: Roughness) -> None:
        self._calculus, self._prior, space = calculus, prior, calculus.space
        signs = np.random.default_rng(0).choice([-1.0, 1.0], space.key_count)
        self._signs = np.asarray(signs[space.keys], float)
        self.restrict(np.zeros(space.size, bool))

    def update(self, fields: Fields, x: Array) -> None:
        self._x, self.uncalibrated = x, True

    def calibrate(self, product: Callable[[Array], Array | None]) -> None:
        calculus, answer = self._calculus, product(self._signs)
        if answer is None:
            raise BreakdownError(Stop.DIVERGED, "the game could not be solved for a rough b")
        squares = smoothed(calculus, answer**2 / calculus.weights, _WIDTH * calculus.spacing)
        sizes = np.sqrt(squares.clip(0))
        self._diagonal = sizes.clip(_LEAST * calculus.mean(sizes)) * calculus.weights
        self.uncalibrated = False
        self.linearize_prior(self._x)

    def linearize_prior(self, x: Array) -> None:
        self._prior.linearize(x)
        self.restrict(self.fixed)

    def restrict(self, fixed: Mask, barrier: Array | None = None) -> None:
        self.fixed, self._barrier = fixed, 0.0 if barrier is None else barrier
        vars(self).pop("_solver", None)

    def solve(self, gradient: Array) -> Array:
        return self._solver(~self.fixed * gradient)

    def minimize(self, rhs: Array, values: Array) -> tuple[Array, Array]:
        step = np.where(self.fixed, values, 0.0)
        step += self.solve(rhs - self._product(step))
        return step, rhs - self._product(step)

    def degrees_of_freedom(self) -> float:
        """About how many readings the fit absorbs."""
        return parallel.dot(
            self._calculus.comm, self._signs, self.solve(self._diagonal * self._signs)
        )

    @cached_property
    def _solver(self) -> algebra.LinearSolver:
        matrix = self._prior.hessians[0].matrix.duplicate(copy=True)
        added = algebra.vector(matrix, self._diagonal + self._barrier)
        matrix.setDiagonal(added, PETSc.InsertMode.ADD)
        algebra.hold(matrix, self.fixed)
        options = algebra.exact_solver(self._calculus.space)
        return algebra.LinearSolver(algebra.make_ksp(matrix, "model_", options))

    def _product(self, step: Array) -> Array:
        return self._diagonal * step + self._prior.curvature(step)
