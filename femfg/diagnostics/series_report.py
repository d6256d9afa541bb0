"""What a joint fit says of its experiments, and how each gets its share of the findings."""

from copy import deepcopy
from dataclasses import replace

import numpy as np

from femfg.diagnostics.report import Findings, Report
from femfg.inverse.agreement import Agreement
from femfg.inverse.experiment import Experiment
from femfg.inverse.series import Series
from femfg.results.contents import stored_as
from femfg.results.summary import OfObstacle

_PARTS = ("std", "deviations", "between")


def report_agreement(report: Findings, series: Series, found: Agreement) -> None:
    unknowns, names = series.unknowns, [member.name for member in series.members]
    outlier = None if found.outlier is None else names[found.outlier]
    report.figures["series"] |= {"tension": found.tension, "outlier": outlier}
    apart = f"{np.sqrt(found.tension):.2g} times as far apart as their noise would put them"
    if outlier is not None:
        report.warnings.append(
            f"The experiment {outlier} disagrees with the rest: the experiments are {apart}, and "
            "far closer without it. Check its game and its data, or leave it out."
        )
    elif found.tense:
        report.warnings.append(
            f"The experiments disagree with each other: they are {apart}, and no single one stands "
            "out. One game does not describe them all so well, and the error bars are too narrow."
            + " A forecast's band counts that."
            * (len(names) > 2)
        )
    if not len(found.misses):
        return
    misses = found.misses[np.argsort(names)]
    rows = np.array([unknowns.row_units[:, None] * unknowns.rows(miss) for miss in misses])
    if series.lead.share.recovers:
        report.fields[stored_as("obstacle", "between")] = np.concatenate(
            rows[:, unknowns.of_obstacle]
        )
    for name, field in unknowns.fields.items():
        report.fields[stored_as(name, "between")] = rows[:, field.row]
    if report.parameters:
        numbers = np.array([unknowns.units * unknowns.numbers(miss) for miss in misses])
        report.parameters = replace(report.parameters, between=numbers)


def copy_findings(findings: Findings, report: Report, experiment: Experiment) -> None:
    """An experiment gets all numbers and curves, and the fields that its game has."""
    share, figures = experiment.share, deepcopy(findings.figures)
    if not share.recovers:
        for key in OfObstacle.__optional_keys__:
            figures.pop(key, None)  # type: ignore[misc]
        figures["obstacle"] = "given"
    report.figures |= figures
    report.warnings += findings.warnings
    report.notes += findings.notes
    report.mesh_errors = findings.mesh_errors
    report.parameters, report.curves = findings.parameters, findings.curves
    names = ["obstacle"] * share.recovers + share.fields
    for key in (stored_as(name, part) for name in names for part in _PARTS):
        if key in findings.fields:
            report.fields[key] = share.transfer(np.asarray(findings.fields[key]))
