"""What passes between the game and its observations."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from femfg.arrays import Array
from femfg.case.parameters import Values
from femfg.fem.given import AtStages
from femfg.fem.time_grid import Trajectory
from femfg.game.obstacle import Obstacle
from femfg.game.surroundings import Seen


class OverTime(Protocol):
    def __getitem__(self, node: int, /) -> Array:
        """The field at a node of the time grid."""


class OverSteps(OverTime, Protocol):
    def weighted(self, weights: Array, /) -> Array:
        """The sum of its stages, with a weight for each step."""


@dataclass(frozen=True, eq=False)
class MeanField(Trajectory):
    """A density with the stages of its aggregates. One that it lacks has its usual value."""

    aggregates: Mapping[str, Array] = field(default_factory=dict)

    @property
    def readers(self) -> dict[str, AtStages]:
        return {key: AtStages(self.grid, rows) for key, rows in self.aggregates.items()}


@dataclass(frozen=True)
class Fields:
    """A point of the discrete game: b, u, m and the unknown parameters."""

    obstacle: Obstacle
    value: Trajectory
    density: MeanField
    parameters: Values
    #: The ε of a continuation, while it is above the game's own.
    raised: float | None = None
    #: For one population: the densities of the others, and the aggregates.
    others: Seen = field(default_factory=dict)


@dataclass(frozen=True)
class Change:
    """A change of b, u and m, or many of them along a leading axis. None stands for zero."""

    obstacle: Obstacle
    value: OverTime | None
    density: OverTime | None = None
    parameters: Values = field(default_factory=dict)
    #: Those of the aggregates; and for one population, of the densities of the others.
    others: Mapping[str, OverTime] = field(default_factory=dict)


@dataclass
class Sensitivity:
    """The partial derivatives of a functional: by the rows of b, and by u and m at time nodes."""

    obstacle: Array
    #: Whether the density and u(·, T) respond to the unknowns, so that their entries are needed.
    complete: bool
    value: dict[int, Any] = field(default_factory=lambda: defaultdict(float))
    density: dict[int, Any] = field(default_factory=lambda: defaultdict(float))
    parameters: Values = field(default_factory=lambda: defaultdict(float))
    #: Likewise by the aggregates and the other densities, with the keys (name, time node).
    others: dict[tuple[str, int], Any] = field(default_factory=lambda: defaultdict(float))
    #: Likewise by the stages of the aggregates.
    aggregates: dict[str, Any] = field(default_factory=lambda: defaultdict(float))
    #: By an ergodic constant: the weights with which the running costs make it up.
    ergodic: Array | None = None
