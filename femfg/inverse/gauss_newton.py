"""The Gauss–Newton method with a trust region, on misfit + prior: the negative log-posterior.

Each iteration minimises the objective of the linearised game within the trust region, and solves
the game there. The ratio of the true decrease to the predicted one sets the radius. A step that
gains nothing is rejected.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from femfg.arrays import Array
from femfg.errors import BreakdownError, Stop
from femfg.inverse.least_squares.objective import Objective
from femfg.inverse.series import LinearizedSeries, Series, together
from femfg.inverse.starts import Optimum, attracted
from femfg.inverse.stopping import AMPLIFICATION, CLOSE, ROUGH, Progress
from femfg.inverse.trust_region import Step, destination, trust_region_step
from femfg.solvers.history import History
from femfg.solvers.state import State
from femfg.solvers.stopping import Goal

#: The first and the largest radius, in `Unknowns.step_norm`.
_RADIUS, _LARGEST = 1.0, 2.0
#: Below the first ratio the region shrinks, and above the second it grows.
_POOR, _GOOD = 0.25, 0.75
#: The solve that follows a step reduces the error of the tangent's prediction by this factor.
_REDUCTION = 1e-2
#: The method has stalled if so many steps gain nothing. Rejections shorten them a millionfold.
_PATIENCE = 10


@dataclass
class GaussNewton:
    series: Series
    objective: Objective
    state: State
    history: History
    #: Whether the Hessian is the game's, or else that of step (ii).
    coupled: bool = True
    #: Optima at which the method need not arrive again.
    known: list[Optimum] = field(default_factory=list)
    first_radius: float = _RADIUS
    linearize: Callable[[Series, State], LinearizedSeries] = LinearizedSeries

    def converge(self, goal: Goal) -> Stop:
        try:
            return self._minimize(goal)
        except BreakdownError as error:
            self.history.breakdown = error
            return error.stop

    def _minimize(self, goal: Goal) -> Stop:
        unknowns, prior, state = self.objective.unknowns, self.objective.prior, self.state
        accuracy = Goal(min(goal.tolerance, 1e-6) / AMPLIFICATION, _REDUCTION)
        x, progress = unknowns.vector(state.obstacle, state.parameters), Progress(goal)
        radius = self.first_radius
        here = self._linearize(x, accuracy, first=True)
        values = [value := here.misfit + prior.value(x)]
        while not self.history.exhausted:
            step, full_step = trust_region_step(here, self.objective, x, radius, self.coupled)
            trial = destination(self.objective, x, step.vector)
            unit = prior.unit(here.variance)
            change = unknowns.rms(step.vector) / unknowns.size(state.obstacle)
            predicted, gained = -step.of_misfit - prior.change(x, step.vector), -math.inf
            if solved := self._solve(trial, step, accuracy):
                misfit = self.series.misfit(solved)
                if (gained := here.misfit - misfit - prior.change(x, trial - x)) > 0:
                    state.adopt(solved)
                    x, value = trial, min(value, misfit + prior.value(trial))

            if poor := not gained > _POOR * abs(predicted):
                radius = min(radius, step.norm) / (2 if gained > 0 else 4)
            elif gained > _GOOD * predicted:
                radius = min(max(radius, 2 * step.norm), _LARGEST)
            self.history.record(
                state,
                change=change,
                objective=float(value),
                accepted=bool(gained > 0),
                radius=radius,
            )

            left, short = max(predicted, full_step.decrease) / unit, step.norm < _RADIUS
            arrived = progress.arrived(max(change, full_step.change), left, short)
            if arrived or attracted(self.known, state, value):
                return Stop.CONVERGED
            # The linearised game is no guide any more, and what it promises does not matter.
            if poor and predicted < unit / 2 and left < ROUGH:
                return Stop.CONVERGED
            values.append(value)
            stalled = len(values) > _PATIENCE and values[-1 - _PATIENCE] - value < CLOSE * unit
            if stalled or (poor and change < accuracy.tolerance):
                return Stop.NO_DESCENT
            # A rejection may be the fault of the solve and the adjoint, so both are improved.
            here = self._linearize(x, None if gained > 0 else accuracy)
        return Stop.ITERATION_LIMIT

    def _linearize(self, x: Array, accuracy: Goal | None, first: bool = False) -> LinearizedSeries:
        """At the state, after solving to this accuracy."""
        state, model, warm = self.state, self.objective.model, self.state.value is not None
        if accuracy is not None:
            solve, solved = partial(self.series.solve, x, state), None
            with suppress(BreakdownError):  # New bounds may have moved x far from the state.
                solved = solve(accuracy, nearby=True) if warm else None
            state.adopt(solved or solve(Goal(accuracy.tolerance)))
        if first or not model.reweighs:
            model.update(state.fields, x)
        return self.linearize(self.series, state)

    def _solve(self, x: Array, step: Step, accuracy: Goal) -> State | None:
        """From the tangent's prediction. A solve that fails is a step that is rejected."""
        values, starts = self.objective.unknowns.split(x), []
        each = zip(self.series.experiments, self.state.each, step.stages, strict=True)
        for experiment, state, (value, density) in each:
            system, u = experiment.system, state.fields.value.stages + value
            m = system.admissible(state.fields.density.stages + density)
            starts.append(State(state.policy, state.obstacle, restart=state.restart))
            starts[-1].move_to(
                system,
                system.fields(
                    *experiment.share.values(*values), u, m, state.fields.density.aggregates
                ),
            )
        try:
            return self.series.solve(x, together(starts), accuracy, nearby=True)
        except BreakdownError:
            return None
