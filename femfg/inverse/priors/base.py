"""A prior, as the objective sees it."""

from abc import ABC, abstractmethod

from femfg.arrays import Array


class Prior(ABC):
    """R(x), which is added to the misfit."""

    quadratic: bool
    #: Where it is least.
    mean: Array
    #: Data that count for less than their number multiply the prior by this, and so the objective.
    unit = 1.0

    def value(self, x: Array) -> float:
        """R(x), less its least value."""
        return self.change(self.mean, x - self.mean)

    @abstractmethod
    def change(self, x: Array, step: Array) -> float:
        """R(x + step) − R(x), free of cancellation."""

    @abstractmethod
    def gradient(self, x: Array) -> Array: ...

    @abstractmethod
    def curvature(self, step: Array) -> Array:
        """A positive semidefinite Newton matrix, applied to a step."""
