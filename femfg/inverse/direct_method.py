"""The direct method of section 3.1: TAO's quasi-Newton method on the full nonlinear game."""

import math

from femfg.arrays import Array
from femfg.errors import BreakdownError, Stop
from femfg.inverse.least_squares.objective import InnerLimits, Objective
from femfg.inverse.series import LinearizedSeries, Series
from femfg.inverse.stopping import AMPLIFICATION, ROUGH, Progress
from femfg.runtime import parallel
from femfg.solvers.history import History
from femfg.solvers.state import State
from femfg.solvers.stopping import Goal

#: Warm-started solves reduce their error by this much, so it shrinks with the steps.
_REDUCTION = 1e-3
#: TAO is restarted with a fresh preconditioner after this many iterations,
_ROUND = 40
#: and given up after so many rounds without a step.
_STALLS = 3


class DirectMethod:
    """It is its own data term: `Objective.descend` calls it, and shows it each iterate."""

    gradient: Array
    #: Whether a solve has failed in the last round.
    _failed = False

    def __init__(
        self, series: Series, objective: Objective, state: State, history: History
    ) -> None:
        self._series, self._objective = series, objective
        self._unknowns = objective.unknowns
        self._state, self._history = state, history

    def converge(self, goal: Goal) -> Stop:
        self._progress, stalls = Progress(goal), 0
        self._finest = min(goal.tolerance, 1e-6) / AMPLIFICATION
        try:
            while not self._history.exhausted:
                if self._round():
                    return Stop.CONVERGED
                if (
                    stalls := stalls + 1 if self._iterations <= 1 and not self._failed else 0
                ) == _STALLS:
                    return Stop.CONVERGED if self._decrease < ROUGH else Stop.NO_DESCENT
        except BreakdownError as error:
            self._history.breakdown = error
            return error.stop
        return Stop.ITERATION_LIMIT

    def _round(self) -> bool:
        """One run of TAO, with one model of the Hessian. Says whether it has met the goal."""
        objective, unknowns, state = self._objective, self._unknowns, self._state
        self._origin = unknowns.vector(state.obstacle, state.parameters)
        self._trial = self._series.solve(self._origin, state, Goal(self._finest, _REDUCTION**2))
        state.adopt(self._trial)
        objective.model.update(state.fields, self._origin)
        self._misfit, self.gradient = self._differentiate()
        self._iterations, self._arrived, self._decrease = 0, False, math.inf
        # Bounds and edges move in a round's first step only, so rounds are short if there are any.
        smooth = objective.prior.quadratic and not unknowns.bounds.any
        limits = InnerLimits(
            lambda _: 1e-6 if smooth else 0.05, _ROUND, halvings=4, seeded=self._failed
        )
        self._failed = False
        step = objective.descend(self._origin, self, limits).step
        state.obstacle, _ = unknowns.split(unknowns.moved(self._origin, step))
        return self._arrived and (smooth or self._iterations == 1)

    def __call__(self, step: Array) -> tuple[float, Array] | None:
        try:
            goal = Goal(self._finest, _REDUCTION)
            self._trial = self._series.solve(self._origin + step, self._trial, goal)
            misfit, gradient = self._differentiate()
        except BreakdownError:
            self._failed = True
            return None
        return misfit - self._misfit, gradient

    def accept(self, step: Array, change: float, decrease: float) -> bool:
        unknowns, state = self._unknowns, self._state
        if parallel.anywhere(unknowns.comm, step):
            state.adopt(self._trial)
        if self._iterations == 0:
            change += unknowns.rms(step)
        change /= unknowns.size(state.obstacle)
        self._iterations, self._decrease = self._iterations + 1, decrease / self._variance
        self._history.record(state, change=change)
        self._arrived = self._progress.arrived(change, self._decrease)
        return self._arrived or self._history.exhausted

    def _differentiate(self) -> tuple[float, Array]:
        here = LinearizedSeries(self._series, self._trial, _REDUCTION)
        self._variance = self._objective.prior.unit(here.variance)
        return here.misfit, here.gradient()
