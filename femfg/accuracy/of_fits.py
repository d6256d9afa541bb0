"""The discretisation error of b.

Under a penalty, or none, the same data are inverted again on `other_grids`. Under the Matérn
prior, only the game is solved there. The change of the predictions then counts as noise, and the
posterior says what it does to b.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from femfg.accuracy.grid_transfer import interpolated_state
from femfg.accuracy.other_grids import Other, other_grids
from femfg.activity import announce
from femfg.arrays import Array
from femfg.case.data import OF_AGENTS
from femfg.case.settings import Solver
from femfg.data.problem import Problem
from femfg.errors import InputError, Stop
from femfg.fem.mesh_transfer import MeshTransfer
from femfg.game.coupled import CoupledSystem
from femfg.game.fields import Fields
from femfg.game.linearization import Equations
from femfg.game.tasks import GameTask, share
from femfg.inverse.empirical_bayes import Errors
from femfg.inverse.fit import Fit
from femfg.inverse.member import Member
from femfg.inverse.misfit import Term
from femfg.inverse.observations import observation
from femfg.inverse.series import Series
from femfg.runtime import clock
from femfg.session import Session
from femfg.solvers.equilibrium import solve_game
from femfg.solvers.history import History
from femfg.solvers.state import State
from femfg.solvers.stopping import Goal

_TOLERANCE = 1e-5
#: The game is solved to this fraction of the data's noise, and at least this well.
_ACCURACY, _FINEST = 1e-2, 1e-7


def is_wanted(member: Member) -> bool:
    """Data from the same grid have none."""
    case = member.problem.case
    return case.inverse.estimate_error and not all(block.synthetic for block in case.data)


def by_inversion(
    problem: Problem, session: Session, system: CoupledSystem, inversion: Fit, found: State
) -> dict[str, Array] | None:
    """The error of b from space and from time."""
    plan, last = replace(inversion.plan, gamma=inversion.gamma), found.obstacle.rows
    errors: dict[str, Array] = {}
    for other in other_grids(problem):
        announce(f"Estimating the discretisation error: in {other.part}")
        solver = other.problem.case.solver
        try:
            coarse = session.discretize(other.problem)
            again = Fit([Member("", other.problem, coarse)], plan)
            state, history = again.series.first_state(), session.aside(solver.max_iterations)
            if again.run(state, history, max(_TOLERANCE, solver.tolerance)) is not Stop.CONVERGED:
                return None
        except InputError:  # Such as an initial density that falls between the coarse nodes.
            return None
        again.series.center(state)
        rows = MeshTransfer(coarse.space, system.space)(state.obstacle.rows)
        errors[other.part], last = errors.get(other.part, 0.0) + (rows - last) / other.factor, rows
    return errors


@dataclass
class _ComparisonGrid:
    """The game on another grid, with its last solution."""

    other: Other
    equations: Equations
    there: MeshTransfer
    back: MeshTransfer
    state: State | None = None


class SeriesError:
    """The `PredictionError` of the experiments for which it is `wanted`, and zero for the rest."""

    def __init__(self, series: Series, session: Session, wanted: Sequence[bool]) -> None:
        self._series = series
        self._errors = [
            PredictionError(member.problem, session, member.system, each.misfit.terms)
            if on
            else None
            for member, each, on in zip(series.members, series.experiments, wanted, strict=True)
        ]

    @classmethod
    def of(cls, fit: Fit, session: Session) -> Self | None:
        wanted = []
        for member in fit.series.members:
            # Data that state no noise may be exact, and a field then needs the estimate as theirs.
            data = member.problem.case.data
            stated = fit.plan.calibrates or all(
                b.noise or b.sigma or b.kind in OF_AGENTS for b in data
            )
            wanted.append(is_wanted(member) or not (stated or all(b.synthetic for b in data)))
        return cls(fit.series, session, wanted) if any(wanted) else None

    @clock.paused()
    def __call__(self, state: State) -> Errors | None:
        each = [(error, own) for error, own in zip(self._errors, state.each, strict=True) if error]
        try:
            solved = share([task for error, own in each for task in error.solving(own)])
            if not all(solved):
                return None
            states, found = filter(None, solved), defaultdict[str, dict[Term, Array]](dict)
            for error, own in each:
                for part, changes in error.compare(own, states).items():
                    found[part] |= changes
        except InputError:  # Such as a door that falls between the coarse nodes.
            return None
        zeros = {
            term: 0 * term.predict(own.fields)
            for experiment, own in zip(self._series.experiments, state.each, strict=True)
            for term in (experiment.misfit.terms if state.others else ())
        }
        return {part: zeros | changes for part, changes in found.items()}


class PredictionError:
    """Solves the game for the current unknowns on the other grids, and compares the predictions."""

    def __init__(
        self, problem: Problem, session: Session, system: CoupledSystem, terms: list[Term]
    ) -> None:
        self._problem, self._session, self._system, self._terms = problem, session, system, terms

    def solving(self, state: State) -> Iterator[GameTask[State | None]]:
        """A task for each other grid."""
        solver = self._problem.case.solver.replace(acceleration="anderson")
        noise = min(t.likelihood.at(state.parameters).sigma / t.likelihood.rms for t in self._terms)
        tolerance = float(np.clip(_ACCURACY * noise, _FINEST, 1e-3))
        for grid in self._other_grids:
            system = grid.equations.system
            start = grid.state or interpolated_state(state, self._system, system, grid.there)
            start.obstacle = state.obstacle.like(grid.there(state.obstacle.rows))
            start.parameters = grid.there.values(state.parameters)
            goal = Goal(tolerance, 0.02 * system.calculus.lumped)
            history = self._session.aside(solver.max_iterations)
            yield grid.equations, partial(_solved, grid.other.part, solver, start, history, goal)

    def compare(self, state: State, solved: Iterator[State]) -> Errors:
        """It takes the results of its tasks from `solved`."""
        last, errors = [term.predict(state.fields) for term in self._terms], dict[str, Any]()
        for grid in self._other_grids:
            grid.state = next(solved)
            predictions = self._predict(grid, grid.state.fields)
            earlier = errors.get(grid.other.part, {})
            errors[grid.other.part] = {
                term: earlier.get(term, 0.0) + (new - old) / grid.other.factor
                for term, new, old in zip(self._terms, predictions, last, strict=True)
            }
            last = predictions
        return errors

    @cached_property
    def _other_grids(self) -> list[_ComparisonGrid]:
        grids, space = [], self._system.space
        for other in other_grids(self._problem):
            system = self._session.discretize(other.problem)
            grids.append(
                _ComparisonGrid(
                    other,
                    Equations(system),
                    MeshTransfer(space, system.space),
                    MeshTransfer(system.space, space),
                )
            )
        return grids

    def _predict(self, grid: _ComparisonGrid, fields: Fields) -> list[Array]:
        system, times = grid.equations.system, self._system.grid.times
        return [
            grid.back(
                observation(system, t.observation.data, t.observation.kind).predict_at(
                    fields, times[t.comparison.nodes]
                )
            )
            for t in self._terms
        ]


def _solved(
    part: str, solver: Solver, state: State, history: History, goal: Goal, equations: Equations
) -> State | None:
    announce(f"Estimating the discretisation error: in {part}")
    return state if solve_game(equations, solver, state, history, goal) is Stop.CONVERGED else None
