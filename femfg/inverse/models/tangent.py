"""How u and m change with every direction of a `Subspace` at once.

The linearised game is projected onto the lowest eigenmodes, and takes a few implicit Euler steps.
That is dense algebra on small matrices, whose cost hardly grows with the mesh. It chooses the
prior, preconditions the fit and gives the error bar. Gradients never come from here.

With y the change of u, z that of m and the blocks of `Scheme`, step n of length h solves

    (1 + h A) yₙ − h B zₙ₊₁ = yₙ₊₁ + h f,       (1 + h E) zₙ₊₁ + h C yₙ = zₙ + h g.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from femfg.activity import announce
from femfg.arrays import Array, Indices
from femfg.case.parameters import Values
from femfg.fem.modes import Modes
from femfg.game.coupled import CoupledSystem
from femfg.game.fields import Change
from femfg.game.linearization import Linearization
from femfg.game.obstacle import Obstacle
from femfg.inverse.models.projection import Projection
from femfg.runtime import parallel

#: The steps are as many as take this number of operations, within these limits.
_WORK, _STEPS = 1e9, (12, 64)
#: Data at more times than this share the nodes.
_MOST_MOMENTS = 24


@dataclass(frozen=True)
class _Expanded:
    """Changes over time, as fields: (directions, nodes in space) at the nearest kept node."""

    expand: Callable[[Array], Array]
    nodes: Indices
    coordinates: list[Array]

    def __getitem__(self, node: int) -> Array:
        nearest = np.abs(self.nodes - node % (self.nodes[-1] + 1)).argmin()
        return self.expand(self.coordinates[nearest])

    def weighted(self, weights: Array) -> Array:
        """With a weight for each fine step, for what belongs to the steps between the nodes."""
        shares = np.add.reduceat(weights, self.nodes[:-1])
        return self.expand(
            np.sum([s * x for s, x in zip(shares, self.coordinates, strict=False)], 0)
        )


class ReducedTangent:
    def __init__(
        self, system: CoupledSystem, linear: Linearization, directions: tuple[Obstacle, Values],
        modes: Sequence[Modes], moments: Iterable[int],
    ) -> None:  # fmt: skip
        """`modes` hold y and z, and `moments` are the time nodes of the data."""
        self._system, self._linear, (self._obstacles, self._parameters) = system, linear, directions
        entries, self._count = system.coefficients.entries, len(self._obstacles.rows)
        self._numbers = {name: step for name, step in self._parameters.items() if name in entries}
        #: For each field, the directions that change it, and their changes with the ghosts.
        self._fields = {}
        for name in (name for name in self._parameters if name not in entries):
            moving = parallel.total(system.comm, self._parameters[name].any(axis=1)) > 0
            self._fields[name] = moving, system.space.with_ghosts(self._parameters[name][moving])
        self._projection = Projection(system, linear, modes)
        self._carry = float(not system.grid.stationary)
        self._identity = np.eye(self._projection.size)
        self._loads = self._projection.of_obstacles(
            [self._obstacles.of(number).rows for number in range(len(system.parts))]
        )
        #: The nodes of the time grid that are kept.
        self.nodes = self._kept_nodes(set(moments))
        self._steps = range(len(self.nodes) - 1)

    def frozen(self) -> Change:
        """At a fixed mean field."""
        values = [self._terminal()]
        for n in reversed(self._steps):
            (_, length, middle), source = self._span(n), self._sources(*self._span(n))
            matrix = self._carry * self._identity + length * self._projection.of_value(middle)
            values.insert(
                0, np.linalg.solve(matrix, self._carry * values[0] + source[: len(matrix)])
            )
        return Change(
            self._obstacles,
            self._expanded(self._projection.expand, values, 0),
            None,
            self._parameters,
        )

    def coupled(self) -> Change:
        """With the crowd's response, by a Riccati sweep: y = R z + c backward, then z forward."""
        carry, size, steps = self._carry, len(self._identity), list[tuple[Array, ...]]()
        gain, offset, *_ = last = self._at_the_end()
        for n in reversed(self._steps):
            announce(f"Linearising the game: step {len(steps) + 1} of {len(self._steps)}")
            _, h, middle = span = self._span(n)
            at, (sources, of_aggregates) = (
                self._projection.at(middle),
                np.split(self._sources(*span), [2 * size]),
            )
            given = at.from_sources @ of_aggregates
            f, g = np.split(sources + at.loads @ given, 2)
            rhs = np.hstack([h * at.B + carry * gain, carry * offset + f])
            to_value, value = np.split(
                np.linalg.solve(carry * self._identity + h * at.A, rhs), [size], axis=1
            )
            forward = np.linalg.inv(carry * self._identity + h * (at.E + at.C @ to_value))
            density = forward @ (g - h * at.C @ value)
            gain, offset = to_value @ forward, value + to_value @ density
            steps.append((gain, offset, forward, density, at.from_fields, given / h))
        values, densities, aggregates = [], [np.zeros_like(offset)], []
        while steps:
            gain, offset, forward, density, from_fields, given = steps.pop()
            values.append(gain @ densities[-1] + offset)
            densities.append(forward @ densities[-1] + density)
            aggregates.append(from_fields @ np.vstack([values[-1], densities[-1]]) + given)
        densities[0] = self._start(self._numbers)
        gain, offset, from_fields, given = last
        values.append(gain @ densities[-1] + offset)
        aggregates.append(from_fields @ np.vstack([values[-1], densities[-1]]) + given)
        expand, keys = self._projection.expand, self._system.aggregates.definitions
        return Change(
            self._obstacles,
            self._expanded(expand, values, 0),
            self._expanded(expand, densities, 1),
            self._parameters,
            {
                k: self._expanded(partial(self._projection.expand_aggregate, k), aggregates, 0)
                for k in keys
            },
        )

    def _at_the_end(self) -> tuple[Array, Array, Array, Array]:
        """y(T) as a gain on z(T) and an offset; and likewise the aggregates, from y and z."""
        grid, size, gains = (
            self._system.grid,
            len(self._identity),
            self._projection.terminal_gains(),
        )
        (gains, through), offset = np.split(gains, [2 * size], axis=1), self._terminal()
        from_fields, given = (
            np.zeros((through.shape[1], 2 * size)),
            np.zeros((through.shape[1], self._count)),
        )
        if through.size and not grid.stationary:
            last = len(grid) - 1
            at, sources = (
                self._projection.at(last, final=True),
                self._sources(slice(last, None), grid.dt[-1], last),
            )
            from_fields, given = at.from_fields, at.from_sources @ sources[2 * size :] / grid.dt[-1]
            of_value, of_density = np.hsplit(gains + through @ from_fields, 2)
            both = np.linalg.solve(
                self._identity - of_value, np.hstack([of_density, offset + through @ given])
            )
            return both[:, :size], both[:, size:], from_fields, given
        return gains[:, size:], offset, from_fields, given

    def _expanded(
        self, expand: Callable[[Array], Array], coordinates: list[Array], steady: int
    ) -> _Expanded:
        """A stationary game has the `steady` one of them at both of its nodes."""
        return _Expanded(
            expand,
            self.nodes,
            [coordinates[steady]] * 2 if self._system.grid.stationary else coordinates,
        )

    def _kept_nodes(self, moments: set[int]) -> Indices:
        system, knots = self._system, self._obstacles.knots
        size, steps = len(self._identity) // len(system.parts), len(system.grid)
        count = np.clip(_WORK / (size**2 * (system.space.dofs + 5 * size)), *_STEPS)
        if knots is not None and len(knots) <= steps:  # A given b has one at every stage.
            count = max(count, 4 * len(knots))
            moments |= set(map(system.grid.node_at, knots))
        even = np.linspace(0, steps, int(min(count, steps)) + 1).round().astype(int)
        wanted = np.array(sorted(moments))
        if len(wanted) > _MOST_MOMENTS:
            return even
        apart = np.abs(even[:, None] - wanted).min(axis=1) > 0.4 * steps / count
        return np.unique([0, *even[apart], *wanted, steps])

    def _span(self, n: int) -> tuple[slice, float, int]:
        """The fine steps within a step, its length, and the fine step in its middle."""
        grid, (first, last) = self._system.grid, self.nodes[n : n + 2]
        middle = np.searchsorted(grid.times, (grid.times[first] + grid.times[last]) / 2) - 1
        return slice(first, last), grid.times[last] - grid.times[first], int(middle)

    def _sources(self, steps: slice, length: float, middle: int) -> Array:
        """h f, h g, and h times those of the aggregates, with a column for each direction."""
        system, projection = self._system, self._projection
        local = np.zeros((projection.total, self._count))
        for name, step in self._numbers.items():
            local += np.outer(projection.of_sources(self._linear.by_parameter(name), steps), step)
        for name, (moving, changes) in self._fields.items():
            local[:, moving] += length * projection.by_field(name, middle, changes)
        sources = parallel.total(system.comm, local) if self._parameters else local
        if self._fields and not steps.start:  # Those of the numbers hold their own m(·, 0).
            sources[projection.size : 2 * projection.size] += self._start({})
        shares = system.grid.dt[steps] @ self._obstacles.shares(system.grid.stage_times[steps])
        sources[: projection.size] += np.tensordot(self._loads, shares, (1, 0)).T
        return sources

    def _terminal(self) -> Array:
        change = np.zeros((self._projection.size, self._count))
        for name, step in self._numbers.items():
            terminal = self._linear.by_parameter(name).terminal
            change += np.outer(self._projection.of_field(terminal), step)
        for name, (moving, changes) in self._fields.items():
            change[:, moving] += self._projection.terminal_by_field(name, changes)
        return parallel.total(self._system.comm, change)

    def _start(self, numbers: Values) -> Array:
        """The change of m(·, 0) with the fields, and with these numbers."""
        system, projection = self._system, self._projection
        change = np.zeros((projection.size, self._count))
        for name in sorted({name for own in system.populations for name in own.initial.unknowns}):
            if name in numbers:
                start = self._linear.by_parameter(name).lifts["m0"]
                change += np.outer(projection.of_field(start), numbers[name])
            elif name in self._fields:
                moving = self._fields[name][0]
                starts = self._linear.newcomers(name).start(self._parameters[name][moving])
                change[:, moving] += projection.of_field(starts)
        return parallel.total(system.comm, change)
