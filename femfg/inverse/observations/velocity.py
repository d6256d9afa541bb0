"""The velocity of the agents, −H_p(∇u, m)."""

from collections.abc import Sequence

from femfg.arrays import Array
from femfg.case.data import Data
from femfg.case.game import variables
from femfg.fem.time_grid import Trajectory
from femfg.game.fields import Change, Fields, Sensitivity
from femfg.game.system import System
from femfg.game.velocity import VelocityTangent
from femfg.inverse.observations.base import Observation, Tabulated
from femfg.inverse.observations.comparisons import Comparison


class Velocity(Observation):
    symbol, sees_level = "v", False

    def __init__(self, system: System, data: Data) -> None:
        super().__init__(system, data)
        self._tangents: tuple[Fields | None, dict[int, VelocityTangent]] = None, {}

    @property
    def parameters(self) -> set[str]:
        return variables(self.system.game, "hamiltonian")

    def field(self, at: Tabulated, node: int) -> Array:
        point = at.point.at(self.system.grid.times[node])
        return self.system.velocity(at.value[node], at.density[node], point)

    def tangent(self, fields: Fields, node: int, change: Change) -> Array:
        assert change.value is not None
        crowd = (
            change.density[node] if change.density is not None and self.system.congested else None
        )
        tangent = self._tangent(fields, node)
        result = tangent(change.value[node], crowd)
        for name in filter(change.others.__contains__, tangent.by_others):
            result += tangent.by_others[name] * change.others[name][node][..., None, :]
        return result

    def pull_back(self, fields: Fields, node: int, dual: Array, into: Sensitivity) -> None:
        by_value, by_density = (tangent := self._tangent(fields, node)).transpose(dual)
        for name, slope in tangent.by_others.items():
            into.others[name, node] += (slope * dual).sum(axis=0)
        into.value[node] += by_value
        if self.system.congested:
            into.density[node] += by_density

    # For a quadratic H, all time nodes share one matrix, and go through it together.

    def predict(self, fields: Fields, nodes: Sequence[int]) -> Array:
        if (linear := self.system.velocity.linear) is None:
            return super().predict(fields, nodes)
        return linear(fields.value.at_nodes(nodes), None)

    def increment(self, fields: Fields, nodes: Sequence[int], change: Change) -> Array:
        if (linear := self.system.velocity.linear) is None:
            return super().increment(fields, nodes, change)
        assert isinstance(change.value, Trajectory)
        return linear(change.value.at_nodes(nodes), None)

    def pull_back_all(
        self, fields: Fields, nodes: Sequence[int], duals: Array, into: Sensitivity
    ) -> None:
        if (linear := self.system.velocity.linear) is None:
            super().pull_back_all(fields, nodes, duals, into)
            return
        for node, dual in zip(nodes, linear.transpose(duals)[0], strict=True):
            into.value[node] += dual

    def speed(self, comparison: Comparison) -> float:
        return comparison.rms

    def transfer_function(self, wavenumber: float) -> float:
        return wavenumber / (self.system.spreading({}) * wavenumber**2 + 1 / self.remaining)

    def _tangent(self, fields: Fields, node: int) -> VelocityTangent:
        """Step (ii) asks for the same ones many times."""
        velocity = self.system.velocity
        if velocity.linear is not None:
            return velocity.linear
        if self._tangents[0] is not fields:
            self._tangents = fields, {}
        if node not in (known := self._tangents[1]):
            point = self.system.point(fields).at(self.system.grid.times[node])
            known[node] = velocity.tangent(fields.value[node], fields.density[node], point)
        return known[node]
