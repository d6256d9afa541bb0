"""The checks that need no solve. Their warnings are shown at once."""

from femfg.activity import alert
from femfg.case.tracks import Tracks
from femfg.data.problem import Problem
from femfg.game.system import System
from femfg.runs.checks.clock import absurd_speeds, late_start
from femfg.runs.checks.room import door_warnings, room_warnings
from femfg.runs.checks.visits import Visits
from femfg.runs.report import Report


def check_case(report: Report, problem: Problem, system: System) -> None:
    warnings = list(door_warnings(system))
    for block, tracks in zip(problem.case.data, problem.data, strict=True):
        if isinstance(tracks, Tracks):
            visits = Visits(system, tracks)
            faults = [*room_warnings(system, block, tracks, visits)]
            faults += late_start(system, block, tracks)
            warnings += [*faults, *absurd_speeds(problem, system, block, visits)]
            report.unexplained |= bool(faults)
    for warning in warnings:
        alert(warning)
    report.warnings += warnings
