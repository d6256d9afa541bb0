"""One game with its data: the misfit as a function of the unknowns, with its derivatives."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from femfg.arrays import Array
from femfg.case.game import has_obstacle
from femfg.case.parameters import Values
from femfg.case.settings import Solver
from femfg.data.problem import Problem
from femfg.errors import BreakdownError, Stop
from femfg.fem.space import NodalSpace
from femfg.game.coupled import CoupledSystem
from femfg.game.fields import Change, Fields, Sensitivity
from femfg.game.linearization import Equations, Multipliers
from femfg.game.obstacle import Obstacle
from femfg.game.tasks import GameTask
from femfg.inverse.misfit import Misfit, Term, make_terms
from femfg.inverse.observations.comparisons import Likelihood
from femfg.inverse.observed_crowds import start_as_observed
from femfg.inverse.plan import Plan, wavenumbers
from femfg.inverse.unknowns.share import Share
from femfg.solvers.equilibrium import solve_game
from femfg.solvers.history import History, mention_iteration
from femfg.solvers.start import first_state
from femfg.solvers.state import State
from femfg.solvers.stopping import Goal

#: A linear solve reduces the error of its guess by the first factor, and for exact fields or
#: numbers alone by the second. With both, it goes down to the noise, as parameters and b can all
#: but cancel in the data.
_RTOL, _RTOL_EXACT = 2e-2, 1e-3

#: Derivatives by the rows of the unknown b, and by the parameters, as `Unknowns` has them.
type Slopes = tuple[Array | float, Values]


class Experiment:
    def __init__(
        self, system: CoupledSystem, problem: Problem, plan: Plan, home: NodalSpace
    ) -> None:
        """The unknown b and fields live in the space `home`."""
        self.share, self._plan = Share(system, problem, plan.parameters, home), plan
        self.problem, case = problem, problem.case
        assert not self.share.recovers or (
            not has_obstacle(case.game) and "obstacle" not in problem.fields
        )
        self.system, self.equations, self.solver = system, Equations(system), case.solver
        terms = make_terms(system, case.data, problem.data, plan.norm)
        self.misfit = Misfit(system, terms, self.share.numbers + self.share.fields)
        #: The size of b that the data suggest.
        self.amplitude = _amplitude(system, terms)
        #: The adjoint of the last gradient, as a guess for the next.
        self.adjoint: Multipliers | None = None

    @property
    def level_is_free(self) -> bool:
        """Whether a constant in b is in the null space. With an exit, it is the cost of staying."""
        seen = [
            term.observation.system for term in self.misfit.terms if term.observation.sees_level
        ]
        each = self.system.populations
        # Those who switch compare their values, and a constant need not change those alike.
        unlike = (
            self.problem.case.inverse.obstacle == "each"
            or len({own.game.discount for own in each}) > 1
        )
        return not (self.system.switching and unlike) and all(
            own.ergodic or not (own in seen or own.doors.exits) for own in each
        )

    @property
    def rtol(self) -> float:
        blocks = [term.comparison for term in self.misfit.terms]
        noises = [c.sigma / c.rms for c in blocks if isinstance(c, Likelihood)]
        if not noises or self._plan.calibrates:
            return _RTOL_EXACT
        return min(_RTOL, *noises) if self._plan.parameters else _RTOL

    def first_state(self, obstacle: Obstacle, parameters: Values) -> State:
        """The case's start, or q = 0; but among others, the best response to where the data show
        them.
        """
        state = first_state(self.system, *self.share.values(obstacle, parameters))
        if self.system.start is None:
            start_as_observed(self.system, self.problem, state)
        return state

    def solve(
        self, obstacle: Obstacle, parameters: Values, start: State, goal: Goal, nearby: bool
    ) -> State:
        """The equilibrium for these unknowns. `start` is left as it is."""
        equations, work = self.solving(obstacle, parameters, start, goal, nearby, "")
        return work(equations)

    def solving(
        self, obstacle: Obstacle, parameters: Values, start: State, goal: Goal, nearby: bool,
        name: str,
    ) -> GameTask[State]:  # fmt: skip
        """`solve` as a task. Its errors have the `name` of the experiment."""
        obstacle, parameters = self.share.values(obstacle, parameters)
        density, restart = start.density and start.density.copy(), replace(start.restart)
        state = State(start.policy, obstacle, parameters, restart, density, start.value)
        return self.equations, partial(_solved, self.solver, state, goal, nearby, name)


def _solved(
    solver: Solver, state: State, goal: Goal, nearby: bool, name: str, equations: Equations
) -> State:
    history = History(max(solver.max_iterations, 200), [mention_iteration])
    try:
        stop = solve_game(equations, solver, state, history, goal, nearby)
        if stop not in (Stop.CONVERGED, Stop.ROUND_OFF):
            raise history.breakdown or BreakdownError(stop, "a forward solve did not converge")
    except BreakdownError as error:
        raise BreakdownError(error.stop, f"in {name}, " * bool(name) + str(error)) from None
    return state


def _responses(
    fields: Fields, steps: Sequence[tuple[Obstacle, Values]], rtol: float, equations: Equations
) -> list[Change]:
    linear = equations.linearize(fields)
    return [linear.respond(*step, rtol) for step in steps]


def _amplitude(system: CoupledSystem, terms: list[Term]) -> float:
    """That of a lowest eigenmode which would explain the variation of the data.

    Agents who hurry to an exit also pay as much for staying as for moving. Walkers pay 1.
    """
    if any(own.walkers for own in system.populations):
        return 1.0
    longest, _ = wavenumbers(system)
    sizes = (t.comparison.variation / t.observation.transfer_function(longest) for t in terms)
    speed = (
        max((t.observation.speed(t.comparison) for t in terms), default=0.0)
        if system.has_exit
        else 0.0
    )
    return max(sizes, default=0.0) + speed**2 / 2 or system.scales.cost


class LinearizedExperiment:
    """At an equilibrium."""

    def __init__(self, experiment: Experiment, fields: Fields, rtol: float | None = None) -> None:
        self._experiment, self._system, self.share = experiment, experiment.system, experiment.share
        self.fields, self.misfit = fields, experiment.misfit.at(fields)
        self.game, self._rtol = experiment.equations.linearize(fields), rtol or experiment.rtol

    def gradient(self) -> Slopes:
        """That of the misfit. Without a guess, its adjoint is solved for twice."""
        experiment, sensitivity = self._experiment, self.misfit.sensitivity(coupled=True)
        guess, experiment.adjoint = experiment.adjoint, None
        guess = guess or self.game.adjoint(sensitivity, self._rtol)
        experiment.adjoint = self.game.adjoint(sensitivity, self._rtol, guess)
        return self.transpose(sensitivity, experiment.adjoint)

    def tangent(self, obstacle: Obstacle, steps: Values, coupled: bool = True) -> Change:
        """How a change of the unknowns changes b, u and, if they are `coupled`, m."""
        return self.game.respond(
            *self.share.change(self.fields, obstacle, steps), self._rtol, coupled
        )

    def tangents(self, steps: Sequence[tuple[Obstacle, Values]]) -> GameTask[list[Change]]:
        """Gives the `tangent` for each."""
        own = [self.share.change(self.fields, *step) for step in steps]
        return self._experiment.equations, partial(_responses, self.fields, own, self._rtol)

    def hessian(self, change: Change, coupled: bool = True) -> tuple[float, Slopes]:
        """½ s·H s and H s with the Gauss–Newton Hessian H, from the `tangent` of a step s."""
        quadratic, sensitivity = self.misfit.curvature(change, coupled=True)
        multipliers = self.game.adjoint(sensitivity, self._rtol, coupled=coupled)
        return quadratic, self.transpose(sensitivity, multipliers)

    def transpose(self, sensitivity: Sensitivity, multipliers: Multipliers) -> Slopes:
        share, slopes = self.share, sensitivity.parameters
        rows = self._system.load_transposed(self.fields.obstacle, multipliers.hjb)
        for name in share.numbers + share.fields:
            slopes[name] += self.game.slope(name, sensitivity, multipliers)
        return share.pull_back(self.fields, sensitivity.obstacle + rows, slopes)
