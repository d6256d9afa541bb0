"""An observation: a field that the game predicts, its derivative, and its comparison with data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
from petsc4py import PETSc

from femfg.arrays import Array
from femfg.case.data import Data
from femfg.fem.time_grid import Trajectory
from femfg.game.coefficients import Point
from femfg.game.coupled import CoupledSystem
from femfg.game.fields import Change, Fields, OverTime, Sensitivity
from femfg.game.system import System
from femfg.inverse.observations.comparisons import Comparison, FieldComparison, WhitenedComparison
from femfg.inverse.observations.readings import at_readings

#: How data are compared: at their readings, as fields, or as the obstacles behind those fields.
type MisfitNorm = Literal["pointwise", "fields", "whitened"]


@dataclass(frozen=True)
class Response:
    """A stationary model of an observation: it changes by about scale × B⁻¹ M δb.

    It only ever preconditions. With no `operator` B, the change is scale × δb.
    """

    operator: PETSc.Mat | None
    scale: Array | float
    #: Responses of one family are alike enough to share an operator.
    family: Hashable = None


@dataclass(frozen=True)
class Tabulated:
    """One population's fields, ready to be read at many nodes of the time grid."""

    #: b(·, T).
    obstacle: Array
    value: OverTime
    density: OverTime
    point: Point


class Observation(ABC):
    """A prediction has the shape (time nodes, components, nodes in space)."""

    #: How pictures and messages write the field.
    symbol: str
    #: Whether it sees a constant in b, as u does and ∇u does not.
    sees_level: bool = True
    #: The norm in which complete data are projected. b is two derivatives of most fields.
    projection: ClassVar[Literal["L2", "H1"]] = "H1"

    def __init__(self, system: System, data: Data) -> None:
        self.system, self.data, grid = system, data, system.grid
        #: The node of the block's own time.
        self.node = grid.node_at(data.moment(grid.horizon))
        self.remaining = system.scales.time - grid.times[self.node]

    @abstractmethod
    def field(self, at: Tabulated, node: int) -> Array:
        """The observed field at a node, of shape (components, nodes)."""

    @abstractmethod
    def tangent(self, fields: Fields, node: int, change: Change) -> Array:
        """Its derivative, applied to a change, or to many: (..., components, nodes)."""

    @abstractmethod
    def pull_back(self, fields: Fields, node: int, dual: Array, into: Sensitivity) -> None:
        """Add the transpose of `tangent`."""

    @abstractmethod
    def transfer_function(self, wavenumber: float) -> float:
        """Roughly the amplitude of the observed field for a unit eigenmode in b."""

    def speed(self, comparison: Comparison) -> float:
        """The RMS speed of the agents, if the data show it."""
        return 0.0

    def response(self, fields: Fields) -> Response:
        raise NotImplementedError

    @property
    def kind(self) -> Callable[[Any, Data], "Observation"]:
        """Makes the same observation of another system."""
        return type(self)

    @property
    def parameters(self) -> set[str]:
        """The parameters that `field` depends on by itself. A field must act node by node."""
        return set()

    @property
    def time(self) -> float:
        return float(self.system.grid.times[self.node])

    def label(self, time: float | None) -> str:
        return self.symbol if time is None else f"{self.symbol}(·, {time:g})"

    def compare(self, name: str, source: Any, norm: MisfitNorm) -> Comparison:
        if norm == "pointwise":
            return at_readings(self.system, self.data, self.node, name, source)
        field = self.system.transfer.represent(name, source, self.projection)
        kind = WhitenedComparison if norm == "whitened" else FieldComparison
        return kind(self.system.calculus, self.node, field)

    def predict(self, fields: Fields, nodes: Sequence[int]) -> Array:
        value, density = (tabulated(f, nodes) for f in (fields.value, fields.density))
        obstacle = fields.obstacle.at(self.system.grid.horizon)
        at = Tabulated(obstacle, value, density, self.system.point(fields))
        return np.array([self.field(at, node) for node in nodes])

    def predict_at(self, fields: Fields, times: Array) -> Array:
        """The prediction at any times."""
        nodes, weights = self.system.grid.interpolation(times, 2 if self.system.grid.damped else 4)
        used, places = np.unique(nodes, return_inverse=True)
        known = self.predict(fields, used.tolist())
        pairs = zip(weights, places.reshape(nodes.shape), strict=True)
        return np.array([np.tensordot(row, known[near], 1) for row, near in pairs])

    def increment(self, fields: Fields, nodes: Sequence[int], change: Change) -> Array:
        """The change of the prediction."""
        if isinstance(change.value, Trajectory):
            change = replace(change, value=tabulated(change.value, nodes))
        if isinstance(change.density, Trajectory):
            change = replace(change, density=tabulated(change.density, nodes))
        return np.array([self.tangent(fields, node, change) for node in nodes])

    def pull_back_all(
        self, fields: Fields, nodes: Sequence[int], duals: Array, into: Sensitivity
    ) -> None:
        """Add the transpose of `increment`."""
        for node, dual in zip(nodes, duals, strict=True):
            self.pull_back(fields, node, dual, into)

    def _operator(self, fields: Fields, duration: float) -> PETSc.Mat:
        """A + M/duration, which inverts b ↦ ∫ exp(−At) b dt over that duration to within 30 %."""
        step = min(self.node, len(self.system.grid) - 1)
        policy = fields.value.stages[step], fields.density.stages[step]
        point = self.system.point(fields).at(self.system.grid.stage_times[step])
        return self.system.operator(*policy, point, 1 / duration).duplicate(copy=True)


class OfTheGame(Observation):
    """One that takes the fields of all populations, and has a `predict` of its own."""

    sees_level = False

    def __init__(self, whole: CoupledSystem, data: Data) -> None:
        super().__init__(whole.populations[whole.owner(data)], data)
        self.whole = whole

    def field(self, at: Tabulated, node: int) -> Array:
        raise TypeError("Only the observation of one population has a field.")


def tabulated(trajectory: Trajectory, nodes: Sequence[int]) -> OverTime:
    """Looking up a node sums over the steps, so for many nodes one pass through all is cheaper."""
    return trajectory if len(nodes) < 4 else trajectory.at_nodes(range(len(trajectory.grid) + 1))
