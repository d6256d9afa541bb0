"""Solving the game for a known obstacle, by the method that the case names or that suits it."""

from functools import partial

import numpy as np

from femfg.arrays import Array
from femfg.case.settings import Solver
from femfg.errors import Stop
from femfg.game.coupled import CoupledSystem
from femfg.game.frozen import FrozenGame
from femfg.game.hamiltonian import EMPTY
from femfg.game.linearization import Equations
from femfg.runtime.parallel import largest
from femfg.solvers.continuation import FINAL, RAISE, continuation
from femfg.solvers.history import History
from femfg.solvers.newton import Newton
from femfg.solvers.policy_iteration import ACCELERATED, PLAIN, PolicyIteration, known_obstacle
from femfg.solvers.queues import QueueNewton
from femfg.solvers.state import State
from femfg.solvers.stopping import Goal

#: Policy iteration halves a u that is far too large in each step.
_HALVINGS = 40
#: With the markets held, the change of the policy falls by this factor.
_HELD = 1e-2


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
    newton = (QueueNewton if queues or (has_queues(system) and not nearby) else Newton)(
        equations, state, history
    )
    own = system.diffusion(state.parameters)
    if nearby:
        return newton.attempt(goal)
    if restart.near:
        stop, restart.near = newton.attempt(goal), False
        if stop in FINAL:
            return stop
    if any(own.implicit for own in system.aggregates.kept):
        # Policy iteration holds the markets at their guesses, which gives Newton's method a start.
        if system.has_markets and not (restart.cautious or queues or state.value):
            policy.attempt(ACCELERATED, Goal(goal.tolerance, _HELD))
    elif settings.method == "auto" and not restart.cautious:
        if (stop := policy.attempt(ACCELERATED, goal)) in FINAL:
            return stop
        restart.cautious = True
    if system.grid.stationary and system.congested and system.has_exit and not queues:
        # The first policy stands still, and its heap leads to the jammed branch of the law.
        start, cold = state.policy, not system.is_moving(state.policy)
        if cold and not restart.diffusion:
            state.policy = _free_flow(system, state)
            if (stop := newton.attempt(goal)) in FINAL:
                return stop
            state.policy, state.value, state.density = start, None, None
    # Diffusion would heap up a stationary stream, which is best approached from an empty room.
    slow_start = not system.grid.stationary if queues else restart.cautious
    cold = slow_start and not system.is_moving(state.policy)
    if not (cold or restart.diffusion) and (stop := newton.attempt(goal)) in FINAL:
        return stop
    # At the second of these, diffusion alone crosses half of the domain within the horizon.
    first = max(RAISE * (own + system.viscosity), system.scales.value / RAISE)
    return continuation(partial(newton.attempt, goal), own, first, restart, system.viscosity)


def has_queues(system: CoupledSystem) -> bool:
    """Whether an upwinded crowd slows itself on its way to an exit."""
    return system.congested and system.has_exit and system.calculus.lumped


def _free_flow(system: CoupledSystem, state: State) -> Array:
    """The iterate of a crowd that follows the best response to an empty room."""
    empty = system.density(system.blank() + EMPTY * system.scales.density)
    iterate, u = system.iterate(system.blank(), empty.stages), system.blank()
    for _ in range(_HALVINGS):
        before, u = (
            u,
            FrozenGame(system, iterate, state.parameters).hjb(state.obstacle, empty).stages,
        )
        iterate = system.iterate(u, empty.stages)
        if largest(system.comm, np.abs(u - before)) <= 1e-3 * largest(system.comm, np.abs(u)):
            break
    density = FrozenGame(system, iterate, state.parameters).fokker_planck(system.blank())
    return system.iterate(u, density.stages)
