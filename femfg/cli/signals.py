"""Requests to stop: at once, or after the next checkpoint where there are checkpoints."""

import os
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

from femfg.errors import STOP_SIGNALS

_interrupted = False


def interrupt_on_request() -> None:
    """Make each request a `KeyboardInterrupt`. This lasts, so it is for the command's process."""

    def interrupt(number: int, frame: FrameType | None) -> None:
        global _interrupted
        if not _interrupted or number == signal.SIGINT:  # A launcher may repeat its signal.
            _interrupted = True
            raise KeyboardInterrupt

    # Otherwise PETSc takes over SIGTERM when it starts, and reports it as a crash.
    os.environ["PETSC_OPTIONS"] = f"{os.environ.get('PETSC_OPTIONS', '')} -no_signal_handler"
    for number in STOP_SIGNALS:
        signal.signal(number, interrupt)


def cause_of(error: BaseException) -> BaseException:
    """A library that is interrupted, such as one being imported, may raise an error of its own."""
    return KeyboardInterrupt() if _interrupted else error


@contextmanager
def noted_requests() -> Iterator[Callable[[], bool]]:
    """Whether one has come. Only a second Ctrl-C interrupts."""
    received: list[int] = []

    def note(number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    before = {number: signal.signal(number, note) for number in STOP_SIGNALS}
    try:
        yield lambda: bool(received)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
