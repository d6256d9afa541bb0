"""A fit on one discretisation, from its plan to its posterior. It never sees the true obstacle."""

from collections.abc import Sequence
from dataclasses import replace

from femfg.activity import announce
from femfg.errors import Stop
from femfg.inverse.empirical_bayes import EmpiricalBayes, ModelError
from femfg.inverse.member import Member
from femfg.inverse.plan import Plan
from femfg.inverse.posterior import Posterior
from femfg.inverse.priors.choice import PriorChoice
from femfg.inverse.series import Series
from femfg.inverse.tikhonov import Tikhonov
from femfg.solvers.continuation import FINAL
from femfg.solvers.history import History
from femfg.solvers.state import State


class Fit:
    def __init__(self, members: Sequence[Member], plan: Plan) -> None:
        self.plan, self.series, problem = plan, Series(members, plan), members[0].problem
        self.unknowns, self._sources = self.series.unknowns, problem.data
        #: "matern", "h1", "tv", or None if there is none.
        self.prior: str | None = None if plan.gamma == 0 else problem.case.inverse.penalty
        if self.prior == "auto":
            self.prior = "h1" if plan.gamma else "matern"
        if plan.calibrates:
            self.prior = "matern"
        self.gamma = plan.gamma or 0.0
        self.bayes: EmpiricalBayes | None = None

    def run(
        self,
        state: State,
        history: History,
        tolerance: float,
        model_error: ModelError | None = None,
    ) -> Stop:
        """Advance `state` to the solution.

        Policy iteration need not have a fixed point. Unless the case names it, Gauss–Newton then
        takes over.
        """
        if not state.restart.gauss_newton:
            stop = self._fit(state, history, tolerance, model_error)
            if stop in FINAL or not (self.plan.may_change and history.records):
                return stop
            announce("Policy iteration does not settle: going on with Gauss–Newton")
            state.restart = replace(state.restart, gauss_newton=True, diffusion=None)
        self.plan = replace(self.plan, method="gauss-newton", may_change=False)
        return self._fit(state, history, tolerance, model_error)

    def posterior(self, state: State) -> Posterior:
        """Under the Matérn prior, whichever prior led to `state`. The data must be readings."""
        coupled = not self.plan.frozen
        choice = self.bayes.choice if self.bayes else PriorChoice(self.series, coupled)
        if self.prior != "matern":
            for _ in range(1 if self.bayes else 2):
                choice.revise(state)
        elif coupled:
            choice.move_to(state)
        return Posterior(self.series, choice, state)

    def _fit(
        self, state: State, history: History, tolerance: float, model_error: ModelError | None
    ) -> Stop:
        total_variation = self.prior == "tv"
        if not self.plan.bayesian:
            search = Tikhonov(self.series, self.plan, total_variation, self._sources)
            stop, self.gamma = search.run(state, history, tolerance), search.gamma
            return stop
        self.bayes = EmpiricalBayes(self.series, self.plan, model_error)
        stop = self.bayes.run(state, history, tolerance)
        if stop is Stop.CONVERGED and self.prior != "matern":
            stop, self.gamma = self.bayes.penalize(
                state, history, tolerance, total_variation, self.plan.gamma
            )
        return stop
