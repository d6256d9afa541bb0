"""A prior, as the objective sees it."""

from abc import ABC, abstractmethod

from femfg.arrays import Array


class Prior(ABC):
    """R(x), which is added to the misfit."""

    quadratic: bool
    #: Where it is least.
    mean: Array

    def value(self, x: Array) -> float:
        """R(x), less its least value."""
        return self.change(self.mean, x - self.mean)

    def unit(self, variance: float) -> float:
        """The change of the objective that noise would explain, from that of the residuals."""
        return variance

    @abstractmethod
    def change(self, x: Array, step: Array) -> float:
        """R(x + step) − R(x), free of cancellation."""

    @abstractmethod
    def gradient(self, x: Array) -> Array: ...

    @abstractmethod
    def curvature(self, step: Array) -> Array:
        """A positive semidefinite Newton matrix, applied to a step."""
