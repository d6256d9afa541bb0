"""An aggregate of the discrete game, and the parts that make up its dual vector."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from femfg.game.aggregates.maps import Map
from femfg.game.loads import Load
from femfg.game.schemes.base import Integrand


@dataclass(frozen=True)
class Part:
    """A load of one population."""

    population: int
    load: Load
    #: If so, the load takes the population's u less that of this one, as a rate of switching does.
    against: int | None = None
    sign: float = 1.0
    #: What it is the load of, if the case states that.
    integrand: Integrand | None = None


@dataclass(frozen=True, eq=False)
class Definition:
    """a = map(Σ parts); or if it is `implicit`, a is whatever makes that zero."""

    key: str
    parts: Sequence[Part]
    map: Map
    implicit: bool = False
    guess: float = 0.0
    #: Whether it exists at the horizon alone.
    final: bool = False
    #: If it is the velocity of its population, then along which axis.
    axis: int | None = None

    @cached_property
    def free(self) -> bool:
        """Whether Newton's method takes it for an unknown. The others follow from these and m."""
        return self.implicit or any(part.load.slope("u") for part in self.parts)
