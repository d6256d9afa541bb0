"""The obstacle b, which may depend on time."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from femfg.arrays import Array


@dataclass(frozen=True, eq=False)
class Obstacle:
    """Linear in time between its knots, and constant before the first and after the last."""

    #: A field for each knot, or a single one: (..., knots, nodes).
    rows: Array
    knots: Array | None = None
    #: If so many populations have a b each, the rows of one follow those of the other.
    count: int = 1

    def of(self, population: int) -> Self:
        """Only that of one population has a value at a time."""
        if self.count == 1:
            return self
        each = self.rows.shape[-2] // self.count
        own = self.rows[..., population * each : (population + 1) * each, :]
        return replace(self, rows=own, count=1)

    def weights(self, time: float) -> dict[int, float]:
        """The share of each row at a time."""
        if self.knots is None:
            return {0: 1.0}
        row, share = divmod(float(np.interp(time, self.knots, np.arange(len(self.knots)))), 1)
        return {int(row): 1 - share} | ({int(row) + 1: share} if share else {})

    def at(self, time: float) -> Array:
        if self.knots is None:
            return self.rows[..., 0, :]
        return np.sum([w * self.rows[..., k, :] for k, w in self.weights(time).items()], axis=0)

    def over(self, times: Array) -> Array:
        """A row for each time, or one for all of them."""
        if self.knots is None:
            return self.rows[0]
        return np.array([self.at(time) for time in times])

    def shares(self, times: Array) -> Array:
        """The matrix that takes the rows to b at these times."""
        if self.knots is None:
            return np.ones((len(times), 1))
        return np.transpose([np.interp(times, self.knots, hat) for hat in np.eye(len(self.knots))])

    def like(self, rows: Array) -> Self:
        return replace(self, rows=rows)
