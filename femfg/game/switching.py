"""Agents who become one of another population, at a rate that may depend on the crowd."""

from dataclasses import dataclass

from femfg.fem.assembly import Kernel
from femfg.game.loads import Load


@dataclass(frozen=True)
class Switch:
    #: The number of the population that they join.
    target: int
    #: ∫ rate(m) w v, for any field w in the place of u. With the difference of the two values, it
    #: is the term of the HJB equation. With m, it is the flow from the one density to the other.
    load: Load

    @property
    def matrix(self) -> Kernel:
        """Q, which is symmetric."""
        kernel = self.load.slope("u")
        assert kernel is not None
        return kernel
