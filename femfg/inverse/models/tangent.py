"""How u and m change with every direction of a `Subspace` at once.

The linearised game is projected onto the lowest eigenmodes, and takes a few implicit Euler steps.
That is dense algebra on small matrices, whose cost hardly grows with the mesh. It chooses the
prior, preconditions the fit and gives the error bar. Gradients never come from here.

With y the change of u, z that of m and the blocks of `Scheme`, step n of length h solves

    (1 + h A) yₙ − h B zₙ₊₁ = yₙ₊₁ + h f,       (1 + h E) zₙ₊₁ + h C yₙ = zₙ + h g.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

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

    projection: Projection
    nodes: Indices
    coordinates: list[Array]

    def __getitem__(self, node: int) -> Array:
        nearest = np.abs(self.nodes - node % (self.nodes[-1] + 1)).argmin()
        return self.projection.expand(self.coordinates[nearest])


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
        self._projection = Projection(system, linear.fields, modes)
        self._carry = float(not system.grid.stationary)
        self._identity = np.eye(self._projection.size)
        self._loads = self._projection.of_obstacles(
            [self._obstacles.of(number).rows for number in range(len(system.parts))]
        )
        #: The nodes of the time grid that are kept.
        self.nodes = self._kept_nodes(set(moments))
        self._steps = range(len(self.nodes) - 1)

    def frozen(self) -> Change:
        """At a fixed density."""
        values = [self._terminal()]
        for n in reversed(self._steps):
            rhs, (_, length, middle) = (
                self._carry * values[0] + self._source(n, "hjb"),
                self._span(n),
            )
            values.insert(
                0,
                np.linalg.solve(
                    self._carry * self._identity + length * self._projection.of_value(middle), rhs
                ),
            )
        return self._change(values, None)

    def coupled(self) -> Change:
        """With the crowd's response, by a Riccati sweep: y = R z + c backward, then z forward."""
        carry, size, steps = self._carry, len(self._identity), list[tuple[Array, ...]]()
        gain, offset = self._projection.terminal_gain(), self._terminal()
        last = gain, offset
        for n in reversed(self._steps):
            announce(f"Linearising the game: step {len(steps) + 1} of {len(self._steps)}")
            of_value, cost, drift, of_density = self._projected(n)
            rhs = np.hstack([cost + carry * gain, carry * offset + self._source(n, "hjb")])
            to_value, value = np.split(np.linalg.solve(of_value, rhs), [size], axis=1)
            forward = np.linalg.inv(of_density + drift @ to_value)
            density = forward @ (self._source(n, "fokker_planck") - drift @ value)
            gain, offset = to_value @ forward, value + to_value @ density
            steps.append((gain, offset, forward, density))
        values, densities = [], [np.zeros_like(offset)]
        while steps:
            gain, offset, forward, density = steps.pop()
            values.append(gain @ densities[-1] + offset)
            densities.append(forward @ densities[-1] + density)
        return self._change([*values, last[0] @ densities[-1] + last[1]], densities)

    def _change(self, values: list[Array], densities: list[Array] | None) -> Change:
        if self._system.grid.stationary:
            values, densities = [values[0]] * 2, densities and [densities[1]] * 2
        value = _Expanded(self._projection, self.nodes, values)
        crowd = _Expanded(self._projection, self.nodes, densities) if densities else None
        return Change(self._obstacles, value, crowd, self._parameters)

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

    def _projected(self, n: int) -> tuple[Array, Array, Array, Array]:
        """1 + h A, h B, h C and 1 + h E."""
        (_, length, middle), inertia = self._span(n), self._carry * self._identity
        A, B, C, E = self._projection.at(middle)
        return inertia + length * A, length * B, length * C, inertia + length * E

    def _source(self, n: int, equation: str) -> Array:
        """h f or h g, with a column for each direction."""
        system, projection, (steps, length, middle) = self._system, self._projection, self._span(n)
        dt, local = system.grid.dt[steps], np.zeros((projection.size, self._count))
        for name, step in self._numbers.items():
            rows = getattr(self._linear.by_parameter(name), equation)[steps]
            local += np.outer(projection.of_dual(dt @ rows), step)
        for name, (moving, changes) in self._fields.items():
            local[:, moving] += length * projection.by_field(
                name, equation != "hjb", middle, changes
            )
        source = parallel.total(system.comm, local) if self._parameters else local
        if equation == "hjb":
            shares = dt @ self._obstacles.shares(system.grid.stage_times[steps])
            source += np.tensordot(self._loads, shares, (1, 0)).T
        return source

    def _terminal(self) -> Array:
        change = np.zeros((self._projection.size, self._count))
        for name, step in self._numbers.items():
            terminal = self._linear.by_parameter(name).terminal
            change += np.outer(self._projection.of_field(terminal), step)
        return parallel.total(self._system.comm, change)
