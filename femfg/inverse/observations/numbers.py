"""A number over time: an aggregate, the count at a line, or the head count.

It is predicted as a constant field, so its readings are compared as those of any field are.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import cast

import numpy as np

from femfg.arrays import Array
from femfg.case.data import Data
from femfg.case.game import with_their_parts
from femfg.errors import InputError
from femfg.fem.time_grid import interpolation
from femfg.game.aggregates.stated import line_key
from femfg.game.coupled import CoupledSystem
from femfg.game.fields import Change, Fields, OverSteps, OverTime, Sensitivity
from femfg.inverse.observations.base import OfTheGame, tabulated
from femfg.inverse.observations.density import Density
from femfg.runtime import parallel


class Number(OfTheGame):
    """A sum over the stages of some aggregates, plus weights times m, plus what has come in."""

    def __init__(self, whole: CoupledSystem, data: Data) -> None:
        super().__init__(whole, data)
        self.symbol = name = str(data.name)
        self._stated, game = name in whole.game.aggregates, whole.game
        self._line = list(game.lines).index(name) if name in game.lines else None
        self._counted = [pair for pair in whole if data.population in (None, pair[0].game.name)]
        self._keys, self._weights = [name] * self._stated, whole.zeros()
        for own, part in self._counted if not self._stated else ():
            if self._line is None or own.crossings is None:
                self._weights[part] = own.calculus.weights
            else:
                self._keys.append(line_key(name, own.game))
                self._weights[part] = own.crossings.by_growth(self._line)
        if self.parameters & whole.coefficients.fields.keys():
            raise InputError(
                f"lines.{name}: it lies across an entrance whose flux has an unknown field. Move "
                "it a cell into the room."
            )

    @cached_property
    def parameters(self) -> set[str]:
        return {
            name
            for own, _ in self._counted
            for door in own.doors.entrances
            if self._line is not None and own.crossings
            if parallel.anywhere(own.comm, own.crossings.by_inflow(self._line, door) * door.nodes)
            for name in own.in_doors
        }

    def transfer_function(self, wavenumber: float) -> float:
        """That of the density, for a number that changes by as large a share."""
        table, scales = self.whole.aggregates, self.whole.scales
        size = (
            self.system.calculus.rms(table.usual[self.symbol]) or 1.0
            if self._stated
            else scales.mass
        )
        return size / scales.density * Density(self.system, self.data).transfer_function(wavenumber)

    def predict(self, fields: Fields, nodes: Sequence[int]) -> Array:
        density, entered = tabulated(fields.density, nodes), self._entered(fields)
        return np.array([self._at(n, fields.density.readers, density) + entered[n] for n in nodes])

    def tangent(self, fields: Fields, node: int, change: Change) -> Array:
        assert change.density is not None
        return self._at(node, cast(dict[str, OverSteps], change.others), change.density)

    def pull_back(self, fields: Fields, node: int, dual: Array, into: Sensitivity) -> None:
        for key in self._keys:
            into.aggregates[key] += np.outer(self._shares(node), dual[0])
        if not self._stated:
            total = parallel.total(self.whole.comm, dual.sum())
            into.density[node] += total * self._weights
            into.density[0] -= total * self._weights * (self._line is not None)

    def _at(self, node: int, stages: Mapping[str, OverSteps], density: OverTime) -> Array:
        found = sum(stages[key].weighted(self._shares(node)) for key in self._keys)
        if not self._stated:
            m = density[node] if self._line is None else density[node] - density[0]
            heads = parallel.total(self.whole.comm, m @ self._weights)
            found = found + np.add.outer(heads, self.whole.space.zeros())
        return np.asarray(found)[..., None, :]

    def _shares(self, node: int) -> Array:
        """Those of the steps. An aggregate of m alone lies at the stages of m."""
        grid, shares = self.whole.grid, np.zeros(len(self.whole.grid))
        if grid.stationary or not self._stated:
            return grid.dt * (grid.stationary | (np.arange(len(grid)) < node))
        times = grid.stage_times if self._has_policy else grid.times[:-1] + grid.tau
        steps, weights = interpolation(times, grid.times[[node]], 2 if grid.damped else 4)
        shares[steps] = weights
        return shares

    @cached_property
    def _has_policy(self) -> bool:
        names = with_their_parts(self.whole.game, {self.symbol})
        return any(self.whole.aggregates.definitions[name].free for name in names)

    def _entered(self, fields: Fields) -> Array:
        """Those who have crossed the line on their way in, by each time node."""
        grid, rates = self.whole.grid, np.zeros(len(self.whole.grid))
        for own, _ in self._counted:
            doors = own.doors_at(fields.parameters)
            for door in doors.entrances if self._line is not None else ():
                assert own.crossings and self._line is not None
                weights = own.crossings.by_inflow(self._line, door)
                rates += [weights @ doors.inflow(n, [door]) for n in range(len(grid))]
        rates = parallel.total(self.whole.comm, rates)
        return np.r_[rates, rates] if grid.stationary else np.r_[0, np.cumsum(grid.dt * rates)]
