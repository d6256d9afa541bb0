"""The linearised game on the lowest eigenmodes, for all populations together.

The aggregates are eliminated at each step. A market gets a slight slack for that, as the faint
crowd gives one to a final density.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from femfg.arrays import Array
from femfg.fem.assembly import Kernel
from femfg.fem.modes import Modes
from femfg.fem.scatter import between
from femfg.game.aggregates.definition import Definition
from femfg.game.coupled import CoupledSystem
from femfg.game.linearization import Linearization
from femfg.game.links import ALL, Key, Link, Terms, generator_links, value_of
from femfg.game.residual import Sources
from femfg.runtime import parallel

#: The slack of a market, relative to its response; and the inverse weight of a constraint.
_SLACK = 1e-7


@dataclass(frozen=True)
class Step:
    """The blocks of `Scheme`, with all that acts through the aggregates. E holds G too."""

    A: Array
    B: Array
    C: Array
    E: Array
    #: The aggregates, from y and z side by side, and from their own sources.
    from_fields: Array
    from_sources: Array
    #: What they add to both equations.
    loads: Array


class Projection:
    """The coordinates are those of y, of z, and of the aggregates, each by population or by key."""

    def __init__(
        self, system: CoupledSystem, linear: Linearization, modes: Sequence[Modes]
    ) -> None:
        self._system, self._linear, space = system, linear, system.space
        self._definitions, self._blocks = system.aggregates.definitions, linear.blocks
        self._modes: dict[Key, Array] = {
            (k, p): own.fields for k in "um" for p, own in enumerate(modes)
        }
        self._modes |= {
            ("aggregate", k): self._basis(own, modes) for k, own in self._definitions.items()
        }
        columns = {
            id(x): np.ascontiguousarray(space.with_ghosts(x).T) for x in self._modes.values()
        }
        masses = {
            k: space.accumulate((system.calculus.local_mass @ x).T) for k, x in columns.items()
        }
        #: With their ghosts and a mode in each column; and their dual vectors.
        self._local, self._masses = (
            {k: x[id(own)] for k, own in self._modes.items()} for x in (columns, masses)
        )
        ends = np.cumsum([0, *map(len, self._modes.values())])
        self._places = dict(zip(self._modes, map(slice, ends[:-1], ends[1:]), strict=True))
        #: The coordinates of y, and all of them.
        self.size, self.total = sum(len(own.fields) for own in modes), int(ends[-1])
        self._links = [link for row in self._blocks.rows.values() for link in row]
        maps = [self._map(own) for own in self._definitions.values()]
        self._maps, self._own = (
            block_diag(np.empty((0, 0)), *(x[k] for x in maps)) for k in (0, 1)
        )

    def expand(self, coordinates: Array) -> Array:
        """A field of the game for each column of y or z."""
        keys = [("u", number) for number in range(len(self._system.parts))]
        return self._system.join(
            [coordinates[self._places[key]].T @ self._modes[key] for key in keys]
        )

    def expand_aggregate(self, key: str, coordinates: Array) -> Array:
        place = self._places["aggregate", key]
        return (
            coordinates[place.start - 2 * self.size : place.stop - 2 * self.size].T
            @ self._modes["aggregate", key]
        )

    def of_sources(self, sources: Sources, steps: slice) -> Array:
        """This rank's share of their coordinates, integrated over these steps."""
        system, dt = self._system, self._system.grid.dt[steps]
        duals = [
            x
            for rows in (sources.hjb, sources.fokker_planck)
            for x in system.apart(dt @ rows[steps])
        ]
        local = list(map(np.matmul, self._modes.values(), duals))
        for key, own in self._definitions.items():
            rows = sources.aggregates[key]
            local.append(
                self._masses["aggregate", key]
                @ (dt.sum() * rows[0] if own.final else dt @ rows[steps])
            )
        return np.concatenate(local)

    def of_field(self, field: Array) -> Array:
        """This rank's share of its coordinates. Many along a leading axis give columns."""
        return np.concatenate(
            list(map(np.matmul, self._masses.values(), self._system.apart(field).T.swapaxes(0, 1)))
        )

    def of_obstacles(self, rows: Sequence[Array]) -> Array:
        """From each population's (directions, knots, nodes) to (directions, knots, coordinates)."""
        local = [np.tensordot(own, self._masses["u", p], (2, 1)) for p, own in enumerate(rows)]
        return parallel.total(self._system.comm, np.concatenate(local, axis=2))

    def by_field(self, name: str, step: int, changes: Array) -> Array:
        """This rank's share of the sources that some changes of an unknown field make.

        They come with their ghosts.
        """
        columns, local = np.ascontiguousarray(changes.T), np.zeros((self.total, len(changes)))
        for link in self._links:
            if sign := dict(link.columns).get(("unknown", name)):
                matrix = self._matrix(link, link.kernel, step)
                local[self._places[link.row]] += sign * between(
                    self._local[link.row], matrix, columns
                )
        for (number, field), slope in self._linear.exits.slopes.items():
            if field == ("unknown", name):
                local += self._by_lift(number, step, slope[step], changes)
        for number, matrices in self._linear.newcomers(name).inflows.items():
            row = "m", number
            local[self._places[row]] += between(self._local[row], matrices[step], columns)
        local[2 * self.size :] = self._maps @ local[2 * self.size :]
        return local

    def terminal_by_field(self, name: str, changes: Array) -> Array:
        """Likewise for the change of u(·, T)."""
        columns, local = np.ascontiguousarray(changes.T), np.zeros((self.size, len(changes)))
        for number, fields, matrix in self._linear.terminal.matrices:
            if ("unknown", name) in dict(fields):
                row = "u", number
                local[self._places[row]] += between(self._local[row], matrix, columns)
        return local

    def of_value(self, step: int) -> Array:
        """A, at a fixed mean field."""
        return self._with_discount(self._dense(generator_links(self._system), step, self.size))

    def at(self, step: int, final: bool = False) -> Step:
        """The aggregates that are `final` count only if so."""
        system, size = self._system, self.size
        generator = self._dense(generator_links(system), step, size)
        E = generator.T + self._constraint(
            generator, [g.nodes for g in system.groups if g.lead.closed]
        )
        for p, own in enumerate(system.populations):
            if own.congested:
                link, place = (
                    Link(("u", p), (), own.scheme.A, p, value_of(p)),
                    self._places["u", p],
                )
                slowing = self._matrix(link, own.scheme.E_transposed, step) - self._matrix(
                    link, own.scheme.A, step
                )
                E[place, place] += self._project(slowing, link.row, link.row).T
        links = self._dense(
            (link for link in self._links if final or not link.final), step, self.total
        )
        fields, aggregates = slice(2 * size), slice(2 * size, None)
        images = self._maps @ links[aggregates]
        equations = self._own - images[:, aggregates]
        equations += np.diag(~equations.any(axis=1))  # Those that do not count here.
        from_sources = np.linalg.inv(equations)
        from_fields, loads = from_sources @ images[:, fields], links[fields, aggregates]
        (of_u, B), (C, of_m) = (
            np.hsplit(x, 2) for x in np.vsplit(links[fields, fields] + loads @ from_fields, 2)
        )
        return Step(
            self._with_discount(generator) - of_u, B, -C, E - of_m, from_fields, from_sources, loads
        )

    def terminal_gains(self) -> Array:
        """∂u(T) by all coordinates."""
        gains = np.zeros((self.size, self.total))
        for number, columns, matrix in self._linear.terminal.matrices:
            for key, sign in self._fields_in(columns):
                gains[self._places["u", number], self._places[key]] += sign * self._project(
                    matrix, ("u", number), key
                )
        return gains

    def _by_lift(self, number: int, step: int, slope: Array, changes: Array) -> Array:
        """What a change of u on a population's exits does to the equations of the other nodes."""
        space, factors = self._system.space, self._system.space.zeros()
        factors[self._system.populations[number].doors.fixed] = slope
        columns = np.ascontiguousarray((space.with_ghosts(factors) * changes).T)
        local = np.zeros((self.total, len(changes)))
        for side, links in ((-1, generator_links(self._system)), (1, self._links)):
            for link in links:
                if sign := side * dict(link.columns).get(("u", number), 0):
                    matrix = self._matrix(link, link.kernel, step)
                    local[self._places[link.row]] += sign * between(
                        self._local[link.row], matrix, columns
                    )
        return local

    def _basis(self, aggregate: Definition, modes: Sequence[Modes]) -> Array:
        if self._system.aggregates.is_number(aggregate):
            return np.full((1, self._system.space.size), self._system.calculus.volume**-0.5)
        fields = modes[aggregate.parts[0].population if aggregate.parts else 0].fields
        return fields[1:] if aggregate.implicit else fields  # A terminal cost has no constant.

    def _map(self, aggregate: Definition) -> tuple[Array, Array]:
        """What takes its dual vector to its equation, and its own factor there."""
        masses, numbers = self._masses["aggregate", aggregate.key], self._blocks.points[0].numbers
        image = parallel.total(self._system.comm, masses @ aggregate.map(masses, numbers).T)
        if not aggregate.implicit:
            return image, np.eye(len(image))
        if aggregate.final:
            return -image, 0 * image
        inverse = self._linear.closures.inverse(aggregate.key)(
            np.ones((1, self._system.space.size))
        )
        return -image, np.array([[_SLACK / parallel.largest(self._system.comm, np.abs(inverse))]])

    def _with_discount(self, generator: Array) -> Array:
        points, counts = (
            self._blocks.points,
            [len(self._modes["u", p]) for p in range(len(self._system.parts))],
        )
        ergodic = [group.nodes for group in self._system.groups if group.lead.ergodic]
        discounts = np.diag(np.repeat([point.discount for point in points], counts))
        return generator + discounts + self._constraint(generator, ergodic)

    def _constraint(self, generator: Array, groups: list[np.ndarray]) -> Array:
        """Without time and exits, a constant is no change of u, and m keeps its mass."""
        ones = [parallel.total(self._system.comm, self.of_field(1.0 * nodes)) for nodes in groups]
        weight = np.abs(generator).max() / _SLACK
        return sum((weight * np.outer(e, e) / (e @ e) for e in ones), np.zeros_like(generator))

    def _dense(self, links: Iterable[Link], step: int, size: int) -> Array:
        whole = np.zeros((size, size))
        for link in links:
            fields = list(self._fields_in(link.columns))
            matrix = self._matrix(link, link.kernel, step) if fields else None
            for key, sign in fields:
                whole[self._places[link.row], self._places[key]] += sign * self._project(
                    matrix, link.row, key
                )
        return whole

    def _fields_in(self, columns: Terms) -> Iterator[tuple[Key, float]]:
        signs: dict[Key, float] = defaultdict(float)
        for key, sign in columns:
            for own in [("m", p) for p in range(len(self._system.parts))] if key == ALL else [key]:
                signs[own] += sign
        return ((key, sign) for key, sign in signs.items() if sign and key in self._places)

    def _matrix(self, link: Link, kernel: Kernel, step: int) -> csr_array:
        point = self._blocks.points[link.population].at(self._system.grid.stage_times[step])
        return kernel.local_matrix(*self._blocks.inputs(link, step), given=point)

    def _project(self, matrix: csr_array | None, rows: Key, columns: Key) -> Array:
        local = between(self._local[rows], matrix, self._local[columns])
        return parallel.total(self._system.comm, local)
