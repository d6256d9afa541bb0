"""Penalties on the roughness of a field, and the prior that a weight γ makes of them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from femfg.arrays import Array
from femfg.fem.linear.algebra import Operator, combine
from femfg.inverse.priors.base import Prior
from femfg.inverse.unknowns.vector import Unknowns


class Penalty(ABC):
    """R(b), which enters the objective as γ R(b)."""

    quadratic: bool

    @abstractmethod
    def change(self, obstacle: Array, step: Array) -> float:
        """R(b + step) − R(b), free of cancellation."""

    @abstractmethod
    def gradient(self, obstacle: Array) -> Array: ...

    @abstractmethod
    def hessian(self, obstacle: Array) -> PETSc.Mat:
        """A positive semidefinite Newton matrix."""

    def follow(self, obstacle: Array, step: Array) -> None:  # noqa: B027
        """Take note of a Newton step."""


class Roughness(Prior):
    """`weight` times a penalty for each field of x. The numbers have a Gaussian prior."""

    def __init__(self, unknowns: Unknowns, penalties: Sequence[Penalty]) -> None:
        self._unknowns, self._penalties, self.weight = unknowns, penalties, 0.0
        self.quadratic = all(penalty.quadratic for penalty in penalties)
        self.set_numbers(*np.ones((2, len(unknowns.names))))

    def set_numbers(self, centre: Array, variances: Array) -> None:
        """Along `Unknowns.axes`."""
        unknowns, axes = self._unknowns, self._unknowns.axes
        self._centre, self._variances = centre, variances
        self.mean = unknowns.join(np.zeros(unknowns.shape), axes @ centre)
        #: The precision matrix of the numbers.
        self.precision = (axes / variances) @ axes.T

    def change(self, x: Array, step: Array) -> float:
        unknowns = self._unknowns
        rows = zip(self._penalties, unknowns.rows(x), unknowns.rows(step), strict=True)
        of_numbers = unknowns.numbers(step) @ self._pull(x + step / 2, self._centre)
        return self.weight * sum(penalty.change(*row) for penalty, *row in rows) + float(of_numbers)

    def gradient(self, x: Array) -> Array:
        unknowns = self._unknowns
        rows = [p.gradient(row) for p, row in zip(self._penalties, unknowns.rows(x), strict=True)]
        return unknowns.join(self.weight * np.array(rows), self._pull(x, self._centre))

    def curvature(self, step: Array) -> Array:
        unknowns = self._unknowns
        rows = [matrix(row) for matrix, row in zip(self.hessians, unknowns.rows(step), strict=True)]
        return unknowns.join(np.array(rows), self._pull(step, 0.0))

    def _pull(self, x: Array, centre: Array | float) -> Array:
        axes = self._unknowns.axes
        return axes @ ((self._unknowns.numbers(x) @ axes - centre) / self._variances)

    def linearize(self, x: Array) -> None:
        """Take the weighted Newton matrix of each field at x."""
        pairs = zip(self._penalties, self._unknowns.rows(x), strict=True)
        self.linearized_at = x
        self.hessians = [Operator(combine((self.weight, p.hessian(row)))) for p, row in pairs]

    def follow(self, x: Array, step: Array) -> None:
        """Take note of a Newton step."""
        rows = self._unknowns.rows
        for penalty, *row in zip(self._penalties, rows(x), rows(step), strict=True):
            penalty.follow(*row)
