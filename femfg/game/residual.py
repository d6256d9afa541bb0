"""The residual R(u, m) of the discrete game, which vanishes at an equilibrium.

Its unknowns are the stages of u and m. With U and M the values at the time nodes that the stages
imply, and h and g the terms of the `Scheme` with those of the discount and of switching, step n has
the two rows

    M (uₙ − Uₙ₊₁)/τ + h(uₙ, mₙ) − M b,        M (mₙ − Mₙ)/τ + g(uₙ, mₙ) − inflow.

The nodes of the exits have no equations. A stationary game has no difference in time. Each
aggregate has the equation of its `Definition`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from femfg.arrays import Array
from femfg.case.parameters import Values, owner
from femfg.fem.time_grid import Trajectory
from femfg.game.aggregates.definition import Definition
from femfg.game.coupled import CoupledSystem
from femfg.game.fields import Fields
from femfg.game.parameters import derivative
from femfg.game.system import System
from femfg.runtime import parallel


@dataclass(frozen=True)
class Sources:
    """The right-hand sides of the linearised game, and the change of u(·, T)."""

    hjb: Array
    fokker_planck: Array
    terminal: Array
    aggregates: Mapping[str, Array] = field(default_factory=dict)

    def plus(self, factor: float, other: "Sources") -> "Sources":
        both = {
            key: self.aggregates.get(key, 0.0) + factor * x for key, x in other.aggregates.items()
        }
        return Sources(
            self.hjb + factor * other.hjb, self.fokker_planck + factor * other.fokker_planck,
            self.terminal + factor * other.terminal, {**self.aggregates, **both},
        )  # fmt: skip


class Residual:
    def __init__(self, system: CoupledSystem) -> None:
        self._system = system

    def __call__(self, fields: Fields) -> Array:
        """The rows of u and m, of the shape (2, steps, nodes)."""
        system, rows = self._system, self._in_space(fields, fields.parameters)
        for (own, part), at, inflow in zip(
            system, system.split(fields), self._inflows, strict=True
        ):
            rows[0, :, part] += self._in_time(at.value) - own.obstacle_source(at.obstacle)(
                slice(None)
            )
            rows[1, :, part] += self._in_time(at.density) - inflow
            if own.doors.fixed is not None:
                rows[..., part][..., own.doors.fixed] = 0.0
        for group in (group for group in system.groups if group.lead.ergodic):  # λ takes the mean.
            weights = group.nodes * system.weights
            level, volume = parallel.total(system.comm, [rows[0, 0] @ group.nodes, weights.sum()])
            rows[0] -= level / volume * weights
        return rows

    def sources(self, fields: Fields) -> Sources:
        """−R, for Newton's method."""
        gaps = {
            own.key: self.gap(own, fields, fields.parameters)
            for own in self._system.aggregates.free
        }
        hjb, fokker_planck = -self(fields)
        return Sources(hjb, fokker_planck, self._system.zeros(), gaps)

    def gap(self, own: Definition, fields: Fields, parameters: Values) -> Array:
        """−R for an aggregate."""
        u, m, values = fields.value.stages, fields.density.stages, fields.density.aggregates
        image = self._system.aggregates.image(own, u, m, values, parameters)
        return -image if own.implicit else image - values[own.key]

    def by_parameter(self, fields: Fields, name: str) -> Sources:
        """−∂R/∂c for a parameter c, and what c adds to u(·, T)."""
        system, terminal = self._system, self._system.zeros()
        slope = partial(derivative, system, fields.parameters, name)
        for (own, part), at in zip(system, system.split(fields), strict=True):
            if own.terminal_cost and owner(name) in own.terminal_cost.variables:
                terminal[part] = slope(partial(_terminal, own, at))
        hjb, fokker_planck = -slope(partial(self._in_space, fields))
        gaps = {
            k: slope(partial(self.gap, own, fields))
            for k, own in system.aggregates.definitions.items()
        }
        return Sources(hjb, fokker_planck, terminal, gaps)

    def _in_space(self, fields: Fields, parameters: Values) -> Array:
        system, times = self._system, self._system.grid.stage_times
        each = system.split(replace(fields, parameters=parameters))
        rows, points = np.empty((2, *fields.value.stages.shape)), []
        for (own, part), at in zip(system, each, strict=True):
            points.append(point := own.point(at))
            for row, kernel in zip(rows, (own.scheme.hjb, own.scheme.fokker_planck), strict=True):
                row[:, part] = kernel.vector(
                    at.value.stages, at.density.stages, given=point, times=times
                )
            if point.discount:
                mass = system.calculus.local_mass
                rows[0, :, part] += point.discount * system.space.product(mass, at.value.stages)
        if system.switching:
            u, m = fields.value.stages, fields.density.stages
            rows[0] -= system.prospects(u, m, points, times)
            rows[1] -= system.switched(m, m, points, times)
        return rows

    def _in_time(self, field: Trajectory) -> Array:
        grid, calculus = field.grid, self._system.calculus
        before = field.at_nodes(range(field.backward, len(grid) + field.backward))
        rates = (field.stages - before) / grid.tau[:, None]
        return calculus.space.product(calculus.local_mass, rates)

    @cached_property
    def _inflows(self) -> list[Array | float]:
        each = (own.inflow() for own in self._system.populations)
        return [inflow(slice(None)) if inflow else 0.0 for inflow in each]


def _terminal(system: System, fields: Fields, parameters: Values) -> Array:
    return system.terminal_value(
        fields.density, system.point(replace(fields, parameters=parameters))
    )
