"""A forecast from start to finish: another case, solved with what a fit found."""

from functools import partial
from numbers import Integral

import numpy as np

from femfg.accuracy.nested import start_from_a_coarser_mesh
from femfg.case.case import Case, built_in
from femfg.case.game import functions
from femfg.case.parameters import Values, owner
from femfg.data.inputs import load_problem
from femfg.data.problem import Problem
from femfg.data.records import recovered
from femfg.diagnostics.checks.before import check_case
from femfg.diagnostics.fit import report_fit
from femfg.diagnostics.report import Report, complete
from femfg.errors import BreakdownError, InputError, Stop
from femfg.forecasts.band import Draw, Propagation
from femfg.forecasts.from_fit import FittedCase, FittedFields, with_fitted_parameters
from femfg.game.balance import Balance
from femfg.game.coupled import CoupledSystem
from femfg.game.given_obstacle import given_obstacle, given_slope
from femfg.game.linearization import Equations
from femfg.game.obstacle import Obstacle
from femfg.inverse.misfit import make_terms
from femfg.results.contents import Contents, stored_as
from femfg.results.draws import Draws
from femfg.runtime import clock, parallel
from femfg.session import Session
from femfg.solution import Solution
from femfg.solvers.equilibrium import solve_game
from femfg.solvers.start import first_state
from femfg.solvers.state import State
from femfg.solvers.stopping import Goal

MOST_DRAWS = 10_000
#: A forecast leaves what the fit saw if this share of the crowd's time is spent at densities
#: that are higher by this factor.
_SHARE, _DENSER = 0.02, 1.2


def forecast_case(found: Contents, case: Case, session: Session, draws: int, seed: int) -> Solution:
    _check_draws(draws, seed)
    fitted = with_fitted_parameters(found, case)
    problem = parallel.together(session.comm, partial(load_problem, fitted.case, None))
    return Forecast(found, fitted, problem, session).run(draws, seed)


def _check_draws(draws: int, seed: int) -> None:
    if not isinstance(draws, Integral) or not 0 <= draws <= MOST_DRAWS:
        raise InputError(f"draws must be a whole number from 0 to {MOST_DRAWS:,}, not {draws!r}.")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"The seed must be a whole number from 0 on, not {seed!r}.")


