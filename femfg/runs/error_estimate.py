"""The discretisation error of b, from two cheaper inversions of the same data.

One changes the space, the other the steps as well, so the errors of the two can be told apart.
"""

from dataclasses import replace

from femfg.discretization.time_grid import SCHEMES
from femfg.equations.obstacle import Obstacle
from femfg.equations.system import System
from femfg.errors import InputError
from femfg.inverse.inversion import Inversion
from femfg.model.arrays import Array
from femfg.model.case import data_faults
from femfg.model.problem import Problem
from femfg.runs.report import Report
from femfg.runs.session import Session

WARN_ABOVE = 0.05
_TOLERANCE = 1e-5


def estimate_error(
    problem: Problem,
    session: Session,
    system: System,
    inversion: Inversion,
    found: Obstacle,
    report: Report,
) -> None:
    """Put the estimate, and a warning if it is large, into the report."""
    plan, calculus = replace(inversion.plan, gamma=inversion.strategy.gamma), system.calculus
    (obstacle,) = found.rows

    def invert(other: Problem) -> Array | None:
        try:
            coarse = session.discretize(other)
            again = Inversion(coarse, other, plan)
            state = again.first_state()
            journal = session.aside(other.case.solver.max_iterations)
            tolerance = max(_TOLERANCE, other.case.solver.tolerance)
            if not again.run(state, journal, tolerance):
                return None
        except InputError:  # Such as an initial density that falls between the coarse nodes.
            return None
        return system.transfer.interpolate(
            "obstacle", coarse.space.function(state.obstacle.rows[0])
        )

    other_space, space_factor = _other_space(problem)
    other_both, time_factor = _other_steps(other_space)
    if (first := invert(other_space)) is None or (second := invert(other_both)) is None:
        report.warnings.append(
            "The discretisation error could not be estimated, because the inversion fails on a "
            "coarser discretisation. Do not trust b until it stays the same with more "
            "space.cells and time.steps."
        )
        return
    in_space, in_time = (first - obstacle) / space_factor, (second - first) / time_factor
    # A large error inflates b, and would hide behind its norm.
    size = min(calculus.norm(obstacle), calculus.norm(obstacle - in_space - in_time)) or 1.0
    parts = {"space": calculus.norm(in_space) / size, "time": calculus.norm(in_time) / size}
    total = (parts["space"] ** 2 + parts["time"] ** 2) ** 0.5
    report.figures |= {"discretization_error": total, "discretization_error_parts": parts}
    if total > WARN_ABOVE:
        report.warnings.append(
            f"The discretisation error of b is about {total:.0%}: {parts['space']:.0%} from space "
            f"and {parts['time']:.0%} from time. Refine: {_advice(problem, parts)}."
        )


def _other_space(problem: Problem) -> tuple[Problem, float]:
    """Half the cells if that is possible, or another degree; and (its error − ours)/ours."""
    case, domain, degree = problem.case, problem.domain, problem.case.space.degree
    if isinstance(domain.cells, tuple) and max(domain.cells) >= 8:
        cells = tuple(count // 2 if count >= 6 else count for count in domain.cells)
        # Coarse meshes are seldom in the asymptotic range, so count on third order at most.
        return replace(problem, domain=replace(domain, cells=cells)), 2.0 ** min(degree + 1, 3) - 1
    other, factor = (2, -0.8) if degree == 1 else (degree - 1, 5.0)
    space = case.space.replace(degree=other, stabilization="none")
    return replace(problem, case=replace(case, space=space)), factor


def _other_steps(problem: Problem) -> tuple[Problem, float]:
    case, time = problem.case, problem.case.time
    assert time.steps is not None
    other = time.replace(steps=max(time.steps // 2, 1))
    # Under 20 steps the error is far from its asymptotic rate, so go finer instead.
    if other.steps < 20 or any(data_faults(case.data, other)):
        other = time.replace(steps=2 * time.steps)
    factor = (time.steps / other.steps) ** SCHEMES[time.scheme].order - 1
    return replace(problem, case=replace(case, time=other)), factor


def _advice(problem: Problem, parts: dict[str, float]) -> str:
    case, advice = problem.case, []
    if parts["space"] > min(WARN_ABOVE / 2, parts["time"]):
        mesh = "use a finer mesh" if case.space.mesh else "raise space.cells"
        advice.append(f"set space.degree = 3 or {mesh}" if case.space.degree < 3 else mesh)
    if parts["time"] > min(WARN_ABOVE / 2, parts["space"]):
        scheme = 'set time.scheme = "second-order" or ' * (case.time.scheme == "euler")
        advice.append(f"{scheme}raise time.steps")
    return ", and ".join(advice)
