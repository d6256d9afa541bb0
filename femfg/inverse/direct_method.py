"""The direct method of section 3.1: least squares over the full nonlinear game."""

import math
from dataclasses import dataclass, replace

import numpy as np

from femfg.arrays import Array
from femfg.case.settings import Solver
from femfg.errors import BreakdownError
from femfg.game.system import System
from femfg.inverse.adjoint import CoupledAdjoint
from femfg.inverse.fields import Fields
from femfg.inverse.frozen import FrozenMap
from femfg.inverse.least_squares.objective import Effort, Objective
from femfg.inverse.misfit import Misfit
from femfg.inverse.unknowns import HELD, Unknowns
from femfg.runtime import parallel
from femfg.solvers.policy_iteration import known_obstacle
from femfg.solvers.safeguard import Safeguard
from femfg.solvers.state import History, State, mention_iteration

#: Warm-started solves reduce their residual by this much, so their error shrinks with the steps.
_REDUCTION = 1e-3
#: The solve with which a round starts goes this far.
_FIRST_SOLVE = 1e-7
#: The unknowns are about two derivatives of the policy, and so this much less accurate.
AMPLIFICATION = 100
#: TAO is restarted with a fresh preconditioner after this many iterations.
_ROUND = 40
#: A change of the misfit below this fraction of it drowns in the solvers' error.
_DROWNED = 1e-2
_STALLS = 3
#: A step in the parameters is a leap from this share of their usual reach.
_LEAP = 0.3
#: After a leap they are held, until the change of b has fallen by the first factor; in a stiff
#: problem, to the second. What is left of b's gradient leaks into their next step.
_CATCHING_UP, _CAUGHT_UP = 0.03, 3e-3


@dataclass(frozen=True)
class Point:
    """The game solved for one x, and the misfit there."""

    x: Array
    state: State
    misfit: float
    gradient: Array


class ReducedMisfit:
    """The misfit as a function of the unknowns alone."""

    def __init__(self, system: System, unknowns: Unknowns, misfit: Misfit, solver: Solver) -> None:
        self._system, self._unknowns, self._misfit, self._solver = system, unknowns, misfit, solver
        self._adjoint = CoupledAdjoint(system)

    def solve(self, x: Array, near: State, tolerance: float, reduction: float = 0.0) -> State:
        """Solve the game, starting from a solution for other unknowns."""
        obstacle, numbers = self._unknowns.split(x)
        density = near.density and near.density.copy()
        state = State(
            near.policy, obstacle, near.parameters | numbers, replace(near.restart), density
        )
        system = self._system
        history = History(max(self._solver.max_iterations, 200), [mention_iteration])
        accelerate = self._solver.acceleration == "anderson"
        safeguard = Safeguard(system, known_obstacle(system), state, history, accelerate)
        if not safeguard.converge(tolerance, reduction):
            raise BreakdownError(history.trouble or "a forward solve did not converge")
        return state

    def differentiate(self, x: Array, state: State, reduction: float) -> Point:
        """For the state that `solve` returned last."""
        fields = Fields(state.obstacle, *state.fields())
        misfit, sensitivity = self._misfit.evaluate(fields, coupled=True)
        frozen = FrozenMap(self._system, self._unknowns, fields)
        return Point(x, state, misfit, self._adjoint.gradient(frozen, sensitivity, reduction))


class DirectMethod:
    def __init__(
        self,
        system: System,
        objective: Objective,
        state: State,
        history: History,
        solver: Solver,
        stiff: bool,
    ) -> None:
        """If it is `stiff`, b and the parameters lie in a very narrow valley, as for exact data."""
        self.objective, self.state, self.history = objective, state, history
        self.reduced = ReducedMisfit(system, objective.unknowns, objective.misfit, solver)
        self._caught_up: Point | None = None
        #: Whether the last step in the parameters was a long one.
        self.leapt = False
        self._stiff = stiff

    def converge(self, tolerance: float, reduction: float = 0.0) -> bool:
        """Iterate until the next step would change x by less than 100 × `tolerance`, relatively.

        Or until that change is `reduction` times the first one. For a `stiff` problem, that also
        ends once b has caught up with a leap of the parameters, which outdates the Hessian's model.
        """
        history, goal, stalls = self.history, Goal(AMPLIFICATION * tolerance, reduction), 0
        unknowns = self.objective.unknowns
        floor, catch_up = (
            min(tolerance, 1e-6) / AMPLIFICATION,
            bool(unknowns.names) and unknowns.boldness > HELD,
        )
        try:
            while not history.exhausted and stalls < _STALLS:
                if catch_up:
                    self._catch_up(goal.change, floor)
                if reduction and self._stiff and self.leapt:
                    self.state.adopt(self.reduced.solve(self.x, self.state, tolerance))
                    return True
                before, turn = len(history.records), Round(self, goal, floor)
                if turn.run():
                    self.state.adopt(self.reduced.solve(self.x, self.state, tolerance))
                    return True
                catch_up = self.leapt = turn.leapt
                stalls = stalls + 1 if len(history.records) - before <= 1 and not catch_up else 0
            if stalls >= _STALLS:
                history.trouble = "the line search found no better obstacle"
        except BreakdownError as error:
            history.trouble = str(error)
        return False

    def _catch_up(self, change: float, floor: float) -> None:
        """Fit b to the parameters as they are. If their last leap did harm, shorten the next."""
        unknowns = self.objective.unknowns
        goal = Goal(min(change, _CAUGHT_UP), 0.0) if self._stiff else Goal(change, _CATCHING_UP)
        boldness, unknowns.boldness = unknowns.boldness, HELD
        try:
            for _ in range(_STALLS):
                if (turn := Round(self, goal, floor)).run() or self.history.exhausted:
                    break
        finally:
            unknowns.boldness = boldness
        if (last := self._caught_up) is not None:
            prior_change = self.objective.prior.change(last.x, turn.point.x - last.x)
            harmful = turn.point.misfit + prior_change > last.misfit
            unknowns.boldness = boldness / 3 if harmful else min(1.0, 1.5 * boldness)
        self._caught_up = turn.point

    @property
    def x(self) -> Array:
        return self.objective.unknowns.vector(self.state.obstacle, self.state.parameters)


