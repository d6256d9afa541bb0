"""What a run is busy with, for whoever shows its progress."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

#: A detail is shown after this many seconds in which nothing else was.
_SILENCE = 3.0
_listeners: list[Callable[[str], None]] = []
_alerted: list[Callable[[str], None]] = []
_last_news = math.inf


def announce(text: str) -> None:
    """Say what is being done now, as in "Error bars: direction 40 of 200".

    It involves no communication, and only what rank 0 says is shown. Texts that agree up to a
    colon are steps of one activity, which a log thins out, so a loop may call this freely.
    """
    heard()
    for listener in _listeners:
        listener(text)


def mention(text: str) -> None:
    """Announce a detail of work that is usually quick, if it turns out not to be."""
    if time.monotonic() > _last_news + _SILENCE:
        announce(text)


def alert(warning: str) -> None:
    """Show a warning at once, as the user may not want to wait for a run that it spoils."""
    for listener in _alerted[-1:]:
        listener(warning)


@contextmanager
def alerting(listener: Callable[[str], None]) -> Iterator[None]:
    _alerted.append(listener)
    try:
        yield
    finally:
        _alerted.pop()


def heard() -> None:
    """Note that the user has had news of the run."""
    global _last_news
    _last_news = time.monotonic()


@contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    heard()
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
