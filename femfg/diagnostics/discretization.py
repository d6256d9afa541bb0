"""What a fit says of the discretisation error of b, and what to refine."""

import numpy as np

from femfg.arrays import Array
from femfg.data.problem import Problem
from femfg.diagnostics.report import Findings
from femfg.diagnostics.solution_error import WARN_ABOVE
from femfg.game.coupled import CoupledSystem


def report_error(
    problem: Problem, system: CoupledSystem, obstacle: Array, errors: dict[str, Array] | None,
    beside: float, report: Findings,
) -> None:  # fmt: skip
    """Report the estimate, with a warning if it is large, also `beside` that from noise."""
    if errors is None:
        report.warnings.append(
            "The discretisation error could not be estimated, because the game or the inversion "
            "fails on another discretisation. Do not trust b until it stays the same with more "
            "cells and time.steps."
        )
        return

    def norm(rows: Array) -> float:
        return float(np.linalg.norm([system.calculus.norm(row) for row in rows]))

    # A large error inflates b, and would hide behind its norm.
    size = min(norm(obstacle), norm(obstacle - sum(errors.values()))) or 1.0
    parts = {"space": 0.0, "time": 0.0} | {part: norm(e) / size for part, e in errors.items()}
    total = float(np.hypot(parts["space"], parts["time"]))
    report.figures |= {"discretization_error": total, "discretization_error_parts": parts}
    if total > max(WARN_ABOVE, beside):
        report.warnings.append(
            f"The discretisation error of b is about {total:.0%}: {parts['space']:.0%} from space "
            f"and {parts['time']:.0%} from time. Refine: {_advice(problem, parts)}."
        )


def _advice(problem: Problem, parts: dict[str, float]) -> str:
    space, advice = problem.case.space, []
    upwind = space.stabilization == "upwind"
    if parts["space"] > min(WARN_ABOVE / 2, parts["time"]):
        finer = "lower space.cell_size" if space.cell_size else "use a finer mesh"
        mesh = "raise space.cells" if space.cells else finer
        advice.append(
            f"set space.degree = 3 or {mesh}" if space.degree < 3 and not upwind else mesh
        )
    if parts["time"] > min(WARN_ABOVE / 2, parts["space"]):
        scheme = 'set time.scheme = "second-order" or ' * (problem.case.time.scheme == "euler")
        advice.append(f"{scheme * (not upwind)}raise time.steps")
    return ", and ".join(advice)
