"""What a run is busy with, for whoever shows its progress."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

_listeners: list[Callable[[str], None]] = []


def announce(text: str) -> None:
    """Say what is being done now, as in "Error bars: direction 40 of 200".

    It involves no communication, and only what rank 0 says is shown. Texts that agree up to a
    colon are steps of one activity, which a log thins out, so a loop may call this freely.
    """
    for listener in _listeners:
        listener(text)


@contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
