"""An inversion from start to finish."""

from functools import partial

import numpy as np

from femfg.activity import announce
from femfg.arrays import Array
from femfg.data.problem import Problem
from femfg.errors import Stop
from femfg.game.given_obstacle import given_obstacle
from femfg.game.obstacle import Obstacle
from femfg.game.system import System
from femfg.inverse.inversion import Inversion
from femfg.inverse.plan import make_plan
from femfg.runs.calibration_run import calibrate_problem
from femfg.runs.diagnostics import Diagnostics, first_figures
from femfg.runs.error_estimate import PredictionError
from femfg.runs.fit import report_fit
from femfg.runs.forward_run import with_synthetic_data
from femfg.runs.multi_start import report_optima, start_from_the_best
from femfg.runs.report import Report, complete
from femfg.runs.session import Session
from femfg.runtime import clock
from femfg.solution import Solution
from femfg.solvers.history import Listener, Record
from femfg.solvers.state import State


def invert_problem(problem: Problem, session: Session) -> Solution:
    if (case := problem.case).inverse.obstacle == "given":
        return calibrate_problem(problem, session)
    with session.running(problem):
        report, system = Report(problem), session.discretize(problem)
        blind, truth = prepare(problem, session, system)
        synthetic = [block.synthetic for block in case.data]
        inversion = Inversion(system, blind, make_plan(system, blind))
        report.notes += _notes(inversion, any(synthetic))
        report.warnings += inversion.plan.warnings

        iterates: list[Array] = []
        listeners: list[Listener] = []
        if case.output.iterates:
            listeners.append(lambda _, state: iterates.append(state.obstacle.rows[0]))
        if truth is not None:
            listeners.append(partial(_score, system, truth, inversion.experiment.level_is_free))
        state = inversion.first_state()
        history = session.begin(system, state, case.solver.max_iterations, listeners)
        model_error = None
        # Data that state no noise may be exact, and then need the estimate as their noise.
        needed = not all(
            block.noise or block.sigma or block.kind == "tracks" for block in case.data
        )
        if not all(synthetic) and (case.inverse.estimate_error or needed):
            model_error = PredictionError(blind, session, system, inversion.misfit.terms)
        if inversion.plan.parameters and not history.records:
            start_from_the_best(blind, session, inversion, state)
        stop = inversion.run(state, history, case.solver.tolerance, model_error)
        converged = stop is Stop.CONVERGED
        report_optima(state, report)
        if state.restart.gauss_newton:
            report.notes.append("Gauss–Newton took over, as policy iteration did not settle.")

        report.figures |= {
            "method": inversion.plan.method,
            "synthetic_data": any(synthetic),
            "regularization": inversion.gamma,
            "regularization_criterion": inversion.plan.criterion,
            "regularization_curve": state.restart.curve,
            "misfit": None,
            **first_figures(blind, inversion),
        }
        diagnostics = Diagnostics(blind, system, inversion, state, report)
        if converged:
            diagnostics.assess()
        inversion.center(state)
        complete(system, state, stop)
        if converged:
            diagnostics.report(session)
        with clock.paused():
            if not history.breakdown:
                fields = state.fields
                report_fit(report, system, inversion.misfit.terms, blind.data, fields, converged)
            if truth is not None:
                _score(system, truth, inversion.experiment.level_is_free, report.figures, state)
                report.fields["true_obstacle"] = _beside(
                    system, truth, state.obstacle, inversion.experiment.level_is_free
                )
            if iterates:
                report.fields["iterates"] = iterates
        return report.finish(system, state, history, stop)


def prepare(problem: Problem, session: Session, system: System) -> tuple[Problem, Obstacle | None]:
    """Split a problem into what an inversion may see, and the true obstacle if there is one."""
    if "obstacle" not in problem.fields:
        return problem, None
    with clock.paused():
        truth = given_obstacle(problem, system)
    if any(block.synthetic for block in problem.case.data):
        announce("Making synthetic data on the same grid")
        problem = with_synthetic_data(problem, session, system, truth)
    return problem.blind(), truth


def _notes(inversion: Inversion, synthetic: bool) -> list[str]:
    notes = list(inversion.plan.notes)
    if synthetic:
        notes.insert(
            0,
            "The data are synthetic, from the same grid. Discretisation errors cancel, so "
            "the error in b is far smaller than with data from anywhere else.",
        )
    if inversion.experiment.centred:
        bounded = ", or as close to that as the bounds allow" * inversion.unknowns.bounds.any
        notes.append(
            f"The data fix b only up to a constant, so it is given with mean zero{bounded}."
        )
    elif inversion.experiment.level_is_free:
        notes.append("The data fix b only up to a constant, so its level is a convention.")
    return notes


def _beside(system: System, truth: Obstacle, found: Obstacle, level_is_free: bool) -> Array:
    """The true b at the knots of the found one; at its level, if that means nothing."""
    times = [system.grid.horizon / 2] if found.knots is None else found.knots
    rows = np.array([truth.at(time) for time in times])
    return rows - level_is_free * np.array(
        [[system.calculus.mean(gap)] for gap in rows - found.rows]
    )


@clock.paused()
def _score(
    system: System, truth: Obstacle, level_is_free: bool, record: Record, state: State
) -> None:
    calculus, true = system.calculus, _beside(system, truth, state.obstacle, level_is_free)
    error = np.linalg.norm([calculus.rms(row) for row in state.obstacle.rows - true])
    size = np.linalg.norm([calculus.rms(row - level_is_free * calculus.mean(row)) for row in true])
    scale = system.scales.cost
    record["obstacle_error"] = float(error / (size if size > 1e-12 * scale else scale))
