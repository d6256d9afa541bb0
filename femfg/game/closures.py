"""The linearised equations of the aggregates, each as an update of its own change.

With ℓ′ the change of its dual vector and s its source, one that is explicit has δa = L ℓ′ + s. One
that is implicit has L ℓ′ = s, and takes the step δa ← δa + P (s − L ℓ′), with a rough inverse P.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from femfg.arrays import Array
from femfg.errors import BreakdownError, Stop
from femfg.game.aggregates.arrival import ArrivalInverse, slack_unit
from femfg.game.coupled import CoupledSystem
from femfg.game.fields import Fields
from femfg.game.links import Blocks, Stages
from femfg.game.residual import Sources
from femfg.runtime import parallel


@dataclass(frozen=True)
class Damping:
    """What is added to the Jacobian alone, so that a step is shorter."""

    #: E gets viscosity K + rate M. The rate is for a stationary game, which has no M/τ of its own.
    viscosity: float = 0.0
    rate: float = 0.0
    #: The faint crowd of a planning problem is larger by this share of the mean density.
    slack: float = 0.0


class Closures:
    def __init__(
        self, system: CoupledSystem, fields: Fields, blocks: Blocks, damping: Damping,
        response: Callable[[str, Array], Stages],
    ) -> None:  # fmt: skip
        """`response` gives all changes after a pair of sweeps, from that of one aggregate."""
        self._system, self._fields, self._blocks = system, fields, blocks
        self._definitions, self._numbers = system.aggregates.definitions, blocks.points[0].numbers
        self._slack, self._response = damping.slack, response
        self._inverses: dict[str, Callable[[Array], Array]] = {}

    def update(self, key: str, changes: Stages, sources: Sources | None) -> Array:
        change = self.source(key, changes)
        if sources and key in sources.aggregates:
            change = change + sources.aggregates[key]
        if not self._definitions[key].implicit:
            return change
        before = changes.get(("aggregate", key), np.zeros(change.shape))
        return before + self.inverse(key)(change + self._damped(key, before))

    def source(self, key: str, changes: Stages) -> Array:
        """What these changes amount to, as a source of its equation."""
        own = self._definitions[key]
        image = own.map(
            self._blocks.all_loads(("aggregate", key), changes, own.final), self._numbers
        )
        return -image if own.implicit else image

    def dual_update(self, key: str, dual: Array, before: Array | None) -> Array:
        """The transpose of `update`, from what all equations make of a change of it."""
        own, calculus = self._definitions[key], self._system.calculus
        if not own.implicit:
            return dual
        if before is not None:
            dual = before + dual + self._damped(key, self.multiplier(key, before))
        # A number has one equation at each step, and a terminal cost has none for its mean.
        means = _mean(self._system, dual)
        if own.final:
            return dual - means * self._system.space.dofs / calculus.volume * calculus.weights
        return np.broadcast_to(means, dual.shape)

    def multiplier(self, key: str, dual: Array) -> Array:
        """That of its source."""
        return self.inverse(key)(dual) if self._definitions[key].implicit else dual

    def of_load(self, key: str, dual: Array) -> Array:
        """That of its dual vector."""
        own = self._definitions[key]
        field = own.map.transpose(self.multiplier(key, dual), self._numbers)
        return -field if own.implicit else field

    def inverse(self, key: str) -> Callable[[Array], Array]:
        """P, which is symmetric."""
        if key not in self._inverses:
            self._inverses[key] = (
                self._of_arrival if self._definitions[key].final else self._of_market
            )(key)
        return self._inverses[key]

    @cached_property
    def sizes(self) -> dict[str, float]:
        aggregates, values = self._system.aggregates, self._fields.density.aggregates
        return {
            key: max(
                aggregates.sizes[key], parallel.largest(self._system.comm, np.abs(values[key]))
            )
            for key in (own.key for own in aggregates.free)
        }

    @cached_property
    def weights(self) -> dict[str, Array]:
        """They make a change of each free one by its size count as that of m by its own."""
        system = self._system
        rows = {key: len(system.grid) if self._definitions[key].final else 1 for key in self.sizes}
        return {
            key: system.scales.density / size * np.sqrt(rows[key])
            for key, size in self.sizes.items()
        }

    @cached_property
    def dual_weights(self) -> dict[str, Array]:
        """Likewise for their duals beside the multiplier of m."""
        system, dt = self._system, self._system.grid.dt[:, None]
        mass = system.scales.density * system.calculus.volume / system.space.dofs
        spans = {True: dt[-1:] * np.sqrt(len(dt)), False: dt * len(dt)}
        return {
            key: size / mass * spans[self._definitions[key].final]
            for key, size in self.sizes.items()
        }

    def _damped(self, key: str, change: Array) -> Array | float:
        if not (self._slack and self._definitions[key].final):
            return 0.0
        own = self._system.populations[self._definitions[key].parts[0].population]
        return self._slack * slack_unit(own) * own.calculus.stiffness(change[0])

    def _of_arrival(self, key: str) -> Callable[[Array], Array]:
        system, number = self._system, self._definitions[key].parts[0].population
        u, m = (
            x.stages[:, system.parts[number]] for x in (self._fields.value, self._fields.density)
        )
        return ArrivalInverse(
            system.populations[number], u, m, self._blocks.points[number], self._slack
        )

    def _of_market(self, key: str) -> Callable[[Array], Array]:
        """It is measured: the gap's response to a change of the number at all times."""
        system, size = self._system, self.sizes[key]
        change = np.full((len(system.grid), system.space.size), size)
        gaps = -_mean(system, self.source(key, self._response(key, change)))[:, 0] / size
        slope = np.copysign(np.sqrt(np.mean(gaps**2)), gaps.sum())
        if not (np.isfinite(slope) and slope):
            raise BreakdownError(Stop.LINEAR_SOLVER, f"the market of {key} does not respond to it")
        return lambda rows: np.broadcast_to(_mean(system, rows) / slope, rows.shape)


def _mean(system: CoupledSystem, rows: Array) -> Array:
    return parallel.total(system.comm, rows.sum(axis=1))[:, None] / system.space.dofs
