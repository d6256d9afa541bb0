"""The region on which a game is played."""

import math
from dataclasses import astuple, dataclass
from typing import Any, Self

import numpy as np

from femfg.arrays import Array
from femfg.case.space import Space
from femfg.case.triangulation import Triangulation


@dataclass(frozen=True, eq=False)
class Domain:
    """A bounding box, filled by a regular grid of cells or, in part, by a triangulation."""

    lower: Array
    size: Array
    periodic: tuple[bool, ...]
    cells: tuple[int, ...] | Triangulation

    @classmethod
    def box(cls, space: Space) -> Self:
        assert space.cells is not None
        ones = np.ones(len(space.cells))
        size = np.array(space.size or ones, dtype=float)
        lower = np.array(space.origin or 0 * ones, dtype=float)
        return cls(lower, size, space.periodic or (True,) * len(ones), space.cells)

    @classmethod
    def meshed(cls, mesh: Triangulation) -> Self:
        return cls(mesh.points.min(axis=0), np.ptp(mesh.points, axis=0), mesh.periodic, mesh)

    @property
    def dimension(self) -> int:
        return len(self.size)

    @property
    def simplices(self) -> int:
        if isinstance(self.cells, Triangulation):
            return len(self.cells.cells)
        return math.prod(self.cells) * math.factorial(self.dimension)

    def dofs(self, degree: int) -> int:
        """About how many unknowns a field has; exact for a periodic box."""
        return self.simplices * degree**self.dimension // math.factorial(self.dimension)

    def is_meshed_as(self, other: Self) -> bool:
        return _equal(astuple(self), astuple(other))

    def wrap(self, points: Array) -> Array:
        """Map points along the periodic axes into [lower, lower + size)."""
        turns = np.floor((points - self.lower) / self.size + 1e-12)
        return points - turns * self.size * np.array(self.periodic)

    def shortest(self, steps: Array) -> Array:
        """Steps between points, the short way round each periodic axis."""
        return steps - self.size * np.round(steps / self.size) * np.array(self.periodic)

    def unwrap(self, path: Array) -> Array:
        """A path whose steps are all the `shortest`."""
        if not any(self.periodic):
            return path
        turns = np.round(np.diff(path, axis=0, prepend=path[:1]) / self.size) * self.periodic
        return path - self.size * np.cumsum(turns, axis=0)

    def grid(self, counts: tuple[int, ...], offset: float = 0.0) -> Array:
        """The points (i + offset)/N of the bounding box, last coordinate varying fastest."""
        index = np.indices(counts).reshape(len(counts), -1).T
        return self.lower + self.size * (index + offset) / np.array(counts)


def _equal(one: Any, other: Any) -> bool:
    if isinstance(one, dict) and isinstance(other, dict):
        one, other = tuple(one.items()), tuple(other.items())
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(_equal, one, other))
    return np.array_equal(one, other)
