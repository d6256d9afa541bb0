"""The discretisation error of a solution, by Richardson's rule on `other_grids`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from femfg.accuracy.grid_transfer import interpolated_state, moved
from femfg.accuracy.other_grids import Other, is_small, other_grids
from femfg.activity import announce
from femfg.arrays import Array
from femfg.budget import check_size
from femfg.data.problem import Problem
from femfg.errors import BreakdownError, InputError, Stop
from femfg.fem.mesh_transfer import MeshTransfer
from femfg.game.balance import egress_times
from femfg.game.coupled import CoupledSystem
from femfg.game.given_obstacle import given_obstacle
from femfg.game.linearization import Equations
from femfg.runtime import parallel
from femfg.session import Session
from femfg.solvers.equilibrium import solve_game
from femfg.solvers.start import first_state
from femfg.solvers.state import State
from femfg.solvers.stopping import Goal

#: Another grid is solved until its iteration changes it by this share of its distance from the
#: one before. That distance is not known at first, so it takes so many rounds at most.
_SHARE, _ROUNDS = 0.3, 3
#: The first round ends when the change has fallen by this factor.
_REDUCTION = 0.05
#: Another grid may take this many times the solve's sweeps over unknowns and steps, or so many.
_MOST_WORK, _LITTLE_WORK = 5, 1e8
#: A field that is smaller than this share of its scale counts as of that size.
_NOTHING = 1e-6


class _TooCostlyError(Exception):
    """No solver takes it for a failure of its own, which it would try to mend."""


@dataclass(frozen=True)
class Errors:
    """Each has a row for each of the `balances`."""

    #: The relative errors of u and of m, in L² over space and time.
    fields: Array
    #: Those of the times of `EGRESS`, or NaN.
    egress: Array

    def __add__(self, other: "Errors") -> "Errors":
        """Errors of space and of time often have one sign, as both blur."""
        return Errors(self.fields + other.fields, self.egress + other.egress)


@dataclass(frozen=True)
class _Solved:
    system: CoupledSystem
    state: State

    @property
    def egress(self) -> Array:
        if self.system.switching:  # Head counts do not show who has left.
            return np.array(
                [own.egress(self.system.grid.times) for own in self.state.balances(self.system)]
            )
        return egress_times(self.system, self.state.fields.density, self.state.parameters)


def solution_errors(
    problem: Problem, session: Session, system: CoupledSystem, state: State
) -> dict[str, Errors] | None:
    """From "space" and from "time"; or None if the game cannot be solved on another grid."""
    # Where an exit ends on a wall, u and m go like a square root.
    singular = system.has_exit and system.space.domain.dimension > 1
    singular |= any(own.transfer.rough for own in system.populations) and not is_small(problem)
    last, errors = _Solved(system, state), dict[str, Errors]()
    times, allowed = last.egress, max(_MOST_WORK * _work(system), _LITTLE_WORK)
    try:
        for other in other_grids(problem, is_small(problem), singular):
            announce(f"Estimating the discretisation error: in {other.part}")
            check_size([problem, other.problem], session.comm)
            last, distances = _solve(other, session, last, allowed)
            before, times = times, last.egress
            # Where the horizon cuts a time short, it is later than that at least.
            ends = [np.nan_to_num(x, nan=system.grid.horizon) for x in (before, times)]
            found = Errors(*(x / abs(other.factor) for x in (distances, np.abs(ends[1] - ends[0]))))
            errors[other.part] = errors[other.part] + found if other.part in errors else found
    except (InputError, BreakdownError, _TooCostlyError):  # Such as a door between two nodes.
        return None
    return errors


def _solve(other: Other, session: Session, start: _Solved, allowed: float) -> tuple[_Solved, Array]:
    """The game on the other grid, and its distances from the `start`."""
    problem, solver = other.problem, other.problem.case.solver.replace(acceleration="anderson")
    system = session.discretize(problem, [start.system])
    there = MeshTransfer(start.system.space, system.space)
    state = interpolated_state(start.state, start.system, system, there)
    state.restart.cautious |= start.state.restart.cautious
    if "obstacle" in problem.fields:
        state.obstacle = given_obstacle(problem, system, state.parameters)
    if solver.method == "auto" and state.restart.cautious:
        solver = solver.replace(method="newton")
    solved, equations = _Solved(system, state), Equations(system)
    finer = system.space.dofs >= start.system.space.dofs
    pair = (
        (start, solved, there)
        if finer
        else (solved, start, MeshTransfer(system.space, start.system.space))
    )
    goal = Goal(solver.tolerance, _REDUCTION)

    def watch(*_: object) -> None:
        if _work(system) > allowed:
            raise _TooCostlyError

    for _ in range(_ROUNDS):
        history = session.aside(max(solver.max_iterations, 100), watch)
        stop = solve_game(equations, solver, state, history, goal)
        if stop not in (Stop.CONVERGED, Stop.ROUND_OFF):
            state.policy = first_state(system, state.obstacle, state.parameters).policy
            state.value = state.density = None
            state.restart = replace(state.restart, diffusion=None)
            history = session.aside(solver.max_iterations, watch)
            stop = solve_game(equations, solver, state, history, goal)
        if stop not in (Stop.CONVERGED, Stop.ROUND_OFF):
            raise BreakdownError(stop, "the game cannot be solved on another grid")
        distances = _distances(*pair)
        wanted = max(_SHARE * distances.max(), solver.tolerance)
        if history.last("change") is None or history.last("change") < wanted * _unit(solved):
            break
        goal = Goal(wanted * _unit(solved) / system.scales.policy / 2)
    return solved, distances


def _work(system: CoupledSystem) -> float:
    return system.work.sweeps * len(system.grid) * system.space.dofs


def _unit(solved: _Solved) -> float:
    """The size of the policy."""
    system, state = solved.system, solved.state
    return max(system.policy_size(state.policy, state.parameters), _NOTHING * system.scales.policy)


def _distances(coarse: _Solved, fine: _Solved, transfer: MeshTransfer) -> Array:
    """In the finer space, at the times of the coarser steps, relative to the finer solution."""
    system, count = fine.system, len(fine.system.parts)
    grid = min(coarse.system.grid, system.grid, key=len)
    times = grid.times[: 1 if grid.stationary else None]
    spans = np.convolve(grid.dt, [0.5, 0.5])[: len(times)]
    volumes, squares = system.calculus.nodal_volumes, np.zeros((2, 2, count + 1))
    for k, name in enumerate(("value", "density")):
        rows = (_over_time(each, name, times) for each in (coarse, fine))
        for span, other, own in zip(spans, *rows, strict=True):
            pair = system.apart(np.array([own - moved(other, coarse.system, transfer), own]))
            squares[:, k, 1:] += span * np.nan_to_num(pair) ** 2 @ volumes
            squares[:, k, 0] += span * np.nan_to_num(pair).sum(axis=1) ** 2 @ volumes
    squares = parallel.total(system.comm, squares)
    squares[:, 0, 0] = squares[:, 0, 1:].sum(axis=1)  # Densities add up, but values do not.
    scales = _NOTHING * np.array([[system.scales.value], [system.scales.density]])
    sizes = np.maximum(squares[1], scales**2 * system.calculus.volume * spans.sum())
    return np.sqrt(squares[0] / sizes).T[count == 1 :]


def _over_time(solved: _Solved, name: str, times: Array) -> Iterator[Array]:
    grid, trajectory = solved.system.grid, getattr(solved.state.fields, name)
    fields = trajectory.at_nodes(range(len(grid) + 1))
    nodes, weights = grid.interpolation(times, 2 if grid.damped else 4)
    return (weight @ fields[near] for near, weight in zip(nodes, weights, strict=True))
