"""A fit of the parameters alone, from start to finish."""

import numpy as np

from femfg.activity import announce
from femfg.data.problem import Problem
from femfg.errors import BreakdownError, Stop
from femfg.game.given_obstacle import given_obstacle
from femfg.inverse.calibration import Calibration, ParameterErrors
from femfg.inverse.empirical_bayes import STAGES
from femfg.inverse.plan import make_plan
from femfg.runs.error_estimate import PredictionError
from femfg.runs.fit import report_fit
from femfg.runs.forward_run import with_synthetic_data
from femfg.runs.multi_start import report_optima, start_calibration
from femfg.runs.report import Report, complete
from femfg.runs.session import Session
from femfg.runtime import clock
from femfg.solution import Solution
from femfg.solvers.state import State


def calibrate_problem(problem: Problem, session: Session) -> Solution:
    case = problem.case
    with session.running(problem):
        report, system = Report(problem), session.discretize(problem)
        if any(synthetic := [block.synthetic for block in case.data]):
            announce("Making synthetic data on the same grid")
            problem = with_synthetic_data(problem, session, system, given_obstacle(problem, system))
            report.notes.append("The data are synthetic, from the same grid and from the guesses.")
        fit = Calibration(system, problem, make_plan(system, problem))
        report.notes += fit.plan.notes
        state = fit.first_state()
        history = session.begin(system, state, case.solver.max_iterations)
        if not history.records:
            start_calibration(problem, session, fit, state)
        stop = fit.run(state, history, case.solver.tolerance)
        report_optima(state, report)
        report.figures |= {
            "method": fit.plan.method,
            "obstacle": "given",
            "synthetic_data": any(synthetic),
            "misfit": None,
            "parameters": {name: {"value": None, "std": None} for name in fit.unknowns.names},
        }
        if converged := stop is Stop.CONVERGED:
            estimate = case.inverse.estimate_error and not all(synthetic)
            grids = (
                PredictionError(problem, session, system, fit.misfit.terms) if estimate else None
            )
            _assess(fit, state, grids, report)
        else:
            last = state.parameters.items()
            report.figures["parameters"] = {name: {"value": x, "std": None} for name, x in last}
        complete(system, state, stop)
        if not history.breakdown:
            with clock.paused():
                report_fit(report, system, fit.misfit.terms, problem.data, state.fields, converged)
        return report.finish(system, state, history, stop)


def _assess(fit: Calibration, state: State, grids: PredictionError | None, report: Report) -> None:
    if not fit.settled:
        report.warnings.append(
            f"The noise had not settled after {STAGES} stages, and the last estimate was kept."
        )
    if (of_grids := grids(state) if grids else None) is None and grids:
        report.warnings.append(
            "The discretisation error could not be estimated, because the game fails on another "
            "discretisation. The error bars leave it out."
        )
    announce("Computing the error bars")
    count = len(names := fit.unknowns.names)
    try:
        errors = fit.errors(state, of_grids)
    except BreakdownError as error:
        report.warnings.append(f"There is no error bar, because {error}.")
        errors = ParameterErrors(np.zeros((count, count)), np.ones(count, bool))
    stds, limits = np.sqrt(np.diag(errors.covariance)), fit.unknowns.stated_limits[1:]
    for name, std, seen, bounds in zip(names, stds, errors.seen, limits, strict=True):
        if not seen:
            report.warnings.append(
                f"These data do not determine {name}. Make it a constant, or add other data."
            )
            continue
        report.figures["parameters"][name] = {
            "value": state.parameters[name],
            "std": float(std) or None,
        }
        if np.isclose(state.parameters[name], bounds, rtol=1e-12, atol=0).any():
            report.notes.append(f"{name} lies on a bound. The error bar ignores that.")
    report.keep_parameters(fit.unknowns, state, np.empty((0, count)), errors.covariance)
