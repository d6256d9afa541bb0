"""The three ways to minimise an objective."""

from typing import Protocol

from femfg.errors import Stop
from femfg.inverse.direct_method import DirectMethod
from femfg.inverse.gauss_newton import GaussNewton
from femfg.inverse.least_squares.objective import Objective
from femfg.inverse.plan import Plan
from femfg.inverse.policy_iteration import step_two
from femfg.inverse.series import Series
from femfg.solvers.history import History
from femfg.solvers.policy_iteration import PolicyIteration
from femfg.solvers.state import State
from femfg.solvers.stopping import Goal


class Method(Protocol):
    def converge(self, goal: Goal) -> Stop:
        """Advance the state."""


def start_method(
    plan: Plan, series: Series, objective: Objective, state: State, history: History
) -> Method:
    if plan.method == "gauss-newton" or not plan.linear:
        coupled = plan.method != "policy"
        return GaussNewton(series, objective, state, history, coupled)
    if plan.method == "direct":
        return DirectMethod(series, objective, state, history)
    system, accelerate = series.system, series.lead.solver.acceleration == "anderson"
    return PolicyIteration(
        system, step_two(system, objective), state, history, accelerate, plan.persistent
    )