class Forecast:
    def __init__(
        self, found: Contents, fitted_case: FittedCase, problem: Problem, session: Session
    ) -> None:
        """`problem` is the fitted case, with its files read."""
        self._found, self._names, self._problem = found, fitted_case.names, problem
        if recovered(found.summary):  # Walkers would have their b of 1 on other grids.
            self._problem = problem.without_obstacle()
        self._session, self._report = session, Report(self._problem)
        self._report.warnings += fitted_case.warnings
        self._report.notes += fitted_case.notes

    def run(self, draws: int, seed: int) -> Solution:
        problem, session, report, found = self._problem, self._session, self._report, self._found
        solver, fitted = problem.case.solver, found.summary.get("parameters") or {}
        with session.running(problem):
            self._system = system = session.discretize(problem)
            check_case(report, problem, system)
            terms = make_terms(system, problem.case.data, problem.data, "pointwise")
            self._recovered, self._fields = (
                recovered(found.summary),
                list(functions(system.game, "space")),
            )
            spatial = self._recovered or self._fields
            self._spatial = spatial_fit = FittedFields(found, system.space) if spatial else None
            obstacle = (
                spatial_fit.obstacle(list(system.game.populations))
                if spatial_fit and self._recovered
                else given_obstacle(problem, system, {})
            )
            values = {
                n: v for n, v in system.coefficients.values({}).items() if owner(n) in self._names
            }
            values |= {n: spatial_fit.rows(n)[0] for n in self._fields} if spatial_fit else {}
            state, equations = first_state(system, obstacle, values), Equations(system)
            session.helpers.prepare([equations] * session.helpers.size * bool(draws))
            history = session.begin([system], state, solver.max_iterations)
            start_from_a_coarser_mesh(problem, session, system, state)
            stop = solve_game(equations, solver, state, history, Goal(solver.tolerance))
            complete(system, state, stop)
            report.figures |= {
                "forecast": {"draws": 0, "seed": int(seed), "recovered": self._recovered},
                "parameters": {name: fitted[name] for name in self._names},
            }
            for name in system.game.populations or [""]:
                own = found.populations.get(name, found)
                report.speeds[name] += own.speeds
            report.curves = {name: fit for name, fit in found.curves.items() if name in self._names}
            if stop is Stop.CONVERGED:
                self._warn_of_the_unseen(state)
                report.judge(session, system, state)
                self._add_band(equations, state, state.balances(system), draws, seed)
                if terms:
                    with clock.paused():
                        report_fit(report, system, terms, problem.data, state.fields, fitted=False)
            return report.finish(system, state, history, stop)

    def _add_band(
        self, equations: Equations, state: State, masses: list[Balance], count: int, seed: int
    ) -> None:
        report, system = self._report, self._system
        posterior, stored = Draws(self._found, count, seed, between=True), self._found.fields
        of_obstacle = self._recovered and stored_as("obstacle", "std") in stored
        fields = [name for name in self._fields if stored_as(name, "std") in stored]
        # Without b, nothing makes up for a parameter that the data leave wholly open.
        self._drawn = fields + [
            name for name in self._names
            if name not in self._fields
            and (of_obstacle or np.array(report.figures["parameters"][name]["std"]).any())
        ]  # fmt: skip
        if not count or not (of_obstacle or self._drawn):
            why = (
                "no draws were asked for" if not count else "the fit has no error bar to draw from"
            )
            report.notes.append(f"There is no band, because {why}.")
            return
        drawn = {n: values for n, values in posterior.entries().items() if owner(n) in self._drawn}
        obstacles = []
        if self._spatial:
            drawn |= {name: self._spatial.field_draws(name, posterior) for name in fields}
            obstacles = (
                self._spatial.obstacle_draws(posterior, list(system.game.populations))
                if of_obstacle
                else []
            )
        numbers: list[Values] = [
            {name: values[i] for name, values in drawn.items()} for i in range(count)
        ]
        for name in (name for name in self._drawn if name in system.diffusions):
            numbers = [
                each | {name: max(each[name], state.parameters[name] / 10)} for each in numbers
            ]
        draws: list[Draw] = [
            (obstacles[i] if obstacles else self._obstacle_at(state, each), each)
            for i, each in enumerate(numbers)
        ]
        slope = None if obstacles or fields else partial(self._slope, state)
        build = self._built_with if built_in(system.game) & {*self._drawn} else None
        solver = self._problem.case.solver
        propagation = Propagation(equations, state, solver, slope, build)
        try:
            report.bands = band, *_ = propagation.bands(draws, masses)
        except BreakdownError as error:
            report.warnings.append(f"There is no band, because {error}.")
            return
        report.figures["forecast"] |= {"draws": band.draws, "linearized": band.linear}
        report.notes.append(self._left_out(of_obstacle))
        if (tried := band.draws + band.failed) < count:
            report.notes.append(
                f"The linearised game does not hold within the band, so the game was solved in "
                f"full for {tried} draws. Its width is uncertain by {(2 * tried) ** -0.5:.0%}."
            )
        if band.failed:
            report.warnings.append(
                f"The game could not be solved for {band.failed} of {tried} draws. The band leaves "
                "them out, and may be too narrow."
            )

    def _built_with(self, parameters: Values) -> CoupledSystem:
        numbers = {name: float(x) for name, x in parameters.items() if not np.ndim(x)}
        problem = self._problem.guessing(numbers)
        return self._session.discretize(problem, [self._system], self._system.grid)

    def _obstacle_at(self, state: State, parameters: Values) -> Obstacle:
        if self._recovered:
            return state.obstacle
        return given_obstacle(self._problem, self._system, state.parameters | parameters)

    def _slope(self, state: State, name: str) -> Obstacle:
        if self._recovered:
            return state.obstacle.like(0 * state.obstacle.rows)
        return state.obstacle.like(given_slope(self._problem, self._system, state.parameters, name))

    def _left_out(self, of_obstacle: bool) -> str:
        counted = ", ".join(["b"] * of_obstacle + self._drawn)
        text = (
            f"The band counts what the data left open about {counted}. It leaves out any error of "
            "the game itself, of this case's crowd and mesh, and the chance by which one crowd "
            "differs from the next."
        )
        if (count := len(self._found.summary.get("series", {}).get("experiments", ()))) > 2:
            text = (
                f"The band counts what the data left open about {counted}, and how well each of "
                f"the {count} experiments is predicted from the others. It leaves out any error "
                "of the game that they all have, and that of this case's crowd and mesh."
            )
        if of_obstacle and len(self._names) > len(self._fields) and self._found.parameters is None:
            text += " An earlier femfg wrote the fit, so b and the parameters are drawn apart."
        if self._recovered and not of_obstacle:
            text += " The fit has no error bar for b."
        return text

    def _warn_of_the_unseen(self, state: State) -> None:
        system, warnings = self._system, self._report.warnings
        density = system.apart(state.fields.density.stages).sum(axis=1)
        if self._spatial and parallel.anywhere(system.comm, new := self._spatial.new):
            spatial = " and ".join(["b"] * self._recovered + self._fields)
            share = system.calculus.mean(new.astype(float))
            warnings.append(
                f"{share:.1%} of this room is new floor, where the fit says nothing of {spatial}. "
                "It takes the value of the nearest old floor there, and the crowd spends "
                f"{_share_of_time(system, density, new):.1%} of its time on it."
            )
        views = [block["view"] for block in self._found.summary.get("data", []) if "view" in block]
        views = [] if self._found.populations else views  # Each has counted one of them alone.
        rows = self._found.fields["density"]
        densest = max((view["densest"] for view in views), default=None) or max(
            parallel.largest(system.comm, rows[k]) for k in range(len(rows))
        )
        densest = self._found.summary.get("series", {}).get("densest", densest)
        if (share := _share_of_time(system, density, density > _DENSER * densest)) > _SHARE:
            warnings.append(
                f"The densities {'measured' if views else 'of the fit'} reach {densest:.3g}, but "
                f"here the crowd spends {share:.0%} of its time well above that, at up to "
                f"{parallel.largest(system.comm, density):.3g}. No data say how it moves there."
            )


def _share_of_time(system: CoupledSystem, density: np.ndarray, chosen: np.ndarray) -> float:
    times = system.grid.dt[:, None] * density.clip(0) * system.calculus.nodal_volumes
    part, whole = parallel.total(system.comm, [(times * chosen).sum(), times.sum()])
    return float(part / whole) if whole else 0.0
