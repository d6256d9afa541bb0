"""The domain of a game and its finite elements, as the user states them."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from femfg.model.description import Count, Description, Flag, Integer, Listed, Positive


class Space(Description):
    """The domain and its finite elements: a box of `cells`, or a Gmsh `mesh`."""

    _table = "space"

    cells: Annotated[tuple[Count, ...], Listed] | None = None
    mesh: Path | None = None
    #: Side lengths of the box; 1 by default.
    size: Annotated[tuple[Positive, ...], Listed] | None = None
    #: Which axes wrap around; the others end in reflecting walls.
    periodic: Annotated[tuple[Flag, ...], Listed] | None = None
    degree: Annotated[Integer, Field(ge=1, le=4)] = 3
    #: "upwind" keeps the density non-negative. It needs degree 1 and the Euler scheme.
    stabilization: Literal["none", "upwind"] = "none"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.cells is None) == (self.mesh is None):
            raise ValueError("give either cells, for a box, or mesh, for a Gmsh file")
        if self.cells is None:
            if self.size is not None:
                raise ValueError("size belongs to a box; a mesh has its own")
            return self
        if not 1 <= len(self.cells) <= 3:
            raise ValueError(f"cells needs 1, 2 or 3 entries, not {len(self.cells)}")
        for name, entries in (("size", self.size), ("periodic", self.periodic)):
            if entries is not None and len(entries) != len(self.cells):
                raise ValueError(f"{name} needs {len(self.cells)} entries, as cells has")
        for axis, count in enumerate(self.cells):
            if count < 3 and (self.periodic is None or self.periodic[axis]):
                raise ValueError(f"cells: a periodic direction needs at least 3, not {count}")
        return self
