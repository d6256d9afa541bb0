"""Readings of a field at points."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from femfg.arrays import Array, Indices, floats, sealed
from femfg.case.units import in_seconds
from femfg.errors import InputError


@dataclass(frozen=True, eq=False)
class Samples:
    """`values[i]` was read at `points[i]`. NaN or a mask marks a missing reading.

    The points may form a grid or be scattered, in any order. The values of a velocity have a
    column for each axis.
    """

    points: Array
    values: Array
    #: When each reading was taken, if they were taken at several times.
    times: Array | None = field(default=None, kw_only=True)
    #: The standard deviation of each reading's noise, in the unit of the values.
    sigma: Array | None = field(default=None, kw_only=True)
    #: Where the readings came from, for messages.
    source: str = field(default="the samples", kw_only=True)
    #: The row of the file that holds each reading, counted from 1.
    rows: Indices | None = field(default=None, kw_only=True)
    #: Whether the points are fractions of the domain's bounding box.
    relative: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        points, values = floats(self.points, self.source), floats(self.values, self.source)
        if points.ndim == 1:
            points = points[:, None]
        if points.ndim != 2 or values.shape not in (points.shape[:1], points.shape):
            raise InputError(
                f"{self.source}: points of shape {points.shape} do not match values of shape "
                f"{values.shape}. Give one row of coordinates for each value."
            )
        object.__setattr__(self, "points", sealed(points))
        object.__setattr__(self, "values", sealed(values))
        for name in ("times", "sigma"):
            if (given := getattr(self, name)) is not None:
                column = floats(in_seconds(given), self.source)
                if column.shape not in ((), values.shape[:1]):
                    raise InputError(
                        f"{self.source}: {name} has the shape {column.shape}, but there are "
                        f"{len(values)} readings. Give one number for each."
                    )
                object.__setattr__(self, name, np.broadcast_to(column, len(values)))

    def place(self, index: int) -> str:
        """Name one reading the way its owner would look it up."""
        return f"reading {index}" if self.rows is None else f"row {self.rows[index]}"

    def take(self, indices: Indices) -> Self:
        """Some of the readings."""
        names = ("points", "values", "times", "sigma", "rows")
        parts = {name: getattr(self, name) for name in names}
        chosen = {name: sealed(part[indices]) for name, part in parts.items() if part is not None}
        return replace(self, **chosen)
