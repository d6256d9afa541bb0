"""The smoothed density of a nonlocal coupling."""

from collections.abc import Callable

import numpy as np

from femfg.arrays import Array
from femfg.case.game import Game, variables
from femfg.fem.calculus import Calculus
from femfg.fem.linear.algebra import combine


class Smoothing:
    """m ↦ ms = (1 − ℓ²Δ)⁻¹ m, or nothing if the coupling does not use ms."""

    def __init__(self, calculus: Calculus, game: Game) -> None:
        self._mass = calculus.mass
        self.active = "ms" in variables(game, "coupling")
        if self.active:
            assert game.smoothing is not None
            matrix = combine(
                (1.0, self._mass.matrix), (game.smoothing**2, calculus.stiffness.matrix)
            )
            self._inverse = calculus.inverse(matrix, "smoothing_")

    def __call__(self, density: Array) -> Array:
        """Along the last axis."""
        return _each(lambda m: self._inverse(self._mass(m)), density) if self.active else density

    def transpose(self, dual: Array) -> Array:
        return _each(lambda row: self._mass(self._inverse(row)), dual)


def _each(function: Callable[[Array], Array], fields: Array) -> Array:
    return function(fields) if fields.ndim == 1 else np.array([function(row) for row in fields])
