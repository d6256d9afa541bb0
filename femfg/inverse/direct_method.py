"""The direct method of section 3.1: least squares over the full nonlinear game."""

import math
from dataclasses import dataclass, replace

from femfg.equations.system import System
from femfg.errors import BreakdownError
from femfg.forward.policy_iteration import known_obstacle
from femfg.forward.safeguard import Safeguard
from femfg.forward.state import Journal, State
from femfg.inverse.adjoint import CoupledAdjoint
from femfg.inverse.fields import Fields
from femfg.inverse.frozen import FrozenMap
from femfg.inverse.least_squares.objective import Effort, Objective
from femfg.inverse.misfit import Misfit
from femfg.inverse.unknowns import Unknowns
from femfg.model.arrays import Array
from femfg.model.settings import Solver
from femfg.runtime import parallel

#: Warm-started solves reduce their residual by this much, so their error shrinks with the steps.
_REDUCTION = 1e-3
#: The solve with which a round starts goes this far.
_FIRST_SOLVE = 1e-7
#: The unknowns are about two derivatives of the policy, and so this much less accurate.
_AMPLIFICATION = 100
#: TAO is restarted with a fresh preconditioner after this many iterations.
_ROUND = 40
#: A change of the misfit below this fraction of it drowns in the solvers' error.
_DROWNED = 1e-2
_STALLS = 3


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
        state = State(near.policy, obstacle, near.parameters | numbers, replace(near.memo), density)
        journal, system = Journal(max(self._solver.max_iterations, 200)), self._system
        accelerate = self._solver.acceleration == "anderson"
        safeguard = Safeguard(system, known_obstacle(system), state, journal, accelerate)
        if not safeguard.converge(tolerance, reduction):
            raise BreakdownError(journal.trouble or "a forward solve did not converge")
        return state

    def differentiate(self, x: Array, state: State, reduction: float) -> Point:
        """For the state that `solve` returned last."""
        fields = Fields(state.obstacle, *state.fields())
        misfit, sensitivity = self._misfit.evaluate(fields, coupled=True)
        frozen = FrozenMap(self._system, self._unknowns, fields)
        return Point(x, state, misfit, self._adjoint.gradient(frozen, sensitivity, reduction))


class DirectMethod:
    def __init__(
        self, system: System, objective: Objective, state: State, journal: Journal, solver: Solver
    ) -> None:
        self.objective, self.state, self.journal = objective, state, journal
        self.reduced = ReducedMisfit(system, objective.unknowns, objective.misfit, solver)

    def converge(self, tolerance: float, reduction: float = 0.0) -> bool:
        """Iterate until the next step would change x by less than 100 × `tolerance`, relatively.

        Or until that change is `reduction` times the first one.
        """
        journal, goal, stalls = self.journal, Goal(_AMPLIFICATION * tolerance, reduction), 0
        try:
            while not journal.exhausted and stalls < _STALLS:
                before = len(journal.history)
                if Round(self, goal, min(tolerance, 1e-6) / _AMPLIFICATION).run():
                    self.state.adopt(self.reduced.solve(self.x, self.state, tolerance))
                    return True
                stalls = stalls + 1 if len(journal.history) - before <= 1 else 0
            if stalls >= _STALLS:
                journal.trouble = "the line search found no better obstacle"
        except BreakdownError as error:
            journal.trouble = str(error)
        return False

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
            method.journal,
            goal,
            floor,
        )
        self._unknowns, self._origin, state = method.objective.unknowns, method.x, method.state
        state.adopt(
            self._reduced.solve(self._origin, state, max(floor, _FIRST_SOLVE), _FIRST_SOLVE)
        )
        self._objective.model.update(Fields(state.obstacle, *state.fields()), self._origin)
        self._accepted = self._trial = self._reduced.differentiate(self._origin, state, _REDUCTION)
        self.gradient = self._accepted.gradient
        #: The change of the misfit since the start of the round, at those two points.
        self._gain = self._trial_gain = 0.0
        self._change, self._iterations = math.inf, 0

    def run(self) -> bool:
        """Whether it has met the goal."""
        # Bounds and edges move in a round's first step only, so rounds are short if there are any.
        smooth = self._objective.bounds_step is None
        effort = Effort(lambda _: 1e-6 if smooth else 0.05, _ROUND, halvings=4)
        self._state.obstacle, _ = self._unknowns.split(
            self._objective.descend(self._origin, self, effort).x
        )
        return self._goal.met(self._change, 1.0) and (smooth or self._iterations == 1)

    def __call__(self, step: Array) -> tuple[float, Array] | None:
        accepted, x = self._accepted, self._origin + step
        if self._unknowns.trusted_share(accepted.x, x - accepted.x) < 1:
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
        return self._trial_gain, trial.gradient

    def accept(self, step: Array, remaining: float) -> bool:
        unknowns, first = self._unknowns, self._iterations == 0
        if parallel.anywhere(unknowns.comm, step):
            self._accepted, self._gain = self._trial, self._trial_gain
        self._state.adopt(self._accepted.state)
        self._change = (remaining + first * unknowns.rms(step)) / unknowns.size(self._accepted.x)
        self._iterations += 1
        self._journal.record(self._state, change=self._change)
        return self._goal.met(self._change, 1.0 if first else 0.5) or self._journal.exhausted
