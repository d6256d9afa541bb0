"""The band of a forecast: how far draws of b and the parameters move the crowd.

A draw takes one solve of the linearised game, and with parameters alone each of them takes one.
The first draws are also solved in full. If they show that the game is far from linear, the band
comes from a few more such solves. So it does if a parameter says where a door is, or stands in
the final density, as those are built anew for each draw.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache, partial, reduce
from itertools import chain
from operator import add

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
from femfg.game.tasks import GameTask, share
from femfg.runtime import parallel
from femfg.solvers.equilibrium import solve_game
from femfg.solvers.history import History, mention_iteration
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
#: The change of m at the time nodes, and the times of egress if the game was solved in full.
type Outcome = tuple[Array, Array | None]
#: The sum of the squared changes of m; and for each draw, the changes of the head counts and of the
#: times of egress.
type Sums = tuple[Array, list[Array], list[Array]]


class Propagation:
    def __init__(
        self, equations: Equations, state: State, solver: Solver,
        slope_of_obstacle: Callable[[str], Obstacle] | None = None,
        build: Callable[[Values], CoupledSystem] | None = None,
    ) -> None:  # fmt: skip
        """`slope_of_obstacle` is that by a parameter, if b is given and not drawn itself."""
        self._build = build
        self._equations, self._system, self._state = equations, equations.system, state
        self._solver, self._slope = solver, slope_of_obstacle
        self._linear, self._by_parameter = equations.linearize(state.fields), cache(self._respond)

    def bands(self, draws: Sequence[Draw], masses: Sequence[Balance]) -> list[Band]:
        """One for each of the `balances`."""
        checked = [] if self._build else self._checked(draws[:_CHECKED])
        linear = len(checked) == len(draws[:_CHECKED]) and self._is_linear(checked)
        draws = draws if linear else draws[: _MOST_BUILT if self._build else _MOST_SOLVED]
        known = [(tangent, None) if linear else full for full, tangent in checked]
        # Helpers could neither build another game, nor gain on a sum of a few responses.
        ranks = 1 if self._build or (linear and self._slope) else self._system.helpers.size
        own, *others = (draws[len(known) + rank :: ranks] for rank in range(ranks))
        theirs = partial(_sums, self._state, self._solver, masses, linear)
        tasks: list[GameTask[Sums]] = [
            (self._equations, lambda _: self.sums(masses, linear, own, known)),
            *((self._equations, partial(theirs, part)) for part in others if part),
        ]
        squares, heads, delays = (reduce(add, x) for x in zip(*share(tasks), strict=True))
        if not (count := len(heads)):
            raise BreakdownError(Stop.DIVERGED, "the game could not be solved for any draw")
        spreads = (np.sqrt(np.mean(np.square(x), axis=0)) for x in (heads, delays))
        return [
            Band(density, population, delay, linear, count, len(draws) - count)
            for density, population, delay in zip(np.sqrt(squares / count), *spreads, strict=True)
        ]

    def sums(
        self, masses: Sequence[Balance], linear: bool, draws: Sequence[Draw],
        known: Sequence[Outcome] = (),
    ) -> Sums:  # fmt: skip
        """Over these draws, and those whose outcomes are `known`."""
        system, times = self._system, self._system.grid.times
        squares, heads, delays = np.zeros((len(masses), len(times), system.space.size)), [], []
        for change, egress in chain(known, self._outcomes(draws, linear)):
            each = system.apart(change).swapaxes(0, 1)
            change = np.array([each.sum(axis=0), *each][: len(masses)])
            squares += change**2
            heads.append(parallel.total(system.comm, change @ system.calculus.weights))
            if egress is None:
                pairs = zip(masses, heads[-1], strict=True)
                egress = np.array([mass.egress(times, more) for mass, more in pairs])
            delays.append(egress - [mass.egress(times) for mass in masses])
        return squares, heads, delays

    def _outcomes(self, draws: Sequence[Draw], linear: bool) -> Iterator[Outcome]:
        for number, draw in enumerate(draws, 1):
            announce(f"Finding the band: draw {number} of {len(draws)}")
            with suppress(BreakdownError, InputError):  # Such as a negative flux.
                yield (self._tangent(draw), None) if linear else self._solve(draw)

    def _checked(self, draws: Sequence[Draw]) -> list[tuple[Outcome, Array]]:
        """The full solve and the tangent of each, up to the first that fails."""
        announce("Finding the band: checking the linearised game")
        found = []
        with suppress(BreakdownError):
            for draw in draws:
                found.append((self._solve(draw), self._tangent(draw)))
        return found

    def _is_linear(self, checked: list[tuple[Outcome, Array]]) -> bool:
        system, volumes, sums = self._system, self._system.calculus.nodal_volumes, np.zeros(2)
        for (full, _), tangent in checked:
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
        return _at_nodes(self._linear.crowd_response(obstacle, steps, _RTOL))

    def _solve(self, draw: Draw) -> Outcome:
        equations = Equations(self._build(draw[1])) if self._build else self._equations
        system, here = equations.system, self._state.fields
        state = State(self._state.policy, draw[0], restart=self._state.restart.for_another_solve())
        u, m = here.value.stages.copy(), here.density.stages.copy()
        state.move_to(
            system, system.fields(draw[0], here.parameters | draw[1], u, m, here.density.aggregates)
        )
        history, goal = (
            History(self._solver.max_iterations, [mention_iteration]),
            Goal(1e-10, _RTOL),
        )
        stop = solve_game(equations, self._solver, state, history, goal)
        if stop not in (Stop.CONVERGED, Stop.ROUND_OFF):
            raise BreakdownError(stop, "a draw could not be solved")
        density = state.fields.density
        return _at_nodes(density) - _at_nodes(here.density), egress_times(
            system, density, state.parameters
        )


def _sums(
    state: State, solver: Solver, masses: Sequence[Balance], linear: bool, draws: Sequence[Draw],
    equations: Equations,
) -> Sums:  # fmt: skip
    return Propagation(equations, state, solver).sums(masses, linear, draws)


def _at_nodes(density: Trajectory) -> Array:
    return np.array([field for _, field in density.walk()])
