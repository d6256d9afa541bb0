"""The numbers of a game. All lie in one UFL constant, so changing one compiles nothing."""

from functools import partial
from typing import Any

import dolfinx
import numpy as np
import ufl

from femfg.arrays import Array
from femfg.case.formula import Formula
from femfg.case.game import AXES, Game, Population, constants, formula, functions, unknowns
from femfg.case.parameters import Parameter, Values, bounds, check_guess, entries, owner, spline
from femfg.errors import InputError
from femfg.fem.assembly import TIMED
from femfg.fem.space import NodalSpace
from femfg.fem.symbolic import to_ufl
from femfg.game.company import Company
from femfg.game.curves import SLOTS, curve_at, curve_numbers
from femfg.runtime import parallel

QUADRATIC = Game.model_fields["hamiltonian"].default
_TIME, _FLOOR = range(2)
#: A fractional power of the density is rounded off below this fraction of its scale.
_ROUNDING = 1e-12


class Coefficients:
    """The time, ε, the parameters and the numbers in the formulas of H, F and u_T."""

    def __init__(self, space: NodalSpace, game: Population) -> None:
        self._space, mesh = space, space.mesh.dolfinx
        self._diffusion, self._x = game.diffusion, ufl.SpatialCoordinate(mesh)
        #: The value of each parameter that is a number. Only `assign` may change them.
        self.parameters = constants(game)
        self.entries = entries(unknowns(game))
        numbers = [0.0, _ROUNDING, *self.parameters.values()]
        self._slots = {name: _FLOOR + 1 + i for i, name in enumerate(self.parameters)}
        self._terms: dict[str, tuple[Any, dict[str, int]]] = {}
        for term in ("hamiltonian", "coupling", "terminal_cost"):
            definition, lifted = getattr(game, term), dict[str, float]()
            if isinstance(definition, str) and definition != QUADRATIC:
                definition, lifted = formula(
                    term, definition, game.parameters, game.populations
                ).lifted()
            self._terms[term] = definition, {n: len(numbers) + i for i, n in enumerate(lifted)}
            numbers += lifted.values()
        self._curves = {
            name: (spline(curve), slice(len(numbers) + i * SLOTS, len(numbers) + (i + 1) * SLOTS))
            for i, (name, curve) in enumerate(functions(game, "m").items())
        }
        self._constant = dolfinx.fem.Constant(mesh, np.pad(numbers, (0, SLOTS * len(self._curves))))
        self._constant.name, self._numbers = TIMED, self._constant.value
        #: The fields that any term may use.
        self.fields = {name: space.function() for name in functions(game, "space")}
        self.company = Company(space, game)
        guesses: Values = {name: entry.guess for name, entry in self.entries.items()}
        guesses |= {name: field_guess(space, name, game.parameters[name]) for name in self.fields}
        #: Those of the unknowns.
        self.values: Values = dict.fromkeys(guesses)
        self.assign(guesses)

    @property
    def diffusion(self) -> float:
        given = self._diffusion
        return self.parameters[given] if isinstance(given, str) else given

    def assign(self, values: Values) -> set[str]:
        """Take those that are unknowns of this game. Return the parameters that have changed."""
        changed = set()
        for name in (name for name in self.values if name in values):
            old, new = self.values[name], values[name]
            if new is old or (name in self.entries and new == old):
                continue
            self.values[name] = new
            changed.add(owner(name))
            if name in self._slots:
                self.parameters[name] = self._numbers[self._slots[name]] = float(new)
            elif name not in self.entries:
                self._space.assign(self.fields[name], new)
        for name in changed & self._curves.keys():
            curve, slots = self._curves[name]
            own = [value for entry, value in self.values.items() if owner(entry) == name]
            self._numbers[slots] = curve_numbers(curve, np.array(own))
        return changed

    def set_time(self, time: float, node: bool = False) -> None:
        """That of a stage, unless it is the horizon or that of another `node`."""
        self._numbers[_TIME] = time
        self.company.set_time(time, node)

    def set_density_scale(self, density: float) -> None:
        self._numbers[_FLOOR] = _ROUNDING * min(density, 1.0)

    def term(self, term: str, **arguments: Any) -> Any:
        """One term of the game, applied to UFL values of all its arguments but x and t."""
        (definition, slots), constant = self._terms[term], self._constant
        names = {name: constant[slot] for name, slot in (self._slots | slots).items()}
        for name, (_, place) in self._curves.items():
            names[name] = partial(curve_at, [constant[i] for i in range(place.start, place.stop)])
        return to_ufl(
            term,
            definition,
            names | self.fields,
            constant[_FLOOR],
            self.company.arguments(term, arguments["m"]),
            x=self._x,
            t=constant[_TIME],
            **arguments,
        )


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
