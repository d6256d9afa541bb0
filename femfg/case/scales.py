"""The units in which a case is of size one. Every tolerance and floor is relative to them."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Scales:
    """All are 1 for mass 1 on the unit box with T = 1."""

    length: float
    time: float
    #: Of the bounding box.
    volume: float
    mass: float

    @property
    def speed(self) -> float:
        return self.length / self.time

    @property
    def value(self) -> float:
        """Of u, which is also that of ε."""
        return self.length * self.speed

    @property
    def cost(self) -> float:
        """Of b, F and H."""
        return self.speed**2

    @property
    def policy(self) -> float:
        """Of the L² norm of q."""
        return self.speed * math.sqrt(self.volume)

    @property
    def density(self) -> float:
        return self.mass / self.volume
