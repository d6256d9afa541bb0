"""Solving the game for a known obstacle, by the method that the case names or that suits it."""

from functools import partial

from femfg.case.settings import Solver
from femfg.errors import Stop
from femfg.game.linearization import Equations
from femfg.solvers.continuation import FINAL, RAISE, continuation
from femfg.solvers.history import History
from femfg.solvers.newton import Newton
from femfg.solvers.policy_iteration import ACCELERATED, PLAIN, PolicyIteration, known_obstacle
from femfg.solvers.queues import QueueNewton
from femfg.solvers.state import State
from femfg.solvers.stopping import Goal


def solve_game(
    equations: Equations, settings: Solver, state: State, history: History, goal: Goal,
    nearby: bool = False,
) -> Stop:  # fmt: skip
    """Advance `state` to an equilibrium. From a `nearby` one, there is no continuation in ε."""
    system, restart = equations.system, state.restart
    policy = PolicyIteration(system, known_obstacle, state, history)
    if settings.method != "newton" and settings.acceleration == "none":
        return policy.attempt(PLAIN, goal)
    if settings.method == "policy":
        return policy.converge(goal)

    queues = any(each.walkers and each.congested for each in system.populations)
    newton = (QueueNewton if queues else Newton)(equations, state, history)
    own = system.diffusion(state.parameters)
    if nearby:
        return newton.attempt(goal)
    if settings.method == "auto" and not restart.cautious:
        if (stop := policy.attempt(ACCELERATED, goal)) in FINAL:
            return stop
        restart.cautious = True
    # Diffusion would heap up a stationary stream, which is best approached from an empty room.
    slow_start = not system.grid.stationary if queues else restart.cautious
    cold = slow_start and not system.is_moving(state.policy)
    if not (cold or restart.diffusion) and (stop := newton.attempt(goal)) in FINAL:
        return stop
    # At the second of these, diffusion alone crosses half of the domain within the horizon.
    first = max(RAISE * (own + system.viscosity), system.scales.value / RAISE)
    return continuation(partial(newton.attempt, goal), own, first, restart, system.viscosity)