@dataclass
class Goal:
    """The relative change of x at which the direct method stops."""

    change: float
    #: Once the first change is known, the goal is at least this fraction of it.
    reduction: float

    def met(self, change: float, margin: float) -> bool:
        self.change, self.reduction = max(self.change, self.reduction * change), 0.0
        return change < margin * self.change


class Round:
    """One run of TAO, with one model of the Hessian. It is the data term of that run."""

    def __init__(self, method: DirectMethod, goal: Goal, floor: float) -> None:
        """`floor` is the tolerance beyond which no forward solve goes."""
        self._objective, self._reduced = method.objective, method.reduced
        self._state, self._journal, self._goal, self._floor = (
            method.state,
            method.history,
            goal,
            floor,
        )
        self._unknowns, self._origin, state = method.objective.unknowns, method.x, method.state
        state.adopt(
            self._reduced.solve(self._origin, state, max(floor, _FIRST_SOLVE), _FIRST_SOLVE)
        )
        self._objective.model.update(Fields(state.obstacle, *state.fields()), self._origin)
        self.point = self._trial = self._reduced.differentiate(self._origin, state, _REDUCTION)
        self.gradient = self.point.gradient
        #: The change of the misfit since the start of the round, at those two points.
        self._gain = self._trial_gain = 0.0
        self._change, self._iterations = math.inf, 0
        #: Whether it has ended with a long step in the parameters.
        self.leapt = False

    def run(self) -> bool:
        """Whether it has met the goal."""
        # Bounds and edges move in a round's first step only, so rounds are short if there are any.
        unknowns = self._unknowns
        smooth = self._objective.prior.quadratic and not (
            unknowns.field_bounded or unknowns.positive
        )
        effort = Effort(lambda _: 1e-6 if smooth else 0.05, _ROUND, halvings=4)
        self._state.obstacle, _ = self._unknowns.split(
            self._objective.descend(self._origin, self, effort).x
        )
        met = self._goal.met(self._change, 1.0) and not self.leapt
        return met and (smooth or self._iterations == 1)

    def __call__(self, step: Array) -> tuple[float, Array] | None:
        accepted, x = self.point, self._origin + step
        if self._unknowns.positive and self._unknowns.strain(accepted.x, x - accepted.x) > 1.01:
            return None
        try:
            state = self._reduced.solve(x, self._trial.state, self._floor, _REDUCTION)
            self._trial = trial = self._reduced.differentiate(x, state, _REDUCTION)
        except BreakdownError:
            return None
        # A small difference of misfits drowns in the solvers' error; the trapezoidal rule not.
        slope = (trial.gradient + accepted.gradient) / 2
        smooth = parallel.dot(self._unknowns.comm, slope, x - accepted.x)
        small = abs(smooth) < _DROWNED * abs(accepted.misfit)
        self._trial_gain = self._gain + (smooth if small else trial.misfit - accepted.misfit)
        if self._iterations == 0 and self._is_leap(step):
            # A parameter and b trade off along a curved valley, which a line search would creep
            # along. A Gauss–Newton step leaves it, and b then catches up further on.
            self.leapt = True
        return self._trial_gain, trial.gradient

    def _is_leap(self, step: Array) -> bool:
        unknowns = self._unknowns
        alone = unknowns.join(np.zeros(unknowns.shape), unknowns.numbers(step))
        return unknowns.boldness * unknowns.strain(self._origin, alone) > _LEAP

    def insists(self) -> bool:
        return self.leapt

    def accept(self, step: Array, remaining: float) -> bool:
        unknowns, first = self._unknowns, self._iterations == 0
        if parallel.anywhere(unknowns.comm, step):
            self.point, self._gain = self._trial, self._trial_gain
        self._state.adopt(self.point.state)
        self._change = (remaining + first * unknowns.rms(step)) / unknowns.size(self.point.x)
        self._iterations += 1
        self._journal.record(self._state, change=self._change)
        met = self._goal.met(self._change, 1.0 if first else 0.5)
        return met or self.leapt or self._journal.exhausted
