"""The coefficients of a game's forms, and their values at a `Point`.

All numbers lie in one UFL constant, so changing one compiles nothing.
"""

from dataclasses import dataclass, field
from functools import lru_cache, partial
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
    constants,
    formula,
    functions,
    stated_as,
    unknowns,
)
from femfg.case.parameters import Parameter, Values, bounds, check_guess, entries, owner, spline
from femfg.errors import InputError
from femfg.fem.given import Given, GivenField, GivenNumbers, GivenTime
from femfg.fem.space import NodalSpace
from femfg.fem.symbolic import to_ufl
from femfg.game.callables import checked_callable
from femfg.game.curves import SLOTS, curve_at, curve_numbers
from femfg.game.other_populations import Densities, OtherPopulations
from femfg.runtime import parallel

QUADRATIC = Game.model_fields["hamiltonian"].default
_DIFFUSION, _FLOOR = range(2)
#: A fractional power of the density is rounded off below this fraction of its scale.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Point(Given):
    """All that one population's forms read beside its own u and m."""

    #: The value of each parameter that is a number.
    numbers: dict[str, float] = field(default_factory=dict)
    #: Those of the unknown numbers and curves.
    entries: Values = field(default_factory=dict)
    diffusion: float = 0.0


class Coefficients:
    """The time, ε, the parameters, the other populations, and the numbers in H, F and u_T."""

    def __init__(
        self, space: NodalSpace, game: Population, density: float, distance: Array | None
    ) -> None:
        """`density` is the scale of m."""
        self._game, mesh = game, space.mesh.dolfinx
        self._x, self._constants = ufl.SpatialCoordinate(mesh), constants(game)
        self.entries = entries(unknowns(game))
        numbers = [0.0, _ROUNDING * min(density, 1.0), *self._constants.values()]
        self._slots = {name: _FLOOR + 1 + i for i, name in enumerate(self._constants)}
        fixed = {n: value for n, value in self._constants.items() if n not in unknowns(game)}
        self._terms: dict[str, tuple[Any, dict[str, int]]] = {}
        for term in ("hamiltonian", "coupling", "terminal_cost"):
            definition, lifted = getattr(game, key := stated_as(game, term)), dict[str, float]()
            if isinstance(definition, str) and definition != QUADRATIC:
                parsed = formula(key, definition, game.parameters, game.populations)
                definition, lifted = parsed.lifted(fixed)
            elif callable(definition) and not is_function(definition):
                definition = checked_callable(space, key, definition)
            self._terms[term] = definition, {n: len(numbers) + i for i, n in enumerate(lifted)}
            numbers += lifted.values()
        self._curves = {
            name: (spline(curve), slice(len(numbers) + i * SLOTS, len(numbers) + (i + 1) * SLOTS))
            for i, (name, curve) in enumerate(functions(game, "m").items())
        }
        self._stated = np.pad(numbers, (0, SLOTS * len(self._curves)))
        self._numbers, self.time = GivenNumbers(mesh, self._stated.copy()), GivenTime(mesh, 0.0)
        #: ε, and a density that is as good as 0.
        self.diffusion, self.floor = self._numbers[_DIFFUSION], self._numbers[_FLOOR]
        #: The unknown fields, which any term may use.
        self.fields = {name: GivenField(space.V) for name in functions(game, "space")}
        self._known = {} if distance is None else {"distance": GivenField(space.V)}
        self._distance: dict[Any, Any] = dict.fromkeys(self._known.values(), distance)
        self.others = OtherPopulations(space, game)
        self._guesses: Values = {name: entry.guess for name, entry in self.entries.items()}
        self._guesses |= {n: field_guess(space, n, game.parameters[n]) for n in self.fields}
        self._packed = lru_cache(4)(self._pack)

    def values(self, parameters: Values) -> Values:
        """Those of this game's unknowns. One that `parameters` lack has its guess."""
        return {name: parameters.get(name, guess) for name, guess in self._guesses.items()}

    def numbers(self, parameters: Values) -> dict[str, float]:
        """Those of all parameters that are numbers."""
        values = self.values(parameters)
        return {name: float(values.get(name, given)) for name, given in self._constants.items()}

    def at(
        self, parameters: Values, raised: float | None = None, others: Densities | None = None,
        frozen: Densities | None = None, earlier: Densities | None = None,
    ) -> Point:  # fmt: skip
        """No ε is below the `raised` one. H sees the `others` too, unless some are `frozen`."""
        values, numbers = self.values(parameters), self.numbers(parameters)
        stated = self._game.diffusion
        diffusion = max(raised or 0.0, numbers[stated] if isinstance(stated, str) else stated)
        given: dict[Any, Any] = {function: values[name] for name, function in self.fields.items()}
        given |= self.others.values(others or {}, frozen or others or {}, earlier or {})
        entries = {name: values[name] for name in self.entries}
        given[self._numbers] = self._packed(diffusion, *entries.values())
        return Point(given | self._distance, numbers=numbers, entries=entries, diffusion=diffusion)

    def term(self, term: str, **arguments: Any) -> Any:
        """One term of the game, applied to UFL values of all its arguments but x and t.

        A speed law stands in the place of H.
        """
        (definition, slots), constant = self._terms[term], self._numbers
        names = {name: constant[slot] for name, slot in (self._slots | slots).items()}
        for name, (_, place) in self._curves.items():
            names[name] = partial(curve_at, [constant[i] for i in range(place.start, place.stop)])
        return to_ufl(
            stated_as(self._game, term),
            definition,
            names | self.fields | self._known,
            self.floor,
            self.others.arguments(term, arguments["m"]),
            x=self._x,
            t=self.time,
            **arguments,
        )

    def _pack(self, diffusion: float, *of_entries: float) -> Array:
        packed, values = self._stated.copy(), dict(zip(self.entries, of_entries, strict=True))
        packed[_DIFFUSION] = diffusion
        for name in values.keys() & self._slots.keys():
            packed[self._slots[name]] = values[name]
        for name, (curve, slots) in self._curves.items():
            own = [value for entry, value in values.items() if owner(entry) == name]
            packed[slots] = curve_numbers(curve, np.array(own))
        return packed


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
