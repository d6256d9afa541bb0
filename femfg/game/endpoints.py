"""The initial density and the terminal cost in the finite element space."""

from functools import lru_cache

import numpy as np
import scipy.sparse
import ufl

from femfg.arrays import Array
from femfg.case.game import Population, exit_variables, functions, sees_density, variables
from femfg.case.parameters import Values, owner
from femfg.case.spelling import spell
from femfg.data.problem import Problem
from femfg.data.readings import Readings
from femfg.errors import InputError, rejected_trial
from femfg.fem.calculus import Calculus
from femfg.fem.crowd import Crowd, first_crowd
from femfg.fem.space import NodalSpace
from femfg.fem.time_grid import Trajectory
from femfg.game.coefficients import Point
from femfg.game.forms import Forms
from femfg.game.keys import Packed, packed, unpacked
from femfg.game.loads import FormLoad, Load
from femfg.game.schemes.walkers import Walkers
from femfg.game.surroundings import Surroundings, own_key
from femfg.game.transfer import EFFORT, Transfer
from femfg.runtime import parallel

#: The kinds of aggregates that are a part of u(·, T): the planner's toll, and the cost that brings
#: a crowd to its final density.
FINAL_TOLL, ARRIVAL = "final toll", "arrival"
_INITIAL = "initial_density"


class InitialDensity:
    """m₀. It is projected, except where only nodal values keep it non-negative.

    With an unknown field, it has its nodal values. Its attributes are those of the guesses.
    """

    def __init__(
        self, problem: Problem, calculus: Calculus, transfer: Transfer, joined: bool,
        guesses: Values,
    ) -> None:  # fmt: skip
        """It may be empty if the population is `joined` by agents of others."""
        game, space, mass = problem.case.game, calculus.space, problem.case.game.mass
        source = problem.fields.get("initial_density")
        #: The agents that it was smoothed from, if the case gives no initial density.
        self.crowd: Crowd | None = None
        if source is None and problem.case.time.stationary:
            source = "1"
        elif source is None:
            may_be_empty = not isinstance(mass, float) and any(b.tracked for b in game.boundary)
            self.crowd = first_crowd(calculus, problem.first_seen(), may_be_empty)
            source = space.function(self.crowd.density) if self.crowd else "0"
            mass = (
                mass if isinstance(mass, float) else self.crowd.agents if self.crowd else "as given"
            )
        self._calculus, self._transfer, self._source, self._mass = calculus, transfer, source, mass
        #: The unknowns that it depends on.
        self.unknowns = sorted(variables(game, "initial_density") & guesses.keys())
        self._guesses = guesses = {name: guesses[name] for name in self.unknowns}
        nodal = any(map(np.ndim, guesses.values()))
        #: The space in which the terminal cost sees it.
        self.fine_space = space if calculus.lumped else transfer.rich
        self._sampled = space if nodal else self.fine_space
        self._rough = (
            None if nodal else transfer.integrated(_INITIAL, source, monotone=space.degree == 1)
        )
        self._may_be_empty = any(block.feeds for block in game.boundary) or joined
        self.field, self.fine, self.mass = self._discretized(guesses)
        if self._sampled is not self.fine_space:
            self.fine = transfer.interpolate(_INITIAL, space.function(self.fine), self.fine_space)
        self._at = lru_cache(3)(self._moved)

    def at(self, parameters: Values) -> Array:
        if not parameters.keys() & self.unknowns:
            return self.field
        return self._at(packed(self._guesses | parameters, self.unknowns))

    def unscaled(self, parameters: Values) -> Array:
        """The nodal values of its formula."""
        values = {name: parameters.get(name, guess) for name, guess in self._guesses.items()}
        return self._transfer.interpolate(_INITIAL, self._source, parameters=values)

    @property
    def is_scaled(self) -> bool:
        return self._mass != "as given"

    def _moved(self, values: Packed) -> Array:
        with rejected_trial():
            return self._discretized(unpacked(values))[0]

    def _discretized(self, values: Values) -> tuple[Array, Array, float]:
        calculus, transfer, space = self._calculus, self._transfer, self._calculus.space
        unscaled = transfer.interpolate(_INITIAL, self._source, self._sampled, 0.0, values)
        if self.crowd is None:
            _check_sign(self._sampled, unscaled, _INITIAL)
        if self._rough:
            field = self._rough(0.0, values, EFFORT)
            unscaled = field if calculus.lumped else unscaled
        else:
            field = unscaled if self._sampled is space else transfer.project(unscaled, "L2")
        mass = float(self._mass or 1) if self.is_scaled else calculus.integral(field)
        if mass == 0 and self._may_be_empty and not parallel.anywhere(space.comm, field):
            return field, unscaled, mass
        fine = unscaled * (mass / _mass(calculus, field))
        if space.degree == 1 and not self._rough:
            field = transfer.interpolate(_INITIAL, self._source, parameters=values)
        return field * (mass / _mass(calculus, field)), fine, mass


