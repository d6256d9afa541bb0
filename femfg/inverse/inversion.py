"""An inversion on one discretisation, from its plan to its obstacle. It never sees the true one."""

import numpy as np

from femfg.equations.system import System
from femfg.forward.state import Journal, State
from femfg.inverse.misfit import Misfit, make_terms
from femfg.inverse.penalized import Penalized
from femfg.inverse.plan import Plan
from femfg.inverse.setting import Setting
from femfg.inverse.unknowns import Unknowns
from femfg.model.problem import Problem
from femfg.runtime import parallel


class Inversion:
    def __init__(self, system: System, problem: Problem, plan: Plan) -> None:
        case = problem.case
        assert case.game.obstacle is None and "obstacle" not in problem.fields
        self._system, self.plan = system, plan
        self.unknowns = Unknowns(system, case.inverse, [])
        self.misfit = Misfit(system, make_terms(system, case.data, problem.data, plan.manner), [])
        self.setting = Setting(system, self.unknowns, self.misfit, plan.method, case.solver)
        self.strategy = Penalized(self.setting, plan, case.inverse.penalty, problem.data)

    def first_state(self) -> State:
        """q = 0, with a constant b and the guesses of the parameters, within their bounds."""
        unknowns = self.unknowns
        level = np.log(self.setting.amplitude) if unknowns.positive else 0.0
        x = unknowns.join(np.full(unknowns.shape, level), unknowns.guesses)
        return State(self._system.at_rest(), *unknowns.split(unknowns.bounds.clip(x)))

    def run(self, state: State, journal: Journal, tolerance: float) -> bool:
        """Advance `state` to the solution, and say whether it got there."""
        converged = self.strategy.run(state, journal, tolerance)
        if self.centred and state.value is not None:
            self._center(state)
        return converged

    @property
    def centred(self) -> bool:
        """Whether b is given with mean zero, because the data leave its level open."""
        return self.setting.floats and not self.unknowns.positive

    def _center(self, state: State) -> None:
        """Shift b to mean zero, or as near as the bounds allow. u shifts by ∫ shift dt."""
        system, unknowns, b = self._system, self.unknowns, state.obstacle
        lower, upper = (unknowns.rows(x) for x in (unknowns.bounds.lower, unknowns.bounds.upper))
        shifts = [
            np.clip(
                -system.calculus.mean(row),
                parallel.largest(system.comm, low - row),
                -parallel.largest(system.comm, row - high),
            )
            for row, low, high in zip(b.rows, lower, upper, strict=True)
        ]
        state.obstacle = b.like(np.clip(b.rows + np.array(shifts)[:, None], lower, upper))
        if not (grid := system.grid).stationary:
            rates = b.shares(grid.stage_times) @ shifts
            later = np.cumsum((grid.dt * rates)[::-1])[::-1] - grid.dt * rates
            state.fields()[0].stages[:] += (later + grid.tau * rates)[:, None]
