"""The initial density and the terminal cost in the finite element space."""

from functools import lru_cache

import numpy as np
import scipy.sparse
import ufl

from femfg.arrays import Array
from femfg.case.game import sees_density, variables
from femfg.case.parameters import owner
from femfg.case.spelling import spell
from femfg.case.tracks import Tracks
from femfg.data.problem import Problem
from femfg.data.readings import Readings
from femfg.errors import InputError
from femfg.fem.assembly import FormKernel
from femfg.fem.calculus import Calculus
from femfg.fem.crowd import Crowd, first_crowd
from femfg.fem.space import NodalSpace
from femfg.fem.time_grid import Trajectory
from femfg.game.coefficients import Point
from femfg.game.forms import Forms
from femfg.game.other_populations import OtherPopulations
from femfg.game.schemes.walkers import Walkers
from femfg.game.transfer import EFFORT, Transfer
from femfg.runtime import parallel


class InitialDensity:
    """m₀. It is projected, except where only nodal values keep it non-negative."""

    def __init__(self, problem: Problem, calculus: Calculus, transfer: Transfer) -> None:
        space, mass, boundary = calculus.space, problem.case.game.mass, problem.case.game.boundary
        source = problem.fields.get("initial_density")
        tracks = [data for data in problem.data if isinstance(data, Tracks)]
        #: The agents that it was smoothed from, if the case gives no initial density.
        self.crowd: Crowd | None = None
        if source is None and problem.case.time.stationary:
            source = "1"
        elif source is None:
            may_be_empty = not isinstance(mass, float) and any(b.tracked for b in boundary)
            self.crowd = first_crowd(calculus, tracks, may_be_empty)
            source = space.function(self.crowd.density) if self.crowd else "0"
            mass = (
                mass if isinstance(mass, float) else self.crowd.agents if self.crowd else "as given"
            )

        #: The space in which the terminal cost sees it.
        self.fine_space = space if calculus.lumped else transfer.rich
        unscaled = transfer.interpolate("initial_density", source, self.fine_space)
        if self.crowd is None:
            _check_sign(self.fine_space, unscaled)
        if rough := transfer.integrated("initial_density", source, monotone=space.degree == 1):
            field = rough(0.0, {}, EFFORT)
            unscaled = field if calculus.lumped else unscaled
        else:
            field = unscaled if calculus.lumped else transfer.project(unscaled, "L2")
        self.mass = calculus.integral(field) if mass == "as given" else float(mass or 1)
        fed = any(block.feeds for block in boundary)
        if self.mass == 0 and fed and not parallel.anywhere(space.comm, field):
            self.field, self.fine = field, unscaled
            return
        self.fine = unscaled * (self.mass / _mass(calculus, field))
        if space.degree == 1 and not rough:
            field = transfer.interpolate("initial_density", source)
        self.field = field * (self.mass / _mass(calculus, field))


class TerminalCost:
    """u(·, T), projected in H¹; or in L², if it depends on the final density.

    For walkers who state none, it is the free walking time to the nearest exit.
    """

    def __init__(
        self, problem: Problem, calculus: Calculus, transfer: Transfer, forms: Forms,
        initial: InitialDensity, others: OtherPopulations, walkers: Walkers | None,
    ) -> None:  # fmt: skip
        self._calculus, self._transfer, self._initial = calculus, transfer, initial
        self._source, space = problem.fields.get("terminal_cost"), calculus.space
        self._walkers = walkers if self._source is None else None
        #: The names that it depends on.
        self.variables = variables(problem.case.game, "speed" if self._walkers else "terminal_cost")
        self._represent = lru_cache(3)(self._represented)
        #: Whether it depends on any final density.
        self.crowded = sees_density(problem.case.game, "terminal_cost")
        self._horizon = problem.case.time.horizon or 0.0
        if self.crowded:
            first, final = initial.fine_space.function(initial.fine), space.function()
            cost = forms.terminal_cost(first, final, ufl.TestFunction(space.V))
            self._cost = FormKernel(space, cost, [final])
            densities = {"m": final, **others.terms["terminal_cost"]}
            self._slopes = {
                name: FormKernel(space, ufl.derivative(cost, function), [final])
                for name, function in densities.items()
                if name in self.variables
            }

    def __call__(self, density: Trajectory, point: Point) -> Array:
        if self._walkers:
            used = (item for item in point.entries.items() if owner(item[0]) in self.variables)
            return self._walkers.free_walking_time(self._horizon, *used)
        if self.crowded:
            dual = self._cost.vector(density[-1], given=point.at(self._horizon))
            return self._calculus.inverse_mass(dual)
        return self._represent(
            *(item for item in point.numbers.items() if item[0] in self.variables)
        )

    def slopes(self, density: Trajectory, point: Point) -> dict[str, scipy.sparse.csr_array]:
        """The local matrices of ∂(M u_T)/∂m(T), for m and the others. They are symmetric."""
        if not self.crowded:
            return {}
        m, at_end = density[-1], point.at(self._horizon)
        return {name: kernel.local_matrix(m, given=at_end) for name, kernel in self._slopes.items()}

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


def _check_sign(space: NodalSpace, values: Array) -> None:
    floor = -1e-10 * parallel.largest(space.comm, np.abs(values))
    lowest = min(
        space.comm.allgather(
            (values.min(), spell(space.points[values.argmin()])) if len(values) else (np.inf, "")
        )
    )
    if lowest[0] < floor:
        raise InputError(
            f"game.initial_density: a density cannot be negative, but it is {lowest[0]:.3g} "
            f"at {lowest[1]}."
        )
