"""The discretisation error of b.

Under a penalty, or none, the same data are inverted again on `other_grids`. Under the Matérn
prior, only the game is solved there. The change of the predictions then counts as noise, and the
posterior says what it does to b.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from femfg.accuracy.grid_transfer import interpolated_state
from femfg.accuracy.other_grids import Other, other_grids
from femfg.activity import announce
from femfg.arrays import Array
from femfg.case.data import OF_AGENTS
from femfg.data.problem import Problem
from femfg.errors import InputError, Stop
from femfg.fem.mesh_transfer import MeshTransfer
from femfg.game.coupled import CoupledSystem
from femfg.game.linearization import Equations
from femfg.inverse.empirical_bayes import Errors
from femfg.inverse.fit import Fit
from femfg.inverse.member import Member
from femfg.inverse.misfit import Term
from femfg.inverse.observations import observation
from femfg.inverse.series import Series
from femfg.runtime import clock
from femfg.session import Session
from femfg.solvers.equilibrium import solve_game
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

    def __call__(self, state: State) -> Errors | None:
        found: Errors = defaultdict(dict)
        zeros: dict[Term, Array] = {}
        for experiment, error, own in zip(
            self._series.experiments, self._errors, state.each, strict=True
        ):
            if (parts := error(own) if error else {}) is None:
                return None
            for part, changes in parts.items():
                found[part] |= changes
            if len(state.each) > 1:
                zeros |= {term: 0 * term.predict(own.fields) for term in experiment.misfit.terms}
        return {part: zeros | changes for part, changes in found.items()}


class PredictionError:
    """Solves the game for the current unknowns on the other grids, and compares the predictions."""

    def __init__(
        self, problem: Problem, session: Session, system: CoupledSystem, terms: list[Term]
    ) -> None:
        self._problem, self._session, self._system, self._terms = problem, session, system, terms

    @clock.paused()
    def __call__(self, state: State) -> Errors | None:
        fields, errors = state.fields, dict[str, dict[Term, Array]]()
        last = [term.predict(fields) for term in self._terms]
        try:
            for grid in self._other_grids:
                announce(f"Estimating the discretisation error: in {grid.other.part}")
                if (predictions := self._predict(grid, state)) is None:
                    return None
                earlier = errors.get(grid.other.part, {})
                errors[grid.other.part] = {
                    term: earlier.get(term, 0.0) + (new - old) / grid.other.factor
                    for term, new, old in zip(self._terms, predictions, last, strict=True)
                }
                last = predictions
        except InputError:  # Such as a door that falls between the coarse nodes.
            return None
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

    def _predict(self, grid: _ComparisonGrid, state: State) -> list[Array] | None:
        system, times = grid.equations.system, self._system.grid.times
        if grid.state is None:
            grid.state = interpolated_state(state, self._system, system, grid.there)
        grid.state.obstacle = state.obstacle.like(grid.there(state.obstacle.rows))
        grid.state.parameters = grid.there.values(state.parameters)
        noise = min(t.likelihood.at(state.parameters).sigma / t.likelihood.rms for t in self._terms)
        solver = self._problem.case.solver
        goal = Goal(float(np.clip(_ACCURACY * noise, _FINEST, 1e-3)), 0.02 * system.calculus.lumped)
        history = self._session.aside(solver.max_iterations)
        solver = solver.replace(acceleration="anderson")
        if solve_game(grid.equations, solver, grid.state, history, goal) is not Stop.CONVERGED:
            return None
        fields = grid.state.fields
        return [
            grid.back(
                observation(system, t.observation.data, t.observation.kind).predict_at(
                    fields, times[t.comparison.nodes]
                )
            )
            for t in self._terms
        ]
