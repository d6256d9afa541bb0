"""What a form reads beside its arguments and its inputs, as a value that is handed to it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import dolfinx
import numpy as np

from femfg.arrays import Array
from femfg.fem.time_grid import TimeGrid, Trajectory, interpolation


class GivenField(dolfinx.fem.Function):
    """Stands for a field of a `Given`."""


class GivenNumbers(dolfinx.fem.Constant):
    """Stands for numbers of a `Given`."""


class GivenTime(dolfinx.fem.Constant):
    """Stands for the time."""


class OverStages:
    """A field over time, to be read at the times of stages and of nodes."""

    def __init__(self, trajectory: Trajectory) -> None:
        self._trajectory, self._grid = trajectory, trajectory.grid

    def over(self, times: Array) -> Array:
        """A row for each of these consecutive stages."""
        first = self._step(times[0])
        return self._trajectory.stages[first : first + len(times)]

    def at(self, time: float, node: bool) -> Array:
        if time >= self._grid.horizon:
            return self._trajectory[-1]
        if node:
            return self._at_nodes[self._grid.node_at(time)]
        return self._trajectory.stages[self._step(time)]

    def _step(self, time: float) -> int:
        return int(np.abs(self._grid.stage_times - time).argmin())

    @cached_property
    def _at_nodes(self) -> Array:
        return self._trajectory.at_nodes(range(len(self._grid) + 1))


class AtStages(OverStages):
    """One that has only its stages, or a single row for all times."""

    def __init__(self, grid: TimeGrid, rows: Array) -> None:
        self._grid, self._rows = grid, rows

    def __getitem__(self, node: int) -> Array:
        return np.sum([share * self._rows[step] for step, share in self.weights(node).items()], 0)

    def weighted(self, weights: Array) -> Array:
        return np.asarray(weights[weights != 0] @ self._rows[weights != 0])

    def weights(self, node: int) -> dict[int, float]:
        """The share of each row at a node of the time grid."""
        grid, times = self._grid, self._grid.stage_times[-len(self._rows) :]
        time = grid.times[[node]].clip(times[0], times[-1])
        (steps,), (shares,) = interpolation(times, time, 2 if grid.damped else 4)
        return {int(step): share for step, share in zip(steps, shares, strict=True) if share}

    def over(self, times: Array) -> Array:
        first = self._step(times[0])
        return self._rows[0] if len(self._rows) == 1 else self._rows[first : first + len(times)]

    def at(self, time: float, node: bool) -> Array:
        if len(self._rows) == 1 or time >= self._grid.horizon:
            return self._rows[-1]
        return self[self._grid.node_at(time)] if node else self._rows[self._step(time)]


@dataclass(frozen=True, eq=False)
class Given:
    #: By the symbol that stands for each.
    values: Mapping[Any, Array | OverStages] = field(default_factory=dict)
    #: For what is evaluated at one time. It is a stage's, unless it is the horizon or a `node`'s.
    time: float = 0.0
    node: bool = False

    def at(self, time: float, node: bool = False) -> Self:
        return replace(self, time=time, node=node)

    def read(self, symbol: Any, times: Array | None = None) -> Array:
        """The values of a constant or a given field: one row, or one for each of the `times`."""
        if isinstance(symbol, GivenTime):
            return np.array([self.time]) if times is None else times[:, None]
        if not isinstance(symbol, GivenField | GivenNumbers):
            return symbol.value.reshape(-1)
        if not isinstance(value := self.values[symbol], OverStages):
            return value
        return value.at(self.time, self.node) if times is None else value.over(times)

    def packed(self, constants: Sequence[Any], times: Array | None) -> Array:
        """Those of several constants side by side."""
        shape = () if times is None else (len(times),)
        parts = [*(self.read(constant, times) for constant in constants), np.zeros(1)]
        parts = [np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts]
        return np.ascontiguousarray(np.concatenate(parts, axis=-1))


NOTHING = Given()
