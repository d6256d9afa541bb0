"""The base of the immutable, validated values that mirror the tables of a case file."""

import difflib
from collections.abc import Collection
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from femfg.errors import InputError


def _plain(value: Any) -> Any:
    """Let NumPy scalars pass for the Python numbers that strict validation asks for."""
    return value.item() if isinstance(value, np.generic) else value


Number = Annotated[float, Field(strict=True, allow_inf_nan=False), BeforeValidator(_plain)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Integer = Annotated[int, Field(strict=True), BeforeValidator(_plain)]
Count = Annotated[Integer, Field(ge=1)]
Flag = Annotated[bool, Field(strict=True), BeforeValidator(_plain)]
#: Takes a lone entry for a list of one.
Listed = BeforeValidator(lambda value: (value,) if np.isscalar(value) else value)


def unknown_key(key: str, known: Collection[str]) -> str:
    """Say that a key is unknown, and what was probably meant."""
    close = difflib.get_close_matches(key.lower(), known, n=1)
    hint = f"Did you mean {close[0]}?" if close else f"The keys are {', '.join(known)}."
    return f"unknown key. {hint}"


class Description(BaseModel):
    """Checks its keyword arguments, and reports all their faults in one `InputError`."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", arbitrary_types_allowed=True, defer_build=True
    )
    #: The name of the table in a case file.
    _table: ClassVar[str]

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise InputError("\n".join(map(self._explain, error.errors()))) from None

    def replace(self, **changes: Any) -> Self:
        """A copy with some keys changed, checked like the original."""
        given = {key: getattr(self, key) for key in self.model_fields_set}
        return type(self)(**given | changes)

    def by_default(self, **defaults: Any) -> Self:
        """A copy with these values for the keys that it does not state."""
        return self.replace(**{k: v for k, v in defaults.items() if k not in self.model_fields_set})

    @classmethod
    def _explain(cls, fault: Any) -> str:
        place = ".".join([cls._table, *map(str, fault["loc"][:1])])
        match fault["type"]:
            case "extra_forbidden":
                return f"{place}: {unknown_key(fault['loc'][0], cls.model_fields)}"
            case "missing":
                return f"{place}: this key is required."
            case "value_error":
                message = str(fault["ctx"]["error"]).replace("\n", " ")
                return f"{place}: {message}{'' if message[-1] in '.?' else '.'}"
        wish = fault["msg"].replace("Input should", "should").replace("valid tuple", "list")
        return f"{place}: {wish}, but is {fault['input']!r:.80}."
