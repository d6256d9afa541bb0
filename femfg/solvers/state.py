"""What an iteration carries along, and its record."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from femfg.activity import mention
from femfg.arrays import Array
from femfg.fem.time_grid import Trajectory
from femfg.game.obstacle import Obstacle
from femfg.runtime import clock


@dataclass
class RestartState:
    """Where the algorithms stand. It is plain data, and goes into checkpoints as it is."""

    #: The ε of a continuation, while it is above the game's own.
    diffusion: float | None = None
    #: Whether the undamped iteration has failed.
    cautious: bool = False
    #: Whether the direct method has taken over from the policy method.
    direct: bool = False
    #: The trials of a search for γ.
    curve: list[Any] = field(default_factory=list)
    #: What the evidence has chosen so far: the prior, and the noise of each block.
    choice: dict[str, Any] | None = None


@dataclass
class State:
    """The current iterate. A checkpoint needs all but the density and the value."""

    #: An iterate of the `System`, which stands for the policy q = H_p(∇w).
    policy: Array
    obstacle: Obstacle
    #: The unknown parameters.
    parameters: dict[str, float] = field(default_factory=dict)
    restart: RestartState = field(default_factory=RestartState)
    density: Trajectory | None = None
    value: Trajectory | None = None

    def fields(self) -> tuple[Trajectory, Trajectory]:
        """u and m of the last completed iteration."""
        assert self.value is not None and self.density is not None
        return self.value, self.density

    def adopt(self, solved: "State") -> None:
        """Take over the solution of another iteration, and how it had to be found."""
        self.policy, self.obstacle, self.parameters = (
            solved.policy,
            solved.obstacle,
            solved.parameters,
        )
        self.value, self.density = solved.fields()
        self.restart.diffusion, self.restart.cautious = (
            solved.restart.diffusion,
            solved.restart.cautious,
        )


type Record = dict[str, Any]
type Listener = Callable[[Record, State], None]


def mention_iteration(record: Record, state: State) -> None:
    """The listener of a solve that only serves another."""
    mention(
        f"Solving the game: iteration {record['iteration']}, change {record['change'] or 0:.2e}"
    )


class History:
    """Counts the iterations of a run against its limit, and tells listeners of each."""

    def __init__(
        self, limit: int, listeners: Sequence[Listener] = (), history: Sequence[Record] = ()
    ) -> None:
        self.records = list(history)
        self._limit, self._listeners = len(history) + limit, listeners
        self._start = clock.now() - (history[-1]["seconds"] if history else 0.0)
        #: Figures that go into every record until they are changed.
        self.context: Record = {}
        #: The last failure, if the iteration has not got past it.
        self.trouble: str | None = None
        #: Whether the run was given up before its limit, because it made no headway.
        self.stalled = False

    @property
    def exhausted(self) -> bool:
        return self.stalled or len(self.records) >= self._limit

    @property
    def diverging(self) -> bool:
        """Whether the current iterate is worse than none."""
        if not self.records:
            return True
        first, last = self.records[0]["change"], self.records[-1]["change"]
        return first is None or last is None or last > 2 * first

    def record(self, state: State, **figures: Any) -> None:
        number, seconds = len(self.records) + 1, clock.now() - self._start
        self.records.append({"iteration": number, **figures, **self.context, "seconds": seconds})
        for listener in self._listeners:
            listener(self.records[-1], state)
