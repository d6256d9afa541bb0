"""Nested iteration: a game with queues starts from its solution on a coarser mesh.

Newton's method moves the tail of a queue by about a cell in each step, so from a cold start the
steps grow in number with the cells. From the next coarser mesh, the tail has a cell or two to go.
"""

from contextlib import suppress

from femfg.accuracy.grid_transfer import interpolated_state
from femfg.accuracy.other_grids import coarser_mesh
from femfg.activity import announce
from femfg.data.problem import Problem
from femfg.errors import BreakdownError, InputError, Stop
from femfg.fem.mesh_transfer import MeshTransfer
from femfg.game.coupled import CoupledSystem
from femfg.game.linearization import Equations
from femfg.session import Session
from femfg.solvers.equilibrium import has_queues, solve_game
from femfg.solvers.state import RestartState, State
from femfg.solvers.stopping import Goal

#: With fewer nodes, the coarser game takes as long as it saves.
_FEWEST = 1_000
#: The coarser game is solved until the change of its policy has fallen by this factor.
_REDUCTION = 0.05
#: The continuation goes on from so many times the `viscosity`, which blurs the coarser cells.
_RAISED = 10


def start_from_a_coarser_mesh(
    problem: Problem, session: Session, system: CoupledSystem, state: State
) -> None:
    """Move a cold `state` there. It stays as it is if that game cannot be stated or solved."""
    solver = problem.case.solver
    plain = solver.method == "policy" or solver.acceleration == "none" or system.start is not None
    if plain or system.grid.stationary or system.space.dofs < _FEWEST or not has_queues(system):
        return
    with suppress(InputError, BreakdownError):  # Such as a door between two nodes.
        if (other := coarser_mesh(problem)) is None:
            return
        coarse = session.discretize(other, grid=system.grid)
        rough = interpolated_state(state, system, coarse, MeshTransfer(system.space, coarse.space))
        rough.policy, rough.restart = coarse.at_rest(), RestartState()
        start_from_a_coarser_mesh(other, session, coarse, rough)
        announce(f"Finding a start: on a mesh with {coarse.space.dofs:,} unknowns")
        history, goal = session.aside(solver.max_iterations), Goal(solver.tolerance, _REDUCTION)
        stop = solve_game(Equations(coarse), solver, rough, history, goal)
        if stop is Stop.CONVERGED:
            back = MeshTransfer(coarse.space, system.space)
            state.policy = interpolated_state(rough, coarse, system, back).policy
            if rough.restart.cautious or solver.method == "newton":
                raised = system.diffusion(state.parameters) + _RAISED * system.viscosity
                state.restart.cautious, state.restart.diffusion = True, raised
