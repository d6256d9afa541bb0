"""One game with its data: the misfit as a function of the unknowns, and its exact derivatives.

The methods know the game through this class alone. Misfits, gradients and Hessians of several
experiments add.
"""

from dataclasses import replace

import numpy as np

from femfg.arrays import Array
from femfg.data.problem import Problem
from femfg.errors import BreakdownError, Stop
from femfg.game.fields import Change, Fields, Sensitivity
from femfg.game.linearization import Equations, Multipliers
from femfg.game.system import System
from femfg.inverse.misfit import Misfit, Term, make_terms
from femfg.inverse.observations.comparisons import Likelihood
from femfg.inverse.plan import Plan, wavenumbers
from femfg.inverse.unknowns.parameters import ParametersAlone
from femfg.inverse.unknowns.vector import Unknowns
from femfg.runtime import parallel
from femfg.solvers.equilibrium import solve_game
from femfg.solvers.history import History, mention_iteration
from femfg.solvers.state import State
from femfg.solvers.stopping import Goal

#: A linear solve reduces the error of its guess by the first factor, and for exact fields by the
#: second. With parameters it goes down to the noise, as they and b can all but cancel in the data.
_RTOL, _RTOL_EXACT = 2e-2, 1e-3


class Experiment:
    def __init__(self, system: System, problem: Problem, plan: Plan) -> None:
        case = problem.case
        given = case.inverse.obstacle == "given"
        assert given or (case.game.obstacle is None and "obstacle" not in problem.fields)
        self.system, self.equations, self.solver = system, Equations(system), case.solver
        terms = make_terms(system, case.data, problem.data, plan.norm)
        self.misfit = Misfit(system, terms, plan.parameters)
        #: The size of b that the data suggest.
        self.amplitude = _amplitude(system, terms)
        self.unknowns = (
            ParametersAlone(system, problem, plan.parameters)
            if given
            else Unknowns(system, case.inverse, plan.parameters, self.amplitude)
        )
        #: The adjoint of the last gradient, as a guess for the next.
        self.adjoint: Multipliers | None = None

    @property
    def level_is_free(self) -> bool:
        """Whether a constant in b is in the null space. With an exit, it is the cost of staying."""
        seen = any(term.observation.sees_level for term in self.misfit.terms)
        return self.system.ergodic or not (seen or self.system.doors.exits)

    @property
    def centred(self) -> bool:
        """Whether b is given with mean zero for that reason."""
        return self.level_is_free and self.unknowns.transform.linear

    @property
    def level_is_held(self) -> bool:
        """Whether b is positive instead, at a level that the prior sets."""
        return self.level_is_free and not self.unknowns.transform.linear

    @property
    def rtol(self) -> float:
        blocks = [term.comparison for term in self.misfit.terms]
        if not (noises := [c.sigma / c.rms for c in blocks if isinstance(c, Likelihood)]):
            return _RTOL_EXACT
        return min(_RTOL, *noises) if self.unknowns.names else _RTOL

    def solve(self, x: Array, start: State, goal: Goal, nearby: bool = False) -> State:
        """The equilibrium for these unknowns. `start` is left as it is."""
        obstacle, parameters = self.unknowns.split(x)
        density, restart = start.density and start.density.copy(), replace(start.restart)
        state = State(start.policy, obstacle, parameters, restart, density, start.value)
        history = History(max(self.solver.max_iterations, 200), [mention_iteration])
        stop = solve_game(self.equations, self.solver, state, history, goal, nearby)
        if stop not in (Stop.CONVERGED, Stop.ROUND_OFF):
            raise history.breakdown or BreakdownError(stop, "a forward solve did not converge")
        return state


def _amplitude(system: System, terms: list[Term]) -> float:
    """That of a lowest eigenmode which would explain the variation of the data.

    Agents who hurry to an exit also pay as much for staying as for moving.
    """
    longest, _ = wavenumbers(system)
    sizes = (t.comparison.variation / t.observation.transfer_function(longest) for t in terms)
    speed = max(t.observation.speed(t.comparison) for t in terms) if system.doors.exits else 0.0
    return max(sizes) + speed**2 / 2 or system.scales.cost


class LinearizedExperiment:
    """At an equilibrium."""

    def __init__(self, experiment: Experiment, fields: Fields, rtol: float | None = None) -> None:
        self._experiment, self._system = experiment, experiment.system
        self._unknowns = experiment.unknowns
        self.fields, self.misfit = fields, experiment.misfit.at(fields)
        self.game, self._rtol = experiment.equations.linearize(fields), rtol or experiment.rtol

    def gradient(self) -> Array:
        """That of the misfit. Without a guess, its adjoint is solved for twice."""
        experiment, sensitivity = self._experiment, self.misfit.sensitivity(coupled=True)
        guess, experiment.adjoint = experiment.adjoint, None
        guess = guess or self.game.adjoint(sensitivity, self._rtol)
        experiment.adjoint = self.game.adjoint(sensitivity, self._rtol, guess)
        return self._transpose(sensitivity, experiment.adjoint)

    def tangent(self, step: Array, coupled: bool = True) -> Change:
        """How a step in the unknowns changes b, u and, if they are `coupled`, m."""
        self._system.assign(self.fields.parameters)
        obstacle, numbers = self._unknowns.change(self.fields.obstacle, step)
        return self.game.respond(obstacle, numbers, self._rtol, coupled)

    def hessian(self, change: Change, coupled: bool = True) -> tuple[float, Array]:
        """½ s·H s and H s with the Gauss–Newton Hessian H, from the `tangent` of a step s."""
        quadratic, sensitivity = self.misfit.curvature(change, coupled=True)
        multipliers = self.game.adjoint(sensitivity, self._rtol, coupled=coupled)
        return quadratic, self._transpose(sensitivity, multipliers)

    def _transpose(self, sensitivity: Sensitivity, multipliers: Multipliers) -> Array:
        system, obstacle, numbers = self._system, self.fields.obstacle, sensitivity.parameters
        rows = sensitivity.obstacle + system.load_transposed(obstacle, multipliers.hjb)
        for name in self._unknowns.names:
            part = self.game.by_parameter(name)
            steps = np.einsum("ij,ij->i", multipliers.hjb, part.hjb)
            steps += np.einsum("ij,ij->i", multipliers.fokker_planck, part.fokker_planck)
            local = system.grid.dt @ steps + multipliers.terminal @ part.terminal
            numbers[name] += float(parallel.total(system.comm, local))
        return self._unknowns.gradient(obstacle, rows, numbers)
