"""The residual R(u, m) of the discrete game, which vanishes at an equilibrium.

Its unknowns are the stages of u and m. With U and M the values at the time nodes that the stages
imply, and h and g the terms of the `Scheme` with those of the discount and of switching, step n has
the two rows

    M (uₙ − Uₙ₊₁)/τ + h(uₙ, mₙ) − M b,        M (mₙ − Mₙ)/τ + g(uₙ, mₙ) − inflow.

The nodes of the exits have no equations. A stationary game has no difference in time. Each
aggregate has the equation of its `Definition`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from operator import attrgetter

import numpy as np

from femfg.arrays import Array
from femfg.case.parameters import Values, owner
from femfg.fem.time_grid import Trajectory
from femfg.game.aggregates.definition import Definition
from femfg.game.coupled import CoupledSystem
from femfg.game.doors import Doors
from femfg.game.fields import Fields
from femfg.game.parameters import derivative
from femfg.game.system import System
from femfg.runtime import parallel

_LIFTS = {"u": "value.stages", "m": "density.stages", "m0": "density.start"}


@dataclass(frozen=True)
class Sources:
    """The right-hand sides of the linearised game, and the change of u(·, T)."""

    hjb: Array
    fokker_planck: Array
    terminal: Array
    aggregates: Mapping[str, Array] = field(default_factory=dict)
    #: The changes of unknown fields, as one row each. The links turn them into loads.
    fields: Mapping[str, Array] = field(default_factory=dict)
    #: The changes of what is prescribed: of the stages of "u" and "m" on the exits, and of "m0".
    #: The right-hand sides hold what they do to the rest.
    lifts: Mapping[str, Array] = field(default_factory=dict)

    def plus(self, factor: float, other: "Sources") -> "Sources":
        def summed(own: Mapping[str, Array], more: Mapping[str, Array]) -> dict[str, Array]:
            return {**own, **{key: own.get(key, 0.0) + factor * x for key, x in more.items()}}

        return Sources(
            self.hjb + factor * other.hjb, self.fokker_planck + factor * other.fokker_planck,
            self.terminal + factor * other.terminal, summed(self.aggregates, other.aggregates),
            summed(self.fields, other.fields), summed(self.lifts, other.lifts),
        )  # fmt: skip


class Residual:
    def __init__(self, system: CoupledSystem) -> None:
        self._system, self._inflow = system, lru_cache(len(system.parts))(_inflow)

    def __call__(self, fields: Fields) -> Array:
        """The rows of u and m, of the shape (2, steps, nodes)."""
        system, rows = self._system, self._without_obstacle(fields)
        for p, (own, part) in enumerate(system):
            rows[0, :, part] -= own.obstacle_source(fields.obstacle.of(p))(slice(None))
            if own.doors.fixed is not None:
                rows[..., part][..., own.doors.fixed] = 0.0
        for group in (group for group in system.groups if group.lead.ergodic):  # λ takes the mean.
            weights = group.nodes * system.weights
            level, volume = parallel.total(system.comm, [rows[0, 0] @ group.nodes, weights.sum()])
            rows[0] -= level / volume * weights
        return rows

    def sources(self, fields: Fields) -> Sources:
        """−R, for Newton's method."""
        gaps = {own.key: self.gap(own, fields) for own in self._system.aggregates.free}
        hjb, fokker_planck = -self(fields)
        return Sources(hjb, fokker_planck, self._system.zeros(), gaps)

    def gap(self, own: Definition, fields: Fields) -> Array:
        """−R for an aggregate."""
        u, m, values = fields.value.stages, fields.density.stages, fields.density.aggregates
        image = self._system.aggregates.image(own, u, m, values, fields.parameters)
        return -image if own.implicit else image - values[own.key]

    def by_parameter(self, fields: Fields, name: str) -> Sources:
        """−∂R/∂c for a parameter c, and what c adds to u(·, T) and to all that is prescribed."""
        system, terminal = self._system, self._system.zeros()
        lifted = any(name in (*own.in_doors, *own.initial.unknowns) for own in system.populations)
        moved = (
            partial(self._prescribed, fields) if lifted else lambda p: replace(fields, parameters=p)
        )

        def slope(function: Callable[[Fields], Array]) -> Array:
            return derivative(system, fields.parameters, name, lambda p: function(moved(p)))

        for number, (own, part) in enumerate(system):
            if own.terminal_cost and (lifted or owner(name) in own.terminal_cost.variables):
                terminal[part] = slope(partial(_terminal, system, number))
        hjb, fokker_planck = -slope(self._without_obstacle if lifted else self._in_space)
        gaps = {
            k: slope(partial(self.gap, own)) for k, own in system.aggregates.definitions.items()
        }
        lifts = {key: slope(attrgetter(part)) for key, part in _LIFTS.items() if lifted}
        if system.grid.stationary:
            lifts.pop("m0", None)
        return Sources(hjb, fokker_planck, terminal, gaps, lifts=lifts)

    def _prescribed(self, fields: Fields, parameters: Values) -> Fields:
        """With the m(·, 0) of these parameters, and their values on the exits."""
        system, aggregates = self._system, fields.density.aggregates
        u, m = fields.value.stages.copy(), fields.density.stages.copy()
        for own, part in (pair for pair in system if pair[0].doors.fixed is not None):
            end, fixed = fields.value.start[part], own.doors.fixed
            u[:, part][:, fixed] = own.exit_costs(end, aggregates, parameters)
            m[:, part][:, fixed] = own.exit_density(parameters)
        return replace(
            fields, value=system.trajectory(u, fields.value.start, backward=True),
            density=system.density(m, aggregates, parameters), parameters=parameters,
        )  # fmt: skip

    def _without_obstacle(self, fields: Fields) -> Array:
        rows = self._in_space(fields)
        for own, part in self._system:
            rows[0, :, part] += self._in_time(fields.value.of(part))
            rows[1, :, part] += self._in_time(fields.density.of(part))
            rows[1, :, part] -= self._inflow(own, own.doors_at(fields.parameters))
        return rows

    def _in_space(self, fields: Fields) -> Array:
        system, times = self._system, self._system.grid.stage_times
        each = system.split(fields)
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


def _inflow(system: System, doors: Doors) -> Array | float:
    return np.array(list(map(doors.inflow, range(len(system.grid))))) if doors.entrances else 0.0


def _terminal(system: CoupledSystem, number: int, fields: Fields) -> Array:
    own, at = system.populations[number], system.split(fields)[number]
    return own.terminal_value(at.density, own.point(at))
