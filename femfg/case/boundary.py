"""The doors of a room. Whatever no block claims is a wall."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from femfg.case.description import Description, Listed

#: The formulas of each kind of block, and what they may depend on beside the parameters.
FORMULAS = {
    "where": ("x", "y", "z"),
    **dict.fromkeys(("cost", "density", "flux"), ("x", "y", "z", "t")),
}
_DATA = {"exit": ("cost", "density"), "entrance": ("flux",)}


def _text(value: Any) -> str:
    if isinstance(value, int | float | np.number) and not isinstance(value, bool):
        return repr(float(value))
    if not isinstance(value, str):
        raise ValueError(f"should be a formula or a number, but is {value!r:.80}")
    return value


_Formula = Annotated[str, PlainValidator(_text)]


class Boundary(Description):
    """An exit, where u = `cost` and m = `density`, or an entrance, where agents come in."""

    _table = "boundary"

    kind: Literal["exit", "entrance"]
    #: A condition, which is tested at the midpoints of the boundary's facets.
    where: _Formula | None = None
    #: A named group of the mesh, in place of `where`.
    name: str | None = None
    #: 0 by default.
    cost: _Formula | None = None
    #: 0 by default.
    density: _Formula | None = None
    #: The agents that enter per unit of time and of boundary. An entrance is a wall for u.
    #: Without it, agents enter as the tracks do.
    flux: _Formula | None = None
    #: The populations whose door it is; by default all. For the others it is a wall.
    population: Annotated[tuple[str, ...], Listed, Field(min_length=1)] | None = Field(
        default=None,
        repr=False,  # Stored checkpoints have a digest of the others' text.
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.where is None) == (self.name is None):
            raise ValueError('give either where, such as "x > 0.99", or the name of a mesh group')
        for kind, keys in _DATA.items():
            for key in keys:
                if kind != self.kind and getattr(self, key) is not None:
                    raise ValueError(f'{key} belongs to kind = "{kind}" only')
        return self

    @property
    def feeds(self) -> bool:
        """Whether agents may come in here."""
        return self.kind == "entrance" or self.density is not None

    @property
    def tracked(self) -> bool:
        """Whether they come in as the tracks do."""
        return self.kind == "entrance" and self.flux is None
