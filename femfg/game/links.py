"""The blocks of the linearised game that its sweeps leave out, as a list.

Each says how a change of one field loads the equation of another: B, C and G, those of switching,
and those of the aggregates. The tangent applies them, and the adjoint their transposes.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from femfg.arrays import Array
from femfg.case.populations import EVERYBODY
from femfg.fem.assembly import Kernel
from femfg.fem.linear.step_products import StepProducts
from femfg.game.coupled import CoupledSystem
from femfg.game.fields import Fields
from femfg.game.loads import Load

#: A field, and also the equation for it: ("u", p) and ("m", p) of a population, ("aggregate", key),
#: ("unknown", name), or `ALL`, the sum of the densities.
type Key = tuple[str, Hashable]
ALL: Key = "m", EVERYBODY
#: A sum of fields with their signs.
type Terms = tuple[tuple[Key, float], ...]


@dataclass(frozen=True, eq=False)
class Link:
    row: Key
    #: The matrix of the kernel acts on this sum.
    columns: Terms
    kernel: Kernel
    #: Whose point and whose m the kernel takes, and what it takes in the place of u.
    population: int
    first: Terms
    #: Whether it exists at the last step alone.
    final: bool = False


class Stages(dict[Key, Array]):
    """The fields of a point, of a change or of the multipliers. One that is absent is zero."""

    def of_populations(self, system: CoupledSystem, kind: str, stages: Array) -> "Stages":
        self.pop(ALL, None)
        self.update({(kind, number): stages[..., part] for number, part in enumerate(system.parts)})
        return self

    def sum(self, terms: Terms, steps: slice = slice(None)) -> Array | None:
        """An aggregate that is final has its one row at any step."""
        if ALL in dict(terms) and ALL not in self and ("m", 0) in self:
            self[ALL] = np.sum([rows for (kind, _), rows in self.items() if kind == "m"], axis=0)
        total = None
        for key, sign in (term for term in terms if term[0] in self):
            rows = self[key] if len(self[key]) == 1 else self[key][steps]
            rows = rows if sign > 0 else -rows
            total = rows if total is None else total + rows
        return total


def columns_of(system: CoupledSystem, number: int, name: str, sign: float = 1.0) -> Terms:
    """The field that a population knows by a name."""
    if name in system.aggregates.definitions:
        return ((("aggregate", name), sign),)
    if name in system.coefficients.fields:
        return ((("unknown", name), sign),)
    if name == EVERYBODY:
        return (ALL, sign), (("m", number), -sign)
    return tuple((("m", other), sign) for other in system.meant_by(name, number))


def all_links(system: CoupledSystem) -> Iterator[Link]:
    for number in range(len(system.parts)):
        yield from _of_population(system, number)
    for key, aggregate in system.aggregates.definitions.items():
        for part in aggregate.parts:
            p, row, first = (
                part.population,
                ("aggregate", key),
                value_of(part.population, part.against),
            )
            yield from _of_load(system, row, part.load, p, first, part.sign, aggregate.final)
            if kernel := part.load.slope("u"):
                columns = tuple((field, part.sign * sign) for field, sign in first)
                yield Link(row, columns, kernel, p, first, aggregate.final)


def generator_links(system: CoupledSystem) -> Iterator[Link]:
    """The blocks that the sweeps of u hold, but for the discount."""
    for p, own in enumerate(system.populations):
        yield Link(("u", p), value_of(p), own.scheme.A, p, value_of(p))
        for switch in own.switches:
            yield Link(("u", p), value_of(p, switch.target), switch.matrix, p, value_of(p))


def value_of(number: int, against: int | None = None) -> Terms:
    """The u of a population, less that of another."""
    return (("u", number), 1.0), *([] if against is None else [(("u", against), -1.0)])


def _of_population(system: CoupledSystem, p: int) -> Iterator[Link]:
    own, u, m, value = system.populations[p], ("u", p), ("m", p), value_of(p)
    yield Link(u, crowd := ((m, 1.0),), own.scheme.B, p, value)
    yield Link(m, ((u, -1.0),), own.scheme.C, p, value)
    for name in (*own.others.running, *own.coefficients.fields):
        cost, flow = own.scheme.by_field(name)
        yield Link(u, columns_of(system, p, name), cost, p, value)
        if name in own.others.terms["hamiltonian"] or name in own.coefficients.fields:
            yield Link(m, columns_of(system, p, name), flow, p, value)
    for switch in own.switches:
        yield from _of_load(system, u, switch.load, p, value_of(p, switch.target), -1.0)
        yield from _of_load(system, m, switch.load, p, crowd, -1.0)
        yield from _of_load(system, ("m", switch.target), switch.load, p, crowd, 1.0)


def _of_load(
    system: CoupledSystem, row: Key, load: Load, number: int, first: Terms, sign: float,
    final: bool = False,
) -> Iterator[Link]:  # fmt: skip
    own = system.populations[number]
    for name in ("m", *own.others.names, *own.coefficients.fields):
        if kernel := load.slope(name):
            yield Link(row, columns_of(system, number, name, sign), kernel, number, first, final)


class Blocks:
    """Some links at a point."""

    def __init__(self, system: CoupledSystem, links: list[Link], fields: Fields) -> None:
        self._system, self._products = system, dict[Hashable, StepProducts]()
        self.points = system.points(fields)
        self._at = Stages().of_populations(system, "u", fields.value.stages)
        self._at.of_populations(system, "m", fields.density.stages)
        self.rows, self._columns = (
            defaultdict[Key, list[Link]](list),
            defaultdict[Key, list[tuple[Link, float]]](list),
        )
        for link in links:
            self.rows[link.row].append(link)
            for key, sign in link.columns:
                self._columns[key].append((link, sign))
        self._last = slice(len(system.grid) - 1, len(system.grid))

    def load(self, row: Key, changes: Stages, more: Array | None, steps: slice) -> Array:
        """What the changes add to an equation at some steps, with `more` for all steps."""
        total = None
        for link in self.rows[row]:
            if (change := changes.sum(link.columns, steps)) is not None:
                product = self._product(link, steps, change)
                total = product if total is None else np.add(total, product, out=total)
        return self._with(total, more, steps)

    def dual(self, key: Key, multipliers: Stages, more: Array | None, steps: slice) -> Array:
        """The transpose: what the multipliers of the equations make of a change of one field."""
        total = None
        for link, sign in self._columns[key]:
            if link.row not in multipliers or (link.final and steps.stop < self._last.stop):
                continue
            own = self._last if link.final else steps
            product = self._product(link, own, multipliers.sum(((link.row, sign),), own), True)
            if link.final:
                product = np.pad(product, ((steps.stop - steps.start - 1, 0), (0, 0)))
            total = product if total is None else np.add(total, product, out=total)
        return self._with(total, more, steps)

    def all_loads(self, row: Key, changes: Stages, final: bool = False) -> Array:
        blocks = [self._last] if final else self._system.blocks
        return np.concatenate([self.load(row, changes, None, steps) for steps in blocks])

    def all_duals(self, key: Key, multipliers: Stages, final: bool = False) -> Array:
        blocks = [self._last] if final else self._system.blocks
        return np.concatenate([self.dual(key, multipliers, None, steps) for steps in blocks])

    def acts(self, key: Key) -> bool:
        return bool(self._columns[key])

    def inputs(self, link: Link, steps: slice | int = slice(None)) -> tuple[Array, Array]:
        """Those of its kernel."""
        parts = [(self._at[key][steps], sign) for key, sign in link.first]
        first = sum((sign * rows for rows, sign in parts[1:]), parts[0][0])
        return first, self._at["m", link.population][steps]

    def _with(self, total: Array | None, more: Array | None, steps: slice) -> Array:
        if total is None:
            total = np.zeros((steps.stop - steps.start, self._system.space.size))
        return total if more is None else np.add(total, more[steps], out=total)

    def _product(self, link: Link, steps: slice, x: Array | None, transpose: bool = False) -> Array:
        system, name = self._system, (link.kernel, link.first)
        if name not in self._products:
            self._products[name] = StepProducts(
                system.space, link.kernel, self.inputs(link), self.points[link.population],
                system.grid.stage_times, system.populations[0].budget,
            )  # fmt: skip
        assert x is not None
        x = np.broadcast_to(x, (steps.stop - steps.start, system.space.size))
        return self._products[name](steps, x, transpose)
