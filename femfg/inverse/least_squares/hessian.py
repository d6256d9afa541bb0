"""Models of the objective's Hessian that cost no sweep through time."""

from abc import ABC, abstractmethod

from femfg.inverse.fields import Fields
from femfg.inverse.misfit import Misfit
from femfg.inverse.observations.comparisons import WhitenedComparison
from femfg.inverse.unknowns import Unknowns
from femfg.model.arrays import Array, Mask


class Hessian(ABC):
    #: Whether it has asked for the true Hessian's product with a constant, and still waits for it.
    uncalibrated = False

    def update(self, fields: Fields, x: Array) -> None:  # noqa: B027
        """Follow the iteration. It is called before the misfit is evaluated."""

    def calibrate(self, true_product: Array) -> None:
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


class DiagonalHessian(Hessian):
    """For a whitened misfit, whose Hessian is close to the mass matrix."""

    def __init__(self, unknowns: Unknowns, misfit: Misfit) -> None:
        self._terms = misfit.terms
        self._diagonal = len(misfit.terms) * unknowns.volumes

    def update(self, fields: Fields, x: Array) -> None:
        for term in self._terms:
            assert isinstance(term.comparison, WhitenedComparison)
            term.comparison.whiten(term.observation.response(fields))

    def solve(self, gradient: Array) -> Array:
        return gradient / self._diagonal
