"""The numbers of a game. All lie in one UFL constant, so changing one compiles nothing."""

from collections.abc import Mapping
from typing import Any

import dolfinx
import numpy as np
import ufl

from femfg.case.game import Game, constants, formula
from femfg.fem.assembly import TIMED
from femfg.fem.symbolic import to_ufl

QUADRATIC = Game.model_fields["hamiltonian"].default
_TIME, _FLOOR = range(2)
#: A fractional power of the density is rounded off below this fraction of its scale.
_ROUNDING = 1e-12


class Coefficients:
    """The time, ε, the parameters and the numbers in the formulas of H, F and u_T."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, game: Game) -> None:
        self._diffusion, self._x = game.diffusion, ufl.SpatialCoordinate(mesh)
        #: The value of each parameter. Only `assign` may change them.
        self.parameters = constants(game)
        numbers = [0.0, _ROUNDING, *self.parameters.values()]
        self._slots = {name: _FLOOR + 1 + i for i, name in enumerate(self.parameters)}
        self._terms: dict[str, tuple[Any, dict[str, int]]] = {}
        for term in ("hamiltonian", "coupling", "terminal_cost"):
            definition, lifted = getattr(game, term), dict[str, float]()
            if isinstance(definition, str) and definition != QUADRATIC:
                definition, lifted = formula(term, definition, self.parameters).lifted()
            self._terms[term] = definition, {n: len(numbers) + i for i, n in enumerate(lifted)}
            numbers += lifted.values()
        #: The fields that any term may use.
        self.fields: dict[str, dolfinx.fem.Function] = {}
        self._constant = dolfinx.fem.Constant(mesh, np.array(numbers))
        self._constant.name, self._numbers = TIMED, self._constant.value

    @property
    def diffusion(self) -> float:
        given = self._diffusion
        return self.parameters[given] if isinstance(given, str) else given

    def assign(self, parameters: Mapping[str, float]) -> None:
        for name, value in parameters.items():
            self.parameters[name] = self._numbers[self._slots[name]] = float(value)

    def set_time(self, time: float) -> None:
        self._numbers[_TIME] = time

    def set_density_scale(self, density: float) -> None:
        self._numbers[_FLOOR] = _ROUNDING * min(density, 1.0)

    def term(self, term: str, **arguments: Any) -> Any:
        """One term of the game, applied to UFL values of all its arguments but x and t."""
        (definition, slots), constant = self._terms[term], self._constant
        names = {name: constant[slot] for name, slot in (self._slots | slots).items()}
        return to_ufl(
            term,
            definition,
            names,
            constant[_FLOOR],
            x=self._x,
            t=constant[_TIME],
            **arguments,
            **self.fields,
        )
