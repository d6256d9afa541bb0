"""The errors that femfg raises on purpose. Every rank of a run raises them together."""

import enum
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Stop(enum.StrEnum):
    """Why an iteration ended. The values are those of `stop` in summary.json."""

    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration_limit"
    #: It came no closer to a solution.
    DIVERGED = "diverged"
    #: It came near one, and no nearer.
    STALLED = "stalled"
    #: The tolerance is below what round-off allows.
    ROUND_OFF = "round_off"
    #: No step of a fit, however short, lowered its objective.
    NO_DESCENT = "no_descent"
    NOT_FINITE = "not_finite"
    LINEAR_SOLVER = "linear_solver"


class FemfgError(Exception):
    """Base of all femfg errors."""


class InputError(FemfgError, ValueError):
    """A case, a formula or a file cannot be used. The message names the place and the remedy."""


class NotConvergedError(FemfgError):
    """The iteration stopped short of its tolerance. `solution` is the last iterate, if any."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class BreakdownError(FemfgError):
    """A linear solve failed or an iterate is not finite. The outer iteration may recover."""

    def __init__(self, stop: Stop, message: str) -> None:
        super().__init__(stop, message)
        self.stop = stop

    def __str__(self) -> str:
        return str(self.args[1])


#: With these, users and schedulers ask a job to stop.
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)


class StoppedError(FemfgError):
    """A signal asked the run to stop."""


@contextmanager
def named(experiment: str) -> Iterator[None]:
    """Say which experiment a fault of the input belongs to, if it has a name."""
    try:
        yield
    except InputError as error:
        if not experiment:
            raise
        lines = (f"{experiment}: {line}" for line in str(error).splitlines())
        raise InputError("\n".join(lines)) from None


@contextmanager
def rejected_trial() -> Iterator[None]:
    """What would be bad input at the guesses is only a bad step at other values of the unknowns."""
    try:
        yield
    except InputError as error:
        raise BreakdownError(Stop.NOT_FINITE, str(error).rstrip(".")) from None
