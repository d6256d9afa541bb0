"""How u changes with the mean field where it is prescribed: at the horizon, and on the exits."""

from collections import defaultdict
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from femfg.arrays import Array
from femfg.game.coupled import CoupledSystem
from femfg.game.fields import Fields
from femfg.game.links import ALL, Blocks, Key, Stages, Terms, columns_of, generator_links
from femfg.game.parameters import derivative
from femfg.game.sweeps import Impulses

#: The step of the difference that gives the slope of a door's cost, relative to the aggregate.
_STEP = 1e-5


class TerminalSlopes:
    def __init__(self, system: CoupledSystem, fields: Fields) -> None:
        self._system = system
        #: Each population's local matrices of ∂(M u_T), which are symmetric, and what they act on.
        self.matrices: list[tuple[int, Terms, csr_array]] = [
            (number, columns_of(system, number, name), matrix)
            for number, (own, at) in enumerate(
                zip(system.populations, system.split(fields), strict=True)
            )
            if own.terminal_cost
            for name, matrix in own.terminal_cost.slopes(at.density, own.point(at)).items()
        ]

    def __call__(self, z: Array, changes: Stages) -> Array:
        system, end = self._system, self._system.zeros()
        if self.matrices:
            final = system.trajectory(z, system.zeros(), backward=False)[-1]
            last = Stages(
                {
                    key: rows[-1:]
                    for key, rows in changes.items()
                    if key[0] in ("aggregate", "unknown")
                }
            )
            last.of_populations(system, "m", final[None])
            for number, columns, matrix in self.matrices:
                if (change := last.sum(columns)) is not None:
                    dual = system.space.product(matrix, change[0])
                    end[system.parts[number]] += system.calculus.inverse_mass(dual)
        return end

    def transpose(self, dual: Array) -> tuple[Array, dict[Key, Array]]:
        """The dual of m(T), and those of the last rows of the aggregates and unknown fields."""
        system, duals = self._system, defaultdict[Key, Array](self._system.space.zeros)
        for number, columns, matrix in self.matrices:
            weight = system.calculus.inverse_mass(dual[system.parts[number]])
            for key, sign in columns:
                duals[key] += sign * system.space.product(matrix, weight)
        return system.join([duals["m", p] + duals[ALL] for p in range(len(system.parts))]), duals


class ExitSlopes:
    """For exits whose cost uses an aggregate or an unknown field."""

    def __init__(self, system: CoupledSystem, fields: Fields) -> None:
        self._system, self._fields = system, fields
        #: By the population and the field: the slope at each step, on the fixed nodes.
        self.slopes: dict[tuple[int, Key], Array] = {}
        for number, (own, part) in enumerate(system):
            doors, fixes = own.doors_at(fields.parameters), own.doors.fixed is not None
            costs = partial(own.exit_costs, fields.value.start[part], fields.density.aggregates)
            for name in (
                name for name in own.in_doors if fixes and name in own.coefficients.fields
            ):
                slope = derivative(system, fields.parameters, name, costs)  # type: ignore[arg-type]
                self.slopes[number, ("unknown", name)] = slope
            for name in own.others.terms["exits"]:
                rows = (values := {**fields.density.aggregates})[name]
                step = _STEP * max(
                    system.calculus.rms(rows[-1]), system.calculus.rms(rows[0]), 1e-3
                )
                above, below = (
                    doors.costs(own.grid, values | {name: rows + s}) for s in (step, -step)
                )
                self.slopes[number, ("aggregate", name)] = (above - below) / (2 * step)

    def __call__(self, changes: Stages) -> list[Array | None]:
        held: list[Array | None] = [None] * len(self._system.parts)
        for (number, field), slope in self.slopes.items():
            if (change := changes.get(field)) is not None:
                own, before = (
                    slope * change[:, self._system.populations[number].doors.fixed],
                    held[number],
                )
                held[number] = np.ascontiguousarray(own if before is None else own + before)
        return held

    def transpose(
        self, blocks: Blocks, multipliers: Stages, impulses: Impulses
    ) -> dict[Key, Array]:
        """The multiplier of a value on an exit is what the adjoint's equation leaves over there."""
        system, grid, duals = self._system, self._system.grid, dict[Key, Array]()
        for (number, field), slope in self.slopes.items():
            key, part, fixed = (
                ("u", number),
                system.parts[number],
                system.populations[number].doors.fixed,
            )
            left = blocks.all_duals(key, multipliers) - self._generator.all_duals(key, multipliers)
            masses, carried = (
                system.space.product(system.calculus.local_mass, multipliers[key]),
                system.space.zeros(),
            )
            left -= blocks.points[number].discount * masses
            if grid.stationary:
                left += sum((dual[part] for dual in impulses.values()), carried)
            for n in range(len(grid) * (not grid.stationary)):
                carried = carried + (impulses[n][part] if n in impulses else 0.0)
                left[n] += (carried - masses[n]) / grid.tau[n]
                carried += (masses[n] - carried) / grid.theta[n]
            duals.setdefault(field, np.zeros_like(left))[:, fixed] += slope * left[:, fixed]
        return duals

    @cached_property
    def _generator(self) -> Blocks:
        return Blocks(self._system, list(generator_links(self._system)), self._fields)
