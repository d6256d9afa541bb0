"""An unknown field other than b."""

import numpy as np

from femfg.arrays import Array
from femfg.case.parameters import Parameter, bounds, size
from femfg.fem.calculus import Calculus
from femfg.game.coefficients import field_guess


class Field:
    def __init__(
        self, calculus: Calculus, name: str, parameter: Parameter, row: int, scale: float
    ) -> None:
        """A field as large as the guess has entries of about `scale`."""
        self.row, guess = row, field_guess(calculus.space, name, parameter)
        #: The change of the values with the entries.
        self.unit = size(parameter, calculus.rms(guess)) / scale
        self.guess, self._limits = self.entries(guess), bounds(parameter)
        #: The lower and the upper ones of the entries.
        self.bounds = [self.entries(np.array(limit)) for limit in self._limits]

    def entries(self, values: Array) -> Array:
        return values / self.unit

    def values(self, entries: Array) -> Array:
        """Round-off must not move a node off its bound."""
        reached = [entries <= self.bounds[0], entries >= self.bounds[1]]
        return np.select(reached, self._limits, self.unit * entries)
