"""The domain of a game and its finite elements, as the user states them."""

import json
import math
import os
from numbers import Real
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from femfg.case.data import File
from femfg.case.description import Count, Description, Flag, Integer, Listed, Number, Positive
from femfg.case.foreign import is_instance


def _polygon(value: Any) -> str | File | None:
    if value is None or isinstance(value, str | File):
        return value
    if isinstance(value, dict):
        return json.dumps(value) if "type" in value else File(**value)
    if is_instance(value, "pedpy", "WalkableArea"):
        value = value.polygon
    if is_instance(value, "shapely", "BaseGeometry"):
        return str(value.wkt)
    if isinstance(value, Path):
        return File(file=value)
    raise ValueError(
        f'should be WKT, as in "POLYGON ((0 0, 1 0, 0 1, 0 0))", or {{ file = "room.wkt" }}, '
        f"but is {value!r:.80}"
    )


def _mesh(value: Any) -> Any:
    if isinstance(value, str | os.PathLike):
        return Path(value)
    if isinstance(value, tuple) and len(value) == 2:
        value = SimpleNamespace(mesh=value[0], facet_tags=value[1])
    if hasattr(value, "facet_tags") and is_instance(value.mesh, "dolfinx", "Mesh"):
        groups = getattr(value, "physical_groups", {})
        return SimpleNamespace(mesh=value.mesh, facet_tags=value.facet_tags, physical_groups=groups)
    if value is None or any(is_instance(value, name, "Mesh") for name in ("dolfinx", "meshio")):
        return value
    raise ValueError(f"should be a file, or a mesh of DOLFINx or meshio, but is {value!r:.80}")


def _cell_size(value: Any) -> float | str | None:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf:
        return float(value)
    raise ValueError(f"should be a positive number or a formula in x and y, but is {value!r:.80}")


class Space(Description):
    """The domain and its finite elements: a box of `cells`, a `polygon`, or a `mesh`."""

    _table = "space"

    cells: Annotated[tuple[Count, ...], Listed] | None = None
    #: A file, a mesh of meshio, or one of DOLFINx: alone, or in a pair with its facet tags.
    mesh: Annotated[Any, PlainValidator(_mesh)] = None
    #: A room with its holes, as WKT or GeoJSON, or in a file.
    polygon: Annotated[str | File | None, PlainValidator(_polygon)] = None
    #: The length of the edges in the polygon's mesh: a number, or a formula in x and y.
    cell_size: Annotated[float | str | None, PlainValidator(_cell_size)] = None
    #: The lower corner of the box; 0 by default.
    origin: Annotated[tuple[Number, ...], Listed] | None = None
    #: Side lengths of the box; 1 by default.
    size: Annotated[tuple[Positive, ...], Listed] | None = None
    #: Which axes wrap around, or one flag for all; the others end in reflecting walls.
    periodic: Annotated[tuple[Flag, ...], Listed] | None = None
    degree: Annotated[Integer, Field(ge=1, le=4)] = 3
    #: "upwind" keeps the density non-negative. It needs degree 1 and the Euler scheme.
    stabilization: Literal["none", "upwind"] = "none"

    @model_validator(mode="before")
    @classmethod
    def _one_flag_for_all(cls, keys: Any) -> Any:
        flag, cells = keys.get("periodic"), keys.get("cells")
        if isinstance(flag, bool | np.bool_) and isinstance(cells, list | tuple | np.ndarray):
            return keys | {"periodic": (flag,) * len(cells)}
        return keys

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if sum(shape is not None for shape in (self.cells, self.mesh, self.polygon)) != 1:
            raise ValueError("give either cells, for a box, or mesh, for a mesh file, or polygon")
        if self.polygon is None and self.cell_size is not None:
            raise ValueError("cell_size belongs to a polygon")
        if self.polygon is not None and self.cell_size is None:
            raise ValueError("a polygon needs cell_size, the length of its mesh's edges")
        if self.polygon is not None and any(self.periodic or ()):
            raise ValueError("a polygon cannot be periodic; use a box or a mesh")
        if self.cells is None:
            for name in ("size", "origin"):
                if getattr(self, name) is not None:
                    raise ValueError(f"{name} belongs to a box; a mesh or a polygon has its own")
            return self
        if not 1 <= len(self.cells) <= 3:
            raise ValueError(f"cells needs 1, 2 or 3 entries, not {len(self.cells)}")
        for name in ("origin", "size", "periodic"):
            if (entries := getattr(self, name)) is not None and len(entries) != len(self.cells):
                raise ValueError(f"{name} needs {len(self.cells)} entries, as cells has")
        for axis, count in enumerate(self.cells):
            if count < 3 and (self.periodic is None or self.periodic[axis]):
                raise ValueError(f"cells: a periodic direction needs at least 3, not {count}")
        return self
