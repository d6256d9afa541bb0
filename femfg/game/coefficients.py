"""The coefficients of a game's forms, and their values at a `Point`.

All numbers lie in one UFL constant, so changing one compiles nothing.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import ufl

from femfg.arrays import Array
from femfg.case.data import is_function
from femfg.case.formula import Formula
from femfg.case.game import (
    AXES,
    Game,
    Population,
    aggregates,
    constants,
    formula,
    functions,
    is_uniform,
    stated_as,
    unknowns,
    variables,
)
from femfg.case.parameters import Parameter, Values, bounds, check_guess, entries, owner, spline
from femfg.case.populations import CROWDED, EVERYBODY
from femfg.errors import BreakdownError, InputError, Stop
from femfg.fem.given import Given, GivenField, GivenNumbers, GivenTime
from femfg.fem.space import NodalSpace
from femfg.fem.symbolic import to_ufl
from femfg.game.callables import checked_callable
from femfg.game.curves import SLOTS, curve_at, curve_numbers
from femfg.game.diffusion import Diffusion, diffusion_formulas, nodal_diffusion
from femfg.game.keys import packed, unpacked
from femfg.game.surroundings import Seen, Surroundings
from femfg.runtime import parallel

QUADRATIC = Game.model_fields["hamiltonian"].default
_DIFFUSION, _RAISED, _FLOOR = range(3)
#: A fractional power of the density is rounded off below this fraction of its scale.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Point(Given):
    """All that one population's forms read beside its own u and m."""

    #: The value of each parameter that is a number.
    numbers: dict[str, float] = field(default_factory=dict)
    #: Those of the unknown numbers and curves.
    entries: Values = field(default_factory=dict)
    #: Those of all unknowns, with the fields.
    unknowns: Values = field(default_factory=dict)
    #: The least ε along any axis at any node, and the mean.
    diffusion: float = 0.0
    mean_diffusion: float = 0.0
    discount: float = 0.0


