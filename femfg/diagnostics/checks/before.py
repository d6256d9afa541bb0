"""The checks that need no solve. Their warnings are shown at once."""

from femfg.activity import alert
from femfg.case.tracks import Tracks
from femfg.data.problem import Problem
from femfg.diagnostics.checks.capacity import check_steady_flow
from femfg.diagnostics.checks.clock import absurd_speeds, late_start
from femfg.diagnostics.checks.constraints import check_constraints
from femfg.diagnostics.checks.resolution import hidden_features
from femfg.diagnostics.checks.room import door_warnings, room_warnings
from femfg.diagnostics.checks.visits import Visits
from femfg.diagnostics.report import Report
from femfg.errors import named
from femfg.game.coupled import CoupledSystem


def check_case(report: Report, problem: Problem, whole: CoupledSystem) -> None:
    check_constraints(whole)
    for own in whole.populations:
        with named(own.game.name and f"populations.{own.game.name}"):
            check_steady_flow(own)
    warnings = list(
        dict.fromkeys(
            w for own in whole.populations for w in (*door_warnings(own), *hidden_features(own))
        )
    )
    for block, tracks in zip(problem.case.data, problem.data, strict=True):
        if isinstance(tracks, Tracks):
            system = whole.populations[whole.owner(block)]
            visits = Visits(system, tracks)
            faults = [*room_warnings(system, block, tracks, visits)]
            faults += late_start(system, block, tracks)
            warnings += [*faults, *absurd_speeds(problem, whole, block, visits)]
            report.unexplained |= bool(faults)
    for warning in warnings:
        alert(warning)
    report.warnings += warnings
