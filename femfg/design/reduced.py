"""A functional of the game as a function of its unknowns alone, with the adjoint's gradient."""

from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from femfg.arrays import Array
from femfg.case.game import unknowns
from femfg.case.parameters import Values, entry_names, spline
from femfg.case.settings import Inverse
from femfg.data.problem import Problem
from femfg.design.functionals import Functional, MeanCost, NegativeLogLikelihood, Total
from femfg.diagnostics.checks.before import check_case
from femfg.diagnostics.report import Report, complete
from femfg.errors import BreakdownError, InputError, Stop
from femfg.game.obstacle import Obstacle
from femfg.inverse.experiment import Experiment, LinearizedExperiment
from femfg.inverse.observations.readings import PointComparison
from femfg.inverse.plan import Plan
from femfg.results.contents import AT_GUESS, stored_as
from femfg.results.summary import Unknown
from femfg.session import Session
from femfg.solution import Solution
from femfg.solvers.history import History
from femfg.solvers.state import State
from femfg.solvers.stopping import Goal

#: The relative accuracy of the adjoint.
_RTOL = 1e-8


@dataclass(frozen=True)
class Evaluation:
    state: State
    value: float


class ReducedFunctional:
    def __init__(self, problem: Problem, session: Session) -> None:
        """Without an objective, it is the likelihood of the problem's data."""
        self._problem = problem = replace(
            problem, case=replace(problem.case, inverse=Inverse(obstacle="given"))
        )
        self.name, self._session = problem.objective or "negative log-likelihood", session
        self.system = system = session.discretize(problem)
        #: What the checks of the case have found.
        self._checked = Report(problem)
        check_case(self._checked, problem, system)
        self.parameters = unknowns(system.game)
        plan = Plan("gauss-newton", "none", None, "pointwise", parameters=tuple(self.parameters))
        self._experiment = Experiment(system, problem, plan, system.space)
        self._none, self._functional = Obstacle(np.empty((0, system.space.size))), self._chosen()

    def evaluate(self, parameters: Values, near: State | None = None) -> Evaluation:
        """From the solution that is `near`, or else from the case's own start."""
        solve, goal = self._experiment.solve, Goal(self._problem.case.solver.tolerance)
        state = None
        with suppress(BreakdownError):
            state = solve(self._none, parameters, near, goal, nearby=True) if near else None
        first = self._experiment.first_state
        state = state or solve(self._none, parameters, first(self._none, parameters), goal, False)
        if not np.isfinite(value := self._functional(state.fields)):
            raise BreakdownError(Stop.NOT_FINITE, f"{self.name} is not finite")
        return Evaluation(state, value)

    def gradient(self, at: Evaluation) -> Values:
        """It takes one adjoint solve, however many the unknowns."""
        here = LinearizedExperiment(self._experiment, at.state.fields)
        sensitivity = self._functional.sensitivity(here.game)
        return here.transpose(sensitivity, here.game.adjoint(sensitivity, _RTOL))[1]

    def solution(
        self, first: Evaluation, last: Evaluation, history: History, stop: Stop,
        warnings: list[str], failure: str | None = None,
    ) -> Solution:  # fmt: skip
        """The game at the `last` unknowns, beside its crowd at the `first`."""
        system, report = self.system, copy(self._checked)
        report.warnings, report.notes = [*report.warnings, *warnings], [*report.notes]
        report.fields, report.failure = {}, failure
        state = replace(last.state, density=last.state.fields.density.copy())
        complete(system, state, Stop.CONVERGED)
        report.figures = {
            "objective": {"name": self.name, "start": first.value, "value": last.value},
            "parameters": {name: self._entry(name, state.parameters) for name in self.parameters},
        }
        before = first.state.fields.density.at_nodes(report.kept_nodes(system))
        report.fields[stored_as(AT_GUESS)] = system.apart(before).sum(axis=1)
        if stop is Stop.CONVERGED:
            report.judge(self._session, system, state)
        return report.finish(system, state, history, stop)

    def at_knots(self, name: str, values: Values) -> Array:
        curve = spline(self.parameters[name])
        entries = [values[entry] for entry in entry_names(name, len(curve.knots))]
        return curve(np.array(entries), np.array(curve.knots))

    def _entry(self, name: str, values: Values) -> Unknown:
        stated = self.parameters[name]
        if not stated.of:
            return {"value": float(values[name]), "std": None}
        entry: Unknown = {
            "of": stated.of,
            "std": None,
            "lower": stated.lower,
            "upper": stated.upper,
        }
        if stated.knots:
            return entry | {
                "knots": list(stated.knots),
                "value": self.at_knots(name, values).tolist(),
            }
        return entry | {"value": self.system.calculus.mean(values[name])}

    def _chosen(self) -> Functional:
        misfit, name = self._experiment.misfit, self._problem.objective
        if name is not None:
            return (
                Total(self.system, name)
                if name in self.system.game.aggregates
                else MeanCost(self.system)
            )
        for number, term in enumerate(misfit.terms, 1):
            if isinstance(term.comparison, PointComparison) and not term.comparison.stated:
                raise InputError(
                    f"data[{number}]: a likelihood needs the noise. Set sigma or noise."
                )
        return NegativeLogLikelihood(misfit)
