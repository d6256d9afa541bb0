"""Models of the objective's Hessian that cost no sweep through time."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable

from femfg.arrays import Array, Mask
from femfg.game.fields import Fields
from femfg.inverse.misfit import Misfit
from femfg.inverse.observations.comparisons import WhitenedComparison
from femfg.inverse.unknowns.vector import Unknowns
from femfg.runtime import parallel

#: How many products with the true Hessian are remembered.
_MEMORY = 8


class Hessian(ABC):
    #: Whether it waits to be shown some product of the true Hessian.
    uncalibrated = False
    #: Whether `update` changes the weights of the misfit too.
    reweighs = False

    def update(self, fields: Fields, x: Array) -> None:  # noqa: B027
        """Follow the iteration. It is called before the misfit is evaluated."""

    def observe(self, step: Array, product: Array) -> None:  # noqa: B027
        """Take note of the true Hessian's product with a step. It counts from the next `update`."""

    def calibrate(self, product: Callable[[Array], Array | None]) -> None:
        raise NotImplementedError

    @abstractmethod
    def solve(self, gradient: Array) -> Array:
        """The inverse Hessian on the free unknowns."""


class RestrictedHessian(Hessian):
    """One that can leave out the unknowns that are held at a bound."""

    fixed: Mask

    @abstractmethod
    def restrict(self, fixed: Mask, barrier: Array | None = None) -> None:
        """Hold the `fixed` unknowns, and add the diagonal `barrier` to the Hessian."""

    @abstractmethod
    def minimize(self, rhs: Array, values: Array) -> tuple[Array, Array]:
        """δ with Hδ = rhs on the free unknowns and δ = `values` on the rest; and rhs − Hδ."""

    @abstractmethod
    def linearize_prior(self, x: Array) -> None: ...


class WhitenedHessian(Hessian):
    """For a whitened misfit, whose Hessian is close to the mass matrix but for a few long modes.

    Those hardly change from one policy to the next, so BFGS updates carry them over.
    """

    reweighs = True

    def __init__(self, unknowns: Unknowns, misfit: Misfit) -> None:
        self._terms, self._comm = misfit.terms, unknowns.comm
        self._diagonal = len(misfit.terms) * unknowns.volumes
        # A diagonal is the only model that needs no knowledge of which bounds are active.
        self._observed = deque[tuple[Array, Array]](maxlen=0 if unknowns.bounds.any else _MEMORY)
        self._pairs = list(self._observed)

    def update(self, fields: Fields, x: Array) -> None:
        self._pairs = list(self._observed)
        for term in self._terms:
            assert isinstance(term.comparison, WhitenedComparison)
            term.comparison.whiten(term.observation.response(fields))

    def observe(self, step: Array, product: Array) -> None:
        if 0 < (curvature := parallel.dot(self._comm, step, product)) < math.inf:
            self._observed.append((step / math.sqrt(curvature), product / math.sqrt(curvature)))

    def solve(self, gradient: Array) -> Array:
        weights = []
        for step, product in reversed(self._pairs):
            weights.append(parallel.dot(self._comm, step, gradient))
            gradient = gradient - weights[-1] * product
        result = gradient / self._diagonal
        for step, product in self._pairs:
            result += (weights.pop() - parallel.dot(self._comm, product, result)) * step
        return result
