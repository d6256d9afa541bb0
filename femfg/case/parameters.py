"""Named numbers for formulas: constants, and unknowns that an inversion recovers."""

import keyword
import unicodedata
from typing import Any, Self

from pydantic import TypeAdapter, ValidationError, model_validator

from femfg.case.description import Description, Number
from femfg.case.formula import BUILT_IN
from femfg.errors import InputError

_VARIABLES = ("x", "y", "z", "t", "m", "ms", "m0", "p", "px", "py", "pz")


class Parameter(Description):
    """An unknown number. An inversion starts from `guess`, and a forward solve uses it."""

    _table = "parameters"

    guess: Number
    lower: Number | None = None
    upper: Number | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise ValueError(f"lower ({self.lower:g}) must be below upper ({self.upper:g})")
        below = self.lower is not None and self.guess < self.lower
        if below or (self.upper is not None and self.guess > self.upper):
            raise ValueError(f"guess ({self.guess:g}) must lie between lower and upper")
        return self


def checked_parameters(table: Any) -> dict[str, float | Parameter]:
    if not isinstance(table, dict):
        raise ValueError("should be a table of names, each with a number or { guess = ... }")
    return {_name(name): _entry(name, entry) for name, entry in table.items()}


def _name(name: Any) -> str:
    if not isinstance(name, str) or not name.isidentifier():
        raise ValueError(f"{name!r} is no name for a formula. Use letters, digits and _")
    if name in _VARIABLES or name in BUILT_IN or keyword.iskeyword(name):
        raise ValueError(f"the name {name} already has a meaning in formulas. Choose another")
    return unicodedata.normalize("NFKC", name)  # As the parser of formulas does.


def _entry(name: str, entry: Any) -> float | Parameter:
    if isinstance(entry, Parameter):
        return entry
    try:
        if isinstance(entry, dict):
            return Parameter(**entry)
        return TypeAdapter(Number).validate_python(entry)
    except InputError as error:
        raise ValueError(str(error).replace("parameters", name)) from None
    except ValidationError:
        raise ValueError(
            f"{name} should be a finite number or {{ guess = ... }}, but is {entry!r:.80}"
        ) from None