class Coefficients:
    """The time, ε, the parameters, the surroundings, and the numbers in the formulas."""

    def __init__(
        self, space: NodalSpace, game: Population, density: float, known: Mapping[str, Array]
    ) -> None:
        """`density` is the scale of m, and `known` has the nodal values of the known fields."""
        self._game, self._space, mesh = game, space, space.mesh.dolfinx
        self._x, self._constants = ufl.SpatialCoordinate(mesh), constants(game)
        self.entries = entries(unknowns(game))
        numbers = [0.0, 0.0, _ROUNDING * min(density, 1.0), *self._constants.values()]
        self._plain_numbers = self._constants | {
            name: entry.guess for name, entry in entries(functions(game, "r")).items()
        }
        self._slots = {name: _FLOOR + 1 + i for i, name in enumerate(self._constants)}
        fixed = {n: value for n, value in self._constants.items() if n not in unknowns(game)}
        self._diffusions = [] if is_uniform(game) else diffusion_formulas(game)
        self._terms: dict[Hashable, tuple[Any, dict[str, int]]] = {}
        for name, definition in self._definitions():
            definition, lifted = (
                definition.lifted(fixed) if isinstance(definition, Formula) else (definition, {})
            )
            self._terms[name] = definition, {n: len(numbers) + i for i, n in enumerate(lifted)}
            numbers += lifted.values()
        self._curves = {
            name: (spline(curve), slice(len(numbers) + i * SLOTS, len(numbers) + (i + 1) * SLOTS))
            for i, (name, curve) in enumerate(functions(game, "m").items())
        }
        self._stated = np.pad(numbers, (0, SLOTS * len(self._curves)))
        self._numbers, self.time = GivenNumbers(mesh, self._stated.copy()), GivenTime(mesh, 0.0)
        #: A density that is as good as 0.
        self.floor = self._numbers[_FLOOR]
        #: The unknown fields, which any term may use.
        self.fields = {name: GivenField(space.V) for name in functions(game, "space")}
        self._known, self._nodal = {name: GivenField(space.V) for name in known}, dict(known)
        #: By the axis, each ε that may jump. Its nodal values make the jump a slope, as Itô has it.
        self._jumping = {
            axis: GivenField(space.V)
            for axis, each in enumerate(self._diffusions)
            if each.conditions() and not each.variables & self.fields.keys()
        }
        self._in_diffusion = [n for n in self.fields if n in variables(game, "diffusion")]
        self.others = Surroundings(space, game)
        #: The aggregates that are numbers.
        self._plain = {name for name, each in aggregates(game).items() if not each.kernel}
        self._guesses: Values = {name: entry.guess for name, entry in self.entries.items()}
        self._guesses |= {n: field_guess(space, n, game.parameters[n]) for n in self.fields}
        self._packed, self._spread = lru_cache(4)(self._pack), lru_cache(4)(self._diffusion_at)

    @cached_property
    def diffusion(self) -> list[Any]:
        """ε along each axis, or one for all of them."""
        raised = self._numbers[_RAISED]
        return [
            ufl.max_value(raised, self._jumping[axis]) if axis in self._jumping
            else ufl.max_value(raised, self._apply("diffusion", ("diffusion", axis), {}))
            for axis in range(len(self._diffusions))
        ] or [self._numbers[_DIFFUSION]]  # fmt: skip

    def nodal_diffusion(self, parameters: Values) -> Diffusion:
        fields = packed(self.values(parameters), self._in_diffusion)
        return self._spread(*self.numbers(parameters).items(), *fields)

    @property
    def unknown_symbols(self) -> dict[str, Any]:
        """The UFL values of the unknown numbers and fields."""
        slots = ((name, slot) for name, slot in self._slots.items() if name in self.entries)
        return {name: self._numbers[slot] for name, slot in slots} | self.fields

    def values(self, parameters: Values) -> Values:
        """Those of this game's unknowns. One that `parameters` lack has its guess."""
        return {name: parameters.get(name, guess) for name, guess in self._guesses.items()}

    def numbers(self, parameters: Values) -> dict[str, float]:
        """Those of all parameters that are numbers, and the entries of the kernels' curves."""
        values = self.values(parameters)
        return {name: float(values.get(name, given)) for name, given in self._plain_numbers.items()}

    def at(
        self, parameters: Values, raised: float | None = None, others: Seen | None = None,
        frozen: Seen | None = None, earlier: Seen | None = None,
    ) -> Point:  # fmt: skip
        """No ε is below the `raised` one. H sees the `others` too, unless some are `frozen`."""
        values, numbers, raised = self.values(parameters), self.numbers(parameters), raised or 0.0
        spread, discount = self.nodal_diffusion(parameters), self._game.discount or 0.0
        if spread.negative:
            raise BreakdownError(Stop.NOT_FINITE, "the diffusion is negative")
        given: dict[Any, Any] = {function: values[name] for name, function in self.fields.items()}
        given |= self.others.values(others or {}, frozen or others or {}, earlier or {})
        given |= {symbol: self._nodal[name] for name, symbol in self._known.items()}
        given |= {symbol: spread.nodal[axis] for axis, symbol in self._jumping.items()}
        entries, least = {name: values[name] for name in self.entries}, max(raised, spread.least)
        given[self._numbers] = self._packed(least, raised, *entries.values())
        return Point(
            given, numbers=numbers, entries=entries, unknowns=values, diffusion=least,
            mean_diffusion=max(raised, spread.mean),
            discount=numbers[discount] if isinstance(discount, str) else discount,
        )  # fmt: skip

    def term(self, term: str, target: str | None = None, **arguments: Any) -> Any:
        """One term of the game, applied to UFL values of all its arguments but x and t.

        A speed law stands in the place of H. A rate of switching has a `target`.
        """
        seen = self.others.arguments(term, arguments["m"])
        return self._apply(stated_as(self._game, term), (term, target), seen, **arguments)

    def of_aggregate(self, name: str, part: str, m: Any, velocities: Mapping[str, Any]) -> Any:
        """Its formula `of`, or that which it `equals`. Its m is that of all populations."""
        seen = self.others.arguments("aggregates", m)
        return self._apply(
            "coupling", (name, part, ""), seen, m=seen.get(EVERYBODY, m), **velocities
        )

    def _apply(
        self, term: str, name: Hashable, seen: Mapping[str, Any], /, **arguments: Any
    ) -> Any:
        (definition, slots), constant = self._terms[name], self._numbers
        names = {name: constant[slot] for name, slot in (self._slots | slots).items()}
        for curve, (_, place) in self._curves.items():
            names[curve] = partial(curve_at, [constant[i] for i in range(place.start, place.stop)])
        names |= self.fields | self._known | {n: x for n, x in seen.items() if n in self._plain}
        densities = {n: x for n, x in seen.items() if n not in self._plain}
        return to_ufl(
            term, definition, names, self.floor, densities, x=self._x, t=self.time, **arguments
        )

    def _definitions(self) -> Iterator[tuple[Hashable, Any]]:
        """Each formula or callable that a form may hold."""
        game = self._game
        terms = [
            (term, None, getattr(game, stated_as(game, term)))
            for term in CROWDED
            if term != "switch"
        ]
        for term, target, value in (
            *terms,
            *(("switch", *item) for item in (game.switch or {}).items()),
        ):
            if isinstance(value, str) and value != QUADRATIC:
                value = formula(stated_as(game, term), value, game)
            elif callable(value) and not is_function(value):
                value = checked_callable(self._space, stated_as(game, term), value)
            yield (term, target), value
        yield from ((("diffusion", axis), each) for axis, each in enumerate(self._diffusions))
        for name, each in aggregates(game).items():
            yield from (((name, "of", ""), each.of), ((name, "equals", ""), each.equals))

    def _diffusion_at(self, *numbers: tuple[str, Any]) -> Diffusion:
        if self._diffusions:
            return nodal_diffusion(self._space, self._diffusions, self._nodal | unpacked(numbers))
        stated = dict(numbers).get(self._game.diffusion, self._game.diffusion)
        return Diffusion(np.empty(0), stated, stated)

    def _pack(self, diffusion: float, raised: float, *of_entries: float) -> Array:
        numbers, values = self._stated.copy(), dict(zip(self.entries, of_entries, strict=True))
        numbers[[_DIFFUSION, _RAISED]] = diffusion, raised
        for name in values.keys() & self._slots.keys():
            numbers[self._slots[name]] = values[name]
        for name, (curve, slots) in self._curves.items():
            own = [value for entry, value in values.items() if owner(entry) == name]
            numbers[slots] = curve_numbers(curve, np.array(own))
        return numbers


def field_guess(space: NodalSpace, name: str, field: Parameter) -> Array:
    values = Formula(str(field.guess), AXES)(dict(zip(AXES, space.points.T, strict=False)))
    values = np.broadcast_to(values, space.size)

    def check() -> None:
        try:
            check_guess(field, values)
        except ValueError as error:
            raise InputError(f"parameters.{name}: {error}.") from None

    parallel.together(space.comm, check)
    return values.clip(*bounds(field))
