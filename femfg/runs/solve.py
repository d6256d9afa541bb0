"""Solving a game, for its own sake or to make synthetic data."""

from dataclasses import replace

import numpy as np

from femfg.accuracy.nested import start_from_a_coarser_mesh
from femfg.data.problem import Problem
from femfg.diagnostics.checks.before import check_case
from femfg.diagnostics.report import Report, complete
from femfg.errors import NotConvergedError, Stop
from femfg.game.coupled import CoupledSystem
from femfg.game.given_obstacle import given_obstacle
from femfg.game.linearization import Equations
from femfg.game.obstacle import Obstacle
from femfg.inverse.observations import observation
from femfg.runtime import clock, parallel
from femfg.session import Session
from femfg.solution import Solution
from femfg.solvers.equilibrium import solve_game
from femfg.solvers.start import first_state
from femfg.solvers.stopping import Goal


def solve_problem(problem: Problem, session: Session) -> Solution:
    solver = problem.case.solver
    with session.running(problem):
        report, system = Report(problem), session.discretize(problem)
        check_case(report, problem, system)
        state = first_state(system, given_obstacle(problem, system, {}), {})
        history = session.begin([system], state, solver.max_iterations)
        if not history.records:
            start_from_a_coarser_mesh(problem, session, system, state)
        stop = solve_game(Equations(system), solver, state, history, Goal(solver.tolerance))
        complete(system, state, stop)
        if stop is Stop.CONVERGED:
            report.judge(session, system, state)
        return report.finish(system, state, history, stop)


@clock.paused()
def with_synthetic_data(
    problem: Problem, session: Session, system: CoupledSystem, truth: Obstacle
) -> Problem:
    """Fill each data block that has no data from a forward solve on the same mesh and steps."""
    solver, space = problem.case.solver, system.space
    state, history = first_state(system, truth, {}), session.aside(max(solver.max_iterations, 500))
    # The obstacle is two derivatives of the data, so they must be better than the tolerance.
    goal = Goal(max(min(solver.tolerance, 1e-8) / 100, 1e-11))
    stop = solve_game(
        Equations(system), solver.replace(acceleration="anderson"), state, history, goal
    )
    if stop not in (Stop.CONVERGED, Stop.ROUND_OFF):
        raise NotConvergedError(
            "The forward solve that makes the synthetic data did not converge"
            f"{f' ({history.breakdown})' if history.breakdown else ''}. "
            "Try femfg solve on this case."
        )
    system.work.sweeps = system.work.krylov_iterations = 0

    sources, fields = list(problem.data), state.fields
    for number, block in enumerate(problem.case.data):
        if block.synthetic:
            observed = observation(system, block)
            (field,) = observed.predict(fields, [observed.node])
            if block.noise or block.sigma:
                # Drawn by node key, so that the noise does not depend on the ranks.
                generator = np.random.default_rng([block.seed or 0, number])
                draws = generator.standard_normal((len(field), space.key_count))[:, space.keys]
                rms = np.sqrt(parallel.dot(system.comm, field, field) / (len(field) * space.dofs))
                field = field + float(block.sigma or (block.noise or 0.0) * rms) * draws
            parts = tuple(map(space.function, field))
            sources[number] = parts if len(parts) > 1 else parts[0]
    return replace(problem, data=tuple(sources))
