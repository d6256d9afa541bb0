"""A fit of numbers and curves alone, from its start to its error bars."""

import numpy as np

from femfg.accuracy.of_fits import SeriesError, is_wanted
from femfg.activity import announce
from femfg.diagnostics.found_parameters import report_numbers
from femfg.diagnostics.report import Findings
from femfg.diagnostics.series_report import report_agreement
from femfg.errors import BreakdownError, Stop
from femfg.inverse.calibration import Calibration
from femfg.inverse.empirical_bayes import STAGES, whole
from femfg.inverse.parameter_errors import ParameterErrors
from femfg.inverse.sandwich import Sandwich
from femfg.runs.multi_start import start_calibration
from femfg.session import Session
from femfg.solvers.history import History
from femfg.solvers.state import State


def calibrate(
    fit: Calibration, session: Session, state: State, history: History, tolerance: float,
    report: Findings,
) -> Stop:  # fmt: skip
    if not history.records:
        start_calibration(session, fit, state)
    if (stop := fit.run(state, history, tolerance)) is Stop.CONVERGED:
        _assess(fit, session, state, report)
    else:
        for name in report.figures["parameters"].keys() & fit.unknowns.names:
            report.figures["parameters"][name]["value"] = state.parameters[name]
    return stop


def _assess(fit: Calibration, session: Session, state: State, report: Findings) -> None:
    if not fit.settled:
        report.warnings.append(
            f"The noise had not settled after {STAGES} stages, and the last estimate was kept."
        )
    series, count = fit.series, len(fit.unknowns.names)
    of_grids = SeriesError(series, session, list(map(is_wanted, series.members)))(state)
    report.mesh_errors = whole(of_grids) or {}
    if of_grids is None:
        report.warnings.append(
            "The discretisation error could not be estimated, because the game fails on another "
            "discretisation. The error bars leave it out."
        )
    announce("Computing the error bars")
    try:
        sandwich = Sandwich(fit, state, of_grids)
        errors, agreement = sandwich.errors(), sandwich.agreement() if state.others else None
    except BreakdownError as error:
        report.warnings.append(f"There is no error bar, because {error}.")
        errors, agreement = (
            ParameterErrors(np.empty((0, count)), np.zeros((count, count)), []),
            None,
        )
    series.center(state)
    report_numbers(report, series, state, errors)
    if agreement:
        report_agreement(report, series, agreement)
