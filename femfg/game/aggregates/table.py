"""All aggregates of a game, in an order in which each follows from those before it.

An aggregate has a row for each step, or one if it is `final`. A number is a constant field.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np

from femfg.arrays import Array
from femfg.case.game import aggregates, with_their_parts
from femfg.case.parameters import Values
from femfg.game.aggregates.arrival import arrivals
from femfg.game.aggregates.definition import Definition
from femfg.game.aggregates.maps import Integral, Transposed
from femfg.game.aggregates.planner import Meaning, tolls
from femfg.game.aggregates.stated import line_flows, smoothed_densities, stated_aggregates
from femfg.game.coefficients import Point
from femfg.game.surroundings import FROZEN
from femfg.game.system import System
from femfg.runtime import parallel

#: Gives each population the densities of others that it feels.
type Sight = Callable[[Array], list[dict[str, Array]]]
#: The density and the aggregates of a policy.
type Frozen = tuple[Array, Mapping[str, Array]]


class Aggregates:
    def __init__(
        self,
        populations: Sequence[System],
        parts: Sequence[slice],
        seen: Sight,
        meant_by: Meaning,
        watched: set[str],
    ) -> None:
        """Aggregates and lines that are `watched` get derivatives, though nobody feels them."""
        self._populations, self._parts, self._seen = populations, parts, seen
        self._first, game = populations[0], populations[0].game
        read = [name for name in with_their_parts(game, watched) if name not in game.felt]
        self._unused = [name for name in aggregates(game) if name not in (*game.felt, *read)]
        #: Those that the case has. The planner and a final density add others.
        self.felt = [*smoothed_densities(populations), *stated_aggregates(populations, game.felt)]
        each = [*self.felt, *(tolls(populations, self.felt, meant_by) if game.cooperative else ())]
        self._read = list(stated_aggregates(populations, read))
        each += [*arrivals(populations), *self._read, *line_flows(populations, watched)]
        self.definitions = {own.key: own for own in each}
        self.free = [own for own in self.definitions.values() if own.free]
        frozen = {name for own in populations for name in own.others.used_by(*FROZEN)}
        #: Those that belong to an iterate: the generator uses them, or nothing else gives them.
        self.kept = [own for own in self.definitions.values() if own.implicit or own.key in frozen]
        self._initial = np.concatenate([own.initial.field for own in populations])[None]
        #: Those of the initial crowd at rest, and the guesses.
        self.usual = {
            key: own.guess + self._first.space.zeros() for key, own in self.definitions.items()
        }
        for crowd in populations:
            crowd.others.usual = crowd.doors.usual = self.usual
        for own in (own for own in (*self.felt, *self._read) if not own.free):
            self.usual[own.key] = self._at_first(own, 0 * self._initial, {})[0]

    @staticmethod
    def is_number(own: Definition) -> bool:
        return isinstance(
            own.map.original if isinstance(own.map, Transposed) else own.map, Integral
        )

    def rows(self, key: str, values: Mapping[str, Array]) -> Array:
        """Its value, or else the usual one."""
        shape = 1 if self.definitions[key].final else len(self._first.grid), self._first.space.size
        return np.broadcast_to(values[key] if key in values else self.usual[key], shape)

    def complete(
        self, u: Array, m: Array, given: Mapping[str, Array], parameters: Values,
        frozen: Frozen | None = None,
    ) -> dict[str, Array]:  # fmt: skip
        """All of them at the stages, from those that are `given`.

        H may see a `frozen` mean field.
        """
        values = dict(given)
        for key, own in self.definitions.items():
            if own.implicit:
                values[key] = self.rows(key, given)
            elif key not in given:
                values[key] = self.image(own, u, m, values, parameters, frozen)
        return values

    def image(
        self, own: Definition, u: Array, m: Array, values: Mapping[str, Array], parameters: Values,
        frozen: Frozen | None = None,
    ) -> Array:  # fmt: skip
        """map(Σ parts) at the stages."""
        times = self._first.grid.stage_times
        if own.final:
            u, m, times, values = u[-1:], m[-1:], times[-1:], {k: x[-1:] for k, x in values.items()}
            frozen = None
        points = self._points(own, m, values, parameters, frozen)
        return own.map(self._dual(own, u, m, points, times), self._numbers(parameters))

    def at_nodes(
        self, u: Array, m: Array, free: Mapping[str, Array], parameters: Values, times: Array
    ) -> dict[str, Array]:
        """Those that the case names, at any times. The `free` ones must be given."""
        values, numbers = dict(free), self._numbers(parameters)
        for own in (
            own for own in (*self.felt, *self._read, *self._reported) if own.key not in free
        ):
            points = self._points(own, m, values, parameters, None)
            values[own.key] = own.map(self._dual(own, u, m, points, times), numbers)
        return {name: values[name] for name in self._first.game.aggregates}

    @cached_property
    def sizes(self) -> dict[str, float]:
        """What the changes of those that are free or kept are measured against."""
        if not (self.free or self.kept):
            return {}
        u = np.concatenate([own.typical_value() for own in self._populations])[None]
        values, sizes, first = dict[str, Array](), {}, self._first
        for key, own in self.definitions.items():
            if own.implicit:
                size = (
                    first.scales.value if own.final else max(abs(own.guess), self._felt_at(key, u))
                )
            else:
                values[key] = self._at_first(own, u, values)
                size = parallel.largest(first.comm, np.abs(self._at_first(own, u, values, np.abs)))
            sizes[key] = size if 0 < size < np.inf else 1.0
        return sizes

    @cached_property
    def _reported(self) -> list[Definition]:
        return list(stated_aggregates(self._populations, self._unused))

    def _felt_at(self, key: str, u: Array) -> float:
        """The change of a number at which it alters the running cost by the scale of that."""
        slopes, m = [0.0], self._initial[0]
        for own, part, seen in zip(self._populations, self._parts, self._seen(m), strict=True):
            if key in own.others.running:
                point = own.coefficients.at({}, others=seen).at(own.grid.stage_times[0])
                matrix = own.scheme.by_field(key)[0].local_matrix(u[0, part], m[part], given=point)
                slope = own.space.product(matrix, own.space.zeros() + 1) / own.calculus.weights
                slopes.append(own.calculus.rms(np.nan_to_num(slope, posinf=0, neginf=0)))
        return self._first.scales.cost / max(slopes) if max(slopes) else 0.0

    def _at_first(
        self, own: Definition, u: Array, values: Mapping[str, Array],
        change: Callable[[Array], Array] = np.asarray,
    ) -> Array:  # fmt: skip
        points = self._points(own, self._initial, values, {}, None)
        dual = self._dual(own, u, self._initial, points, self._first.grid.stage_times[:1])
        return own.map(change(dual), self._numbers({}))

    def _points(
        self, own: Definition, m: Array, values: Mapping[str, Array], parameters: Values,
        frozen: Frozen | None,
    ) -> dict[int, Point]:  # fmt: skip
        now = [seen | {**values} for seen in self._seen(m)]
        then = [seen | {**frozen[1]} for seen in self._seen(frozen[0])] if frozen else now
        return {
            p: self._populations[p].coefficients.at(parameters, None, now[p], then[p])
            for p in {part.population for part in own.parts}
        }

    def _dual(
        self, own: Definition, u: Array, m: Array, points: Mapping[int, Point], times: Array
    ) -> Array:
        total = None
        for part in own.parts:
            nodes, point = self._parts[part.population], points[part.population]
            first = (
                u[:, nodes]
                if part.against is None
                else u[:, nodes] - u[:, self._parts[part.against]]
            )
            dual = part.load.kernel.vector(first, m[:, nodes], given=point, times=times)
            dual = dual if part.sign > 0 else -dual
            total = dual if total is None else total + dual
        return np.zeros((len(times), self._first.space.size)) if total is None else total

    def _numbers(self, parameters: Values) -> dict[str, float]:
        return self._first.coefficients.numbers(parameters)