def final_density(
    problem: Problem, calculus: Calculus, transfer: Transfer, mass: float
) -> Array | None:
    """m₁, taken as m₀ is, with this mass."""
    if (source := problem.fields.get(key := "final_density")) is None:
        return None
    space = calculus.space if calculus.space.degree == 1 else transfer.rich
    _check_sign(space, field := transfer.interpolate(key, source, space), key)
    if rough := transfer.integrated(key, source, monotone=calculus.space.degree == 1):
        field = rough(0.0, {}, EFFORT)
    elif space is not calculus.space:
        field = transfer.project(field, "L2")
    if not (own := calculus.integral(field)) > 0:
        raise InputError("game.final_density: it has no mass on this mesh, so nobody can reach it.")
    return field * (mass / own)


class TerminalCost:
    """u(·, T), projected in H¹; or in L², if it depends on the final density or an unknown field.

    For walkers who state none, it is the free walking time to the nearest exit.
    """

    def __init__(
        self, problem: Problem, calculus: Calculus, transfer: Transfer, forms: Forms,
        initial: InitialDensity, others: Surroundings, walkers: Walkers | None,
    ) -> None:  # fmt: skip
        self._calculus, self._transfer, self._initial = calculus, transfer, initial
        self._source, space = problem.fields.get("terminal_cost"), calculus.space
        game = problem.case.game
        assert isinstance(game, Population)
        self._walkers = walkers if self._source is None and game.final_density is None else None
        #: The names that it depends on.
        self.variables = variables(game, "speed" if self._walkers else "terminal_cost")
        self.variables |= exit_variables(game) if self._walkers else set()
        self._represent, self._horizon = (
            lru_cache(3)(self._represented),
            problem.case.time.horizon or 0.0,
        )
        kinds = [FINAL_TOLL] * game.cooperative + [ARRIVAL] * (game.final_density is not None)
        self._added = {
            own_key(kind, game): others.symbol("end", own_key(kind, game)) for kind in kinds
        }
        #: ∫ u_T v, if that depends on the final mean field.
        self.load: Load | None = None
        self._felt = ["m", *others.terms["terminal_cost"]]
        self._felt += sorted(variables(game, "terminal_cost") & functions(game, "space").keys())
        if sees_density(game, "terminal_cost") or self._felt[1:]:
            first, final = initial.fine_space.function(initial.fine), space.function()
            cost = forms.terminal_cost(first, final, ufl.TestFunction(space.V))
            self.load = FormLoad(space, cost, space.function(), final, forms.copies)

    def __call__(self, density: Trajectory, point: Point) -> Array:
        point = point.at(self._horizon)
        if self._walkers:
            used = (item for item in point.entries.items() if owner(item[0]) in self.variables)
            cost = self._walkers.free_walking_time(self._horizon, *used)
        elif self.load:
            dual = self.load.kernel.vector(m := density[-1], m, given=point)
            cost = self._calculus.inverse_mass(dual)
        elif self._source is None:
            cost = self._calculus.space.zeros()
        else:
            cost = self._represent(*(x for x in point.numbers.items() if x[0] in self.variables))
        return sum(map(point.read, self._added.values()), cost)

    def slopes(self, density: Trajectory, point: Point) -> dict[str, scipy.sparse.csr_array]:
        """The local matrices of ∂(M u_T), by m(T) and by each field that it sees.

        They are symmetric.
        """
        slopes = dict.fromkeys(self._added, self._calculus.local_mass)
        for name in self._felt:
            if kernel := self.load and self.load.slope(name):
                slopes[name] = kernel.local_matrix(
                    m := density[-1], m, given=point.at(self._horizon)
                )
        return slopes

    def _represented(self, *numbers: tuple[str, float]) -> Array:
        transfer, initial, lumped = self._transfer, self._initial, self._calculus.lumped
        if isinstance(self._source, Readings) and not lumped:
            return transfer.represent("terminal_cost", self._source, "H1")
        values = transfer.interpolate(
            "terminal_cost", self._source, initial.fine_space, 0.0, dict(numbers), m0=initial.fine
        )
        return values if lumped else transfer.project(values, "H1")


def _mass(calculus: Calculus, density: Array) -> float:
    mass = calculus.integral(density)
    if not 0 < mass < np.inf:
        raise InputError(
            "game.initial_density: it has no mass on this mesh. It must be positive somewhere, "
            'over more than a cell. An empty room needs mass = "as given" and an entrance.'
        )
    return mass


def _check_sign(space: NodalSpace, values: Array, key: str) -> None:
    floor = -1e-10 * parallel.largest(space.comm, np.abs(values))
    lowest = min(
        space.comm.allgather(
            (values.min(), spell(space.points[values.argmin()])) if len(values) else (np.inf, "")
        )
    )
    if lowest[0] < floor:
        raise InputError(
            f"game.{key}: a density cannot be negative, but it is {lowest[0]:.3g} at {lowest[1]}."
        )
