"""The record of a run's iterations."""

from collections.abc import Callable, Sequence
from typing import Any

from femfg.activity import mention
from femfg.errors import BreakdownError, Stop
from femfg.runtime import clock
from femfg.solvers.state import State

type Record = dict[str, Any]
type Listener = Callable[[Record, State], None]


def mention_iteration(record: Record, state: State) -> None:
    """The listener of a solve that only serves another."""
    stage = f", continuation at ε {record['diffusion']:.3g}" if "continuation" in record else ""
    change = record["change"] or 0
    mention(f"Solving the game: iteration {record['iteration']}, change {change:.2e}{stage}")


class History:
    """Counts the iterations of a run against its limit, and tells listeners of each."""

    def __init__(
        self, limit: int, listeners: Sequence[Listener] = (), records: Sequence[Record] = ()
    ) -> None:
        self.records = list(records)
        self._limit, self._listeners = len(records) + limit, listeners
        self._start = clock.now() - (records[-1]["seconds"] if records else 0.0)
        #: Figures that go into every record until they are changed.
        self.context: Record = {}
        #: The last failure, if the iteration has not got past it.
        self.breakdown: BreakdownError | None = None

    def __getstate__(self) -> dict[str, Any]:
        """The listeners stay on their own rank."""
        return vars(self) | {"_listeners": []}

    @property
    def exhausted(self) -> bool:
        return len(self.records) >= self._limit

    @property
    def diverging(self) -> bool:
        """Whether the current iterate is worse than none. One that has an objective never is."""
        if self.last("change") is None:
            return True
        first = next(record["change"] for record in self.records if record["change"] is not None)
        return "objective" not in self.records[-1] and self.last("change") > 2 * first

    def last(self, key: str, default: Any = None) -> Any:
        """A figure of the latest record."""
        return self.records[-1].get(key, default) if self.records else default

    def record(self, state: State, **figures: Any) -> None:
        self.breakdown = None
        number, seconds = len(self.records) + 1, clock.now() - self._start
        self.records.append({"iteration": number, **figures, **self.context, "seconds": seconds})
        for listener in self._listeners:
            listener(self.records[-1], state)

    def broke_down(self, state: State, error: BreakdownError, **figures: Any) -> Stop:
        self.record(state, change=None, **figures)
        self.breakdown = error
        return error.stop
