"""The linear maps from dual vectors to fields. Each acts on the rows of an array."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping

import numpy as np

from femfg.arrays import Array
from femfg.fem.calculus import Calculus
from femfg.fem.linear.algebra import combine
from femfg.runtime import parallel

type Numbers = Mapping[str, float]


class Map(ABC):
    """It may depend on the `numbers` among the parameters."""

    @abstractmethod
    def __call__(self, duals: Array, numbers: Numbers) -> Array: ...

    def transpose(self, duals: Array, numbers: Numbers) -> Array:
        """Unless it is overridden, the map is symmetric."""
        return self(duals, numbers)


class Identity(Map):
    def __call__(self, duals: Array, numbers: Numbers) -> Array:
        return duals


class Integral(Map):
    """The sum of the entries, as a constant field that takes no memory."""

    def __init__(self, comm: parallel.Comm) -> None:
        self._comm = comm

    def __call__(self, duals: Array, numbers: Numbers) -> Array:
        return np.broadcast_to(parallel.total(self._comm, duals.sum(axis=1))[:, None], duals.shape)


class Smoothing(Map):
    """(1 − ℓ²Δ)⁻¹. With ℓ = 0, it is the projection on the space."""

    def __init__(self, calculus: Calculus, length: float) -> None:
        self._solve: Callable[[Array], Array]
        if length:
            matrix = combine((1.0, calculus.mass.matrix), (length**2, calculus.stiffness.matrix))
            self._solve = calculus.inverse(matrix, "smoothing_")
        elif calculus.lumped:
            self._solve = lambda dual: dual / calculus.weights
        else:
            self._solve = calculus.inverse_mass

    def __call__(self, duals: Array, numbers: Numbers) -> Array:
        return np.array([self._solve(row) for row in duals])


class Transposed(Map):
    def __init__(self, original: Map) -> None:
        self.original = original

    def __call__(self, duals: Array, numbers: Numbers) -> Array:
        return self.original.transpose(duals, numbers)

    def transpose(self, duals: Array, numbers: Numbers) -> Array:
        return self.original(duals, numbers)
