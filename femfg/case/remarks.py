"""What a reader has to say about an input that it accepts. `data.inputs` collects it."""

import warnings


class Note(UserWarning):
    """A decision that the user should know of, but that leaves no doubt."""


def note(message: str) -> None:
    warnings.warn(message, Note, stacklevel=2)


def doubt(message: str) -> None:
    warnings.warn(message, UserWarning, stacklevel=2)
