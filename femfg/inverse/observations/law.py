"""A speed law at the densities that a `View` measured, to be held against the speeds there.

The game's own queue need not be as dense as the real one. So the speeds and the counts that it
predicts can fit well while its law is far from that of the people.
"""

from functools import cached_property, partial

import numpy as np

from femfg.arrays import Array
from femfg.case.data import Data
from femfg.case.game import unknowns, variables
from femfg.game.fields import Change, Fields, Sensitivity
from femfg.game.system import System
from femfg.inverse.observations.base import Observation, Tabulated
from femfg.inverse.observations.view import View


def has_unknown_law(system: System) -> bool:
    """A view counts one population, so it says nothing of a law that depends on others."""
    unknown = variables(system.game, "speed") & unknowns(system.game).keys()
    return bool(unknown) and not system.others.terms["hamiltonian"]


class LawAtMeasuredDensity(Observation):
    """It depends on the parameters alone."""

    symbol, sees_level = "f", False

    def __init__(self, view: View, system: System, data: Data) -> None:
        super().__init__(system, data)
        self._view = view

    @property
    def kind(self) -> "partial[LawAtMeasuredDensity]":
        return partial(LawAtMeasuredDensity, self._view)

    @property
    def parameters(self) -> set[str]:
        return variables(self.system.game, "speed")

    def field(self, at: Tabulated, node: int) -> Array:
        walkers, view, time = self.system.walkers, self._view, self.system.grid.times[node]
        assert walkers is not None
        density = view.densities[np.abs(view.times - time).argmin(), self._zones]
        return walkers.evaluate(walkers.law().speed, density, at.point.at(time, node=True))[None]

    def tangent(self, fields: Fields, node: int, change: Change) -> Array:
        assert change.value is not None
        return np.zeros_like(change.value[node])[..., None, :]

    def pull_back(self, fields: Fields, node: int, dual: Array, into: Sensitivity) -> None:
        pass

    def transfer_function(self, wavenumber: float) -> float:
        return 1.0

    @cached_property
    def _zones(self) -> np.ndarray:
        return self._view.nearest_zones(self.system.space.points)
