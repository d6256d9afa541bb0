"""What a reader has to say about an input that it accepts. `data.inputs` collects it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from femfg.activity import alert, alerting


class Note(UserWarning):
    """A decision that the user should know of, but that leaves no doubt."""


def note(message: str) -> None:
    warnings.warn(message, Note, stacklevel=2)


def doubt(message: str) -> None:
    alert(message)
    warnings.warn(message, UserWarning, stacklevel=2)


@contextmanager
def unheard() -> Iterator[None]:
    """For an input that is read a second time."""
    with warnings.catch_warnings(action="ignore", category=UserWarning), alerting(lambda _: None):
        yield
