"""An inversion on one discretisation, from its plan to its obstacle. It never sees the true one."""

from dataclasses import replace

import numpy as np

from femfg.activity import announce
from femfg.data.problem import Problem
from femfg.game.system import System
from femfg.inverse.bayesian import Bayesian, ModelError
from femfg.inverse.empirical_bayes import EmpiricalBayes
from femfg.inverse.laplace import LaplaceApproximation
from femfg.inverse.misfit import Misfit, make_terms
from femfg.inverse.penalized import Penalized
from femfg.inverse.plan import Plan
from femfg.inverse.setting import Setting
from femfg.inverse.unknowns import Unknowns
from femfg.solvers.state import History, State


class Inversion:
    def __init__(self, system: System, problem: Problem, plan: Plan) -> None:
        case = problem.case
        assert case.game.obstacle is None and "obstacle" not in problem.fields
        self._system, self._sources, self.plan = system, problem.data, plan
        self.unknowns = Unknowns(system, case.inverse, plan.parameters)
        terms = make_terms(system, case.data, problem.data, plan.norm)
        self.misfit = Misfit(system, terms, plan.parameters)
        # With log b or parameters, the policy method need not have a fixed point.
        fallback = plan.method == "policy" and not (case.inverse.method or self.unknowns.linear)
        self.setting = Setting(
            system, self.unknowns, self.misfit, plan.method, case.solver, fallback
        )
        #: "matern", "h1", "tv", or None if there is none.
        self.prior: str | None = None if plan.gamma == 0 else case.inverse.penalty
        if self.prior == "auto":
            self.prior = "h1" if plan.gamma else "matern"
        self.gamma = plan.gamma or 0.0
        self.bayesian: Bayesian | None = None

    def first_state(self) -> State:
        """q = 0, with a constant b and the guesses of the parameters, within their bounds."""
        unknowns = self.unknowns
        level = np.log(self.setting.amplitude) if unknowns.positive else 0.0
        x = unknowns.join(np.full(unknowns.shape, level), unknowns.guesses)
        return State(self._system.at_rest(), *unknowns.split(unknowns.bounds.clip(x)))

    def run(
        self,
        state: State,
        history: History,
        tolerance: float,
        model_error: ModelError | None = None,
    ) -> bool:
        """Advance `state` to the solution, and say whether it got there."""
        if not self.plan.bayesian:
            search = Penalized(self.setting, self.plan, self.prior == "tv", self._sources)
            converged, self.gamma = search.run(state, history, tolerance), search.gamma
            return converged
        if state.restart.direct:
            self.plan = replace(self.plan, method="direct")
            self.setting = replace(self.setting, method="direct", has_fallback=False)
        self.bayesian = Bayesian(self.setting, model_error)
        converged = self.bayesian.run(state, history, tolerance)
        if not converged and self.setting.has_fallback and not history.exhausted:
            announce("Policy iteration does not settle: going on with the direct method")
            state.restart.direct, history.trouble = True, None
            return self.run(state, history, tolerance, model_error)
        if converged and self.prior != "matern":
            converged, self.gamma = self.bayesian.penalize(
                state, history, tolerance, self.prior == "tv", self.plan.gamma
            )
        return converged

    def posterior(self, state: State) -> LaplaceApproximation:
        """Under the Matérn prior, whichever prior led to `state`. The data must be readings."""
        bayes = self.bayesian.bayes if self.bayesian else EmpiricalBayes(self.setting)
        for _ in range(0 if self.prior == "matern" else 1 if self.bayesian else 2):
            bayes.revise(state, final=True)
        return LaplaceApproximation(self.setting, bayes, state)

    @property
    def centred(self) -> bool:
        """Whether b is given with mean zero, because the data leave its level open."""
        return self.setting.level_is_free and not self.unknowns.positive

    def center(self, state: State) -> None:
        """If b is `centred`, shift it to mean zero, or as near as the bounds allow. u follows."""
        if not self.centred or state.value is None:
            return
        state.obstacle, shifts = self.unknowns.levelled(state.obstacle)
        if not (grid := self._system.grid).stationary:
            rates = state.obstacle.shares(grid.stage_times) @ shifts
            later = np.cumsum((grid.dt * rates)[::-1])[::-1] - grid.dt * rates
            state.fields()[0].stages[:] += (later + grid.tau * rates)[:, None]
