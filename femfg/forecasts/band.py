"""The band of a forecast: how far draws of b and the parameters move the crowd.

A draw takes one solve of the linearised game, and with parameters alone each of them takes one.
The first draws are also solved in full. If they show that the game is far from linear, the band
comes from a few more such solves. So it does if a parameter says where a door is, or stands in
the final density, as those are built anew for each draw.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache

import numpy as np

from femfg.activity import announce
from femfg.arrays import Array
from femfg.case.parameters import Values
from femfg.case.settings import Solver
from femfg.diagnostics.outcome import Band
from femfg.errors import BreakdownError, InputError, Stop
from femfg.fem.time_grid import Trajectory
from femfg.game.balance import Balance, egress_times
from femfg.game.coupled import CoupledSystem
from femfg.game.linearization import Equations
from femfg.game.obstacle import Obstacle
from femfg.runtime import parallel
from femfg.session import Session
from femfg.solvers.equilibrium import solve_game
from femfg.solvers.state import State
from femfg.solvers.stopping import Goal

#: So many draws check the tangent, which may miss their change of the crowd by this share.
_CHECKED, _MISS = 2, 0.5
#: A game that is far from linear is solved for so many draws at most.
_MOST_SOLVED = 12
#: One that is built anew has no tangent to fall back on, and is solved for so many.
_MOST_BUILT = 50
#: The relative accuracy of a draw's change.
_RTOL = 1e-2

type Draw = tuple[Obstacle, Values]


class Propagation:
    def __init__(
        self, equations: Equations, state: State, solver: Solver, session: Session,
        slope_of_obstacle: Callable[[str], Obstacle] | None,
        build: Callable[[Values], CoupledSystem] | None,
    ) -> None:  # fmt: skip
        """`slope_of_obstacle` is that by a parameter, if b is given and not drawn itself."""
        self._build = build
        self._equations, self._system, self._state = equations, equations.system, state
        self._solver, self._session, self._slope = solver, session, slope_of_obstacle
        self._linear, self._by_parameter = equations.linearize(state.fields), cache(self._respond)

    def bands(self, draws: Sequence[Draw], masses: Sequence[Balance]) -> list[Band]:
        """One for each of the `balances`."""
        system, times = self._system, self._system.grid.times
        linear = not self._build and self._is_linear(draws[:_CHECKED])
        draws = draws if linear else draws[: _MOST_BUILT if self._build else _MOST_SOLVED]
        squares, heads, delays = np.zeros((len(masses), len(times), system.space.size)), [], []
        for number, draw in enumerate(draws, 1):
            announce(f"Finding the band: draw {number} of {len(draws)}")
            with suppress(BreakdownError, InputError):  # Such as a negative flux.
                change, egress = (self._tangent(draw), None) if linear else self._solve(draw)
                each = system.apart(change).swapaxes(0, 1)
                change = np.array([each.sum(axis=0), *each][: len(masses)])
                squares += change**2
                heads.append(parallel.total(system.comm, change @ system.calculus.weights))
                if egress is None:
                    pairs = zip(masses, heads[-1], strict=True)
                    egress = np.array([mass.egress(times, more) for mass, more in pairs])
                delays.append(egress - [mass.egress(times) for mass in masses])
        if not (count := len(heads)):
            raise BreakdownError(Stop.DIVERGED, "the game could not be solved for any draw")
        spreads = (np.sqrt(np.mean(np.square(x), axis=0)) for x in (heads, delays))
        return [
            Band(density, population, delay, linear, count, len(draws) - count)
            for density, population, delay in zip(np.sqrt(squares / count), *spreads, strict=True)
        ]

    def _is_linear(self, draws: Sequence[Draw]) -> bool:
        announce("Finding the band: checking the linearised game")
        system, volumes, sums = self._system, self._system.calculus.nodal_volumes, np.zeros(2)
        for draw in draws:
            try:
                (full, _), tangent = self._solve(draw), self._tangent(draw)
            except BreakdownError:
                return False
            sums += [(system.apart(x) ** 2 @ volumes).sum() for x in (full - tangent, full)]
        miss, size = parallel.total(system.comm, sums)
        return bool(miss <= _MISS**2 * size)

    def _tangent(self, draw: Draw) -> Array:
        """The change of m at the time nodes, in the linearised game."""
        obstacle, own = self._state.obstacle, self._state.parameters
        steps = {name: value - own[name] for name, value in draw[1].items()}
        if self._slope:
            return np.sum([step * self._by_parameter(name) for name, step in steps.items()], axis=0)
        return self._change(obstacle.like(draw[0].rows - obstacle.rows), steps)

    def _respond(self, name: str) -> Array:
        assert self._slope is not None
        return self._change(self._slope(name), {name: 1.0})

    def _change(self, obstacle: Obstacle, steps: Values) -> Array:
        change = self._linear.respond(obstacle, steps, _RTOL)
        assert isinstance(change.density, Trajectory)
        return _at_nodes(change.density)

    def _solve(self, draw: Draw) -> tuple[Array, Array]:
        """The change of m, and the times of egress."""
        equations = Equations(self._build(draw[1])) if self._build else self._equations
        system, here = equations.system, self._state.fields
        state = State(self._state.policy, draw[0], restart=self._state.restart.for_another_solve())
        u, m = here.value.stages.copy(), here.density.stages.copy()
        state.move_to(
            system, system.fields(draw[0], here.parameters | draw[1], u, m, here.density.aggregates)
        )
        history, goal = self._session.aside(self._solver.max_iterations), Goal(1e-10, _RTOL)
        stop = solve_game(equations, self._solver, state, history, goal)
        if stop not in (Stop.CONVERGED, Stop.ROUND_OFF):
            raise BreakdownError(stop, "a draw could not be solved")
        density = state.fields.density
        return _at_nodes(density) - _at_nodes(here.density), egress_times(
            system, density, state.parameters
        )


def _at_nodes(density: Trajectory) -> Array:
    return np.array([field for _, field in density.walk()])
