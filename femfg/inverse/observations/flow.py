"""The flow m v. Summed over a view, it is the sum of the velocities of those in it."""

from femfg.arrays import Array
from femfg.case.data import Data
from femfg.game.fields import Change, Fields, Sensitivity
from femfg.game.system import System
from femfg.inverse.observations.base import Observation, Tabulated
from femfg.inverse.observations.velocity import Velocity


class Flow(Observation):
    symbol, sees_level = "mv", False

    def __init__(self, system: System, data: Data) -> None:
        super().__init__(system, data)
        self._velocity = Velocity(system, data)

    @property
    def parameters(self) -> set[str]:
        return self._velocity.parameters

    def field(self, at: Tabulated, node: int) -> Array:
        return at.density[node] * self._velocity.field(at, node)

    def tangent(self, fields: Fields, node: int, change: Change) -> Array:
        assert change.density is not None
        of_velocity = fields.density[node] * self._velocity.tangent(fields, node, change)
        return of_velocity + change.density[node][..., None, :] * self._at(fields, node)

    def pull_back(self, fields: Fields, node: int, dual: Array, into: Sensitivity) -> None:
        self._velocity.pull_back(fields, node, fields.density[node] * dual, into)
        into.density[node] += (dual * self._at(fields, node)).sum(axis=0)

    def transfer_function(self, wavenumber: float) -> float:
        return self.system.scales.density * self._velocity.transfer_function(wavenumber)

    def _at(self, fields: Fields, node: int) -> Array:
        return self.system.velocity_at(fields, node)
