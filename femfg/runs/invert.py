"""A fit to one experiment or several, from start to finish."""

from collections.abc import Mapping
from functools import partial

from femfg.accuracy.of_fits import SeriesError
from femfg.arrays import Array
from femfg.data.problem import Problem
from femfg.diagnostics.checks.before import check_case
from femfg.diagnostics.checks.repeats import repeated_data
from femfg.diagnostics.fit import report_fit
from femfg.diagnostics.found_parameters import blank_entries, report_optima
from femfg.diagnostics.report import Findings, Report, complete
from femfg.diagnostics.scoring import beside, score
from femfg.diagnostics.series_report import copy_findings
from femfg.diagnostics.trust import Diagnostics
from femfg.errors import NotConvergedError, Stop
from femfg.game.obstacle import Obstacle
from femfg.inverse.fit import Fit
from femfg.inverse.plan import make_plan
from femfg.inverse.series import Series
from femfg.runs.members import set_up
from femfg.runs.multi_start import choose_start, with_guesses
from femfg.runtime import clock, parallel
from femfg.session import Session
from femfg.solution import Solution
from femfg.solvers.history import History, Listener
from femfg.solvers.state import State


def invert_problem(problem: Problem, session: Session) -> Solution:
    try:
        return invert_problems({"": problem}, session)[""]
    except NotConvergedError as error:
        error.solution = error.solution and error.solution[""]
        raise


def invert_problems(problems: Mapping[str, Problem], session: Session) -> dict[str, Solution]:
    """The `solution` of a `NotConvergedError` has an entry for each of them too."""
    with session.running(*problems.values()):
        reports = {name: Report(problem) for name, problem in problems.items()}
        members, truths = set_up(problems, session)
        for member in members:
            check_case(reports[member.name], member.problem, member.system)
        plan, cases = make_plan(members), [member.problem.case for member in members]
        fit = Fit(members, plan)
        series, lead, found = fit.series, members[0].name, _first_findings(fit, list(problems))
        iterates: list[Array] = []
        listeners: list[Listener] = []
        if cases[0].output.iterates and series.lead.share.recovers:
            listeners.append(lambda _, state: iterates.append(state.obstacle.rows[0]))
        if lead in truths:
            error = partial(score, series.system, truths[lead], series.levels.conventional)
            listeners.append(lambda record, state: record.update(obstacle_error=error(state)))
        state, limit = series.first_state(), max(case.solver.max_iterations for case in cases)
        history = session.begin([member.system for member in members], state, limit, listeners)
        if state.restart.guesses:
            fit = with_guesses(session, fit, state.restart.guesses)
        elif plan.parameters and not history.records:
            fit = choose_start(session, fit, state)
        tolerance = min(case.solver.tolerance for case in cases)
        stop = _recover(fit, session, state, history, tolerance, found)
        report_optima(state, found)
        if iterates:
            reports[lead].fields["iterates"] = iterates
        solutions = _finish(fit.series, state, history, stop, found, reports, truths)
    if stop is not Stop.CONVERGED:
        raise NotConvergedError(solutions[lead].summary["warnings"][0], solutions)
    return solutions


def _first_findings(fit: Fit, names: list[str]) -> Findings:
    series, plan = fit.series, fit.plan
    synthetic = any(b.synthetic for member in series.members for b in member.problem.case.data)
    found = Findings(warnings=list(plan.warnings), notes=list(plan.notes))
    found.warnings += repeated_data(series.members)
    found.figures = {
        "method": plan.method,
        "synthetic_data": synthetic,
        "misfit": None,
        "parameters": blank_entries(series),
        "free_level": all(experiment.level_is_free for experiment in series.experiments),
    }
    if names != [""]:
        found.figures["series"] = {
            "experiments": names,
            "lead": series.members[0].name,
            "tension": None,
            "outlier": None,
        }
    if synthetic:
        found.notes.insert(
            0,
            "The data are synthetic, from the same grid. Discretisation errors cancel, so "
            "the error in b is far smaller than with data from anywhere else."
            if series.lead.share.recovers
            else "The data are synthetic, from the same grid and from the guesses.",
        )
    if series.levels.centred:
        bounded = ", or as close to that as the bounds allow" * bool(
            len(series.unknowns.field_limits)
        )
        found.notes.append(
            f"The data fix b only up to a constant, so it is given with mean zero{bounded}."
        )
    elif series.levels.free:
        found.notes.append("The data fix b only up to a constant, so its level is a convention.")
    return found


def _recover(
    fit: Fit, session: Session, state: State, history: History, tolerance: float, report: Findings
) -> Stop:
    stop = fit.run(state, history, tolerance, SeriesError.of(fit, session))
    diagnostics = Diagnostics(fit, state, report)
    if stop is Stop.CONVERGED:
        diagnostics.assess()
    fit.series.center(state)
    if stop is Stop.CONVERGED:
        diagnostics.report(session)
    return stop


def _finish(
    series: Series, state: State, history: History, stop: Stop, found: Findings,
    reports: dict[str, Report], truths: dict[str, Obstacle],
) -> dict[str, Solution]:  # fmt: skip
    each, densest = list(zip(series.members, series.experiments, state.each, strict=True)), []
    for member, experiment, own in each:
        system, report = member.system, reports[member.name]
        copy_findings(found, report, experiment)
        complete(system, own, stop)
        with clock.paused():
            if not history.breakdown:
                terms, data = experiment.misfit.terms, member.problem.data
                report_fit(report, system, terms, data, own.fields, stop is Stop.CONVERGED)
            if truth := truths.get(member.name):
                free = series.levels.conventional
                report.figures["obstacle_error"] = score(system, truth, free, own)
                report.fields["true_obstacle"] = beside(system, truth, own.obstacle, free)
        views = [
            block["view"]["densest"] for block in report.figures.get("data", []) if "view" in block
        ]
        views = [] if system.populations[1:] else views  # Each has counted one of them alone.
        densest += views or [
            parallel.largest(system.comm, system.apart(own.fields.density.stages).sum(axis=1))
        ]
    solutions, bad_fit = {}, any(report.unexplained for report in reports.values())
    for member, _, own in each:
        report = reports[member.name]
        report.figures["bad_fit"] = bad_fit
        if bad_fit and "stated_error" in report.figures:
            report.figures["stated_error"] = None
        if "series" in report.figures:
            report.figures["series"] |= {"name": member.name, "densest": max(densest)}
        try:
            solutions[member.name] = report.finish(member.system, own, history, stop)
        except NotConvergedError as error:
            solutions[member.name] = error.solution
    return {name: solutions[name] for name in reports}
