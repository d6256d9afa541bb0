"""`game.obstacle` in the finite element space."""

from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from femfg.arrays import Array
from femfg.case.game import AXES, formula, variables
from femfg.case.parameters import Values
from femfg.data.problem import Problem
from femfg.fem.quadrature import even_in_a_cube, step_means
from femfg.game.coupled import CoupledSystem
from femfg.game.obstacle import Obstacle
from femfg.game.parameters import derivative
from femfg.game.system import System
from femfg.game.transfer import EFFORT

#: b is probed in space at so many times and after so many switches, and in time at so many places.
_TIMES, _PLACES = 6, 64
#: All times together may take so many times the effort of one.
_EFFORTS = 10


def given_obstacle(
    problem: Problem, system: CoupledSystem, parameters: Values, nodal: bool = False
) -> Obstacle:
    """A formula that the grid does not resolve is integrated, unless its `nodal` values are asked.

    One with an unknown field always has its nodal values. If b depends on time, it has a knot at
    every node and stage.
    """
    grid, game, knots = system.grid, problem.case.game, None
    names = variables(game, "obstacle")
    sources = [own["obstacle"] for own in problem.own_fields.values() or [problem.fields]]
    if "t" in names or any(isinstance(source, dict) for source in sources):
        knots = np.union1d(grid.times, grid.stage_times)
        # Of a node and the stage just after it, the stage stays.
        knots = knots[np.diff(knots, append=np.inf) > 2e-12 * grid.horizon]
    differs = "distance" in names or any("obstacle" in own for own in game.populations.values())
    each, rows = system.populations if differs else system.populations[:1], list[Array]()
    for own, source in zip(each, sources, strict=False):
        if isinstance(source, dict):  # Frames, between which it is linear.
            frames = [own.transfer.interpolate("obstacle", frame) for frame in source.values()]
            assert knots is not None
            rows += list(Obstacle(np.array(frames), np.array([*source])).over(knots))
            continue
        values = own.coefficients.values(parameters)
        fields = {name: values[name] for name in names & own.coefficients.fields.keys()}
        if own not in _RULES:
            timed = knots is not None
            _RULES[own] = (None, None) if fields else _rules(own, source, problem.switches, timed)
        integrate, means = (None, None) if nodal else _RULES[own]
        moments = [np.array([time]) for time in ([0.0] if knots is None else knots)]
        if means and knots is not None:
            for place, times in zip(np.searchsorted(knots, grid.stage_times), means, strict=True):
                moments[place] = times
        numbers = own.coefficients.numbers(parameters) | fields
        effort = EFFORT * min(_EFFORTS / sum(map(len, moments)), 1.0)
        for times in moments:
            each_time = (
                integrate(time, numbers, effort)
                if integrate
                else own.transfer.interpolate("obstacle", source, time=time, parameters=numbers)
                for time in times
            )
            rows.append(sum(each_time, own.space.zeros()) / len(times))
    return Obstacle(np.array(rows), knots, len(each))


def given_slope(problem: Problem, system: CoupledSystem, parameters: Values, name: str) -> Array:
    """The derivative of its rows by a parameter; by a field, at each node."""
    return derivative(system, parameters, name, lambda p: given_obstacle(problem, system, p).rows)


type _Rules = tuple[Callable[..., Array] | None, list[Array] | None]
#: They are chosen once, at the guesses, so that b is a smooth function of the parameters.
_RULES: WeakKeyDictionary[System, _Rules] = WeakKeyDictionary()


def _rules(system: System, source: Any, switches: list[float], timed: bool) -> _Rules:
    """Those for its integrals over the cells and over the steps, if it needs any."""
    if not (isinstance(source, str) and timed):
        return system.transfer.integrated("obstacle", source), None
    grid, domain, numbers = system.grid, system.space.domain, system.coefficients.numbers({})
    places = domain.lower + domain.size * even_in_a_cube(domain.dimension, _PLACES)
    known: dict[str, Any] = dict.fromkeys(
        system.transfer.known(system.space), np.linspace(0, domain.size.max(), _PLACES)
    )
    known |= numbers | dict(zip(AXES, places.T, strict=False))
    b = formula("obstacle", source, system.game)
    means = step_means(grid, lambda times: b(known | {"t": times[:, None]}) + 0 * times[:, None])
    steps = np.linspace(0, len(grid) - 1, _TIMES).astype(int).tolist()
    steps += [min(grid.node_at(time), len(grid) - 1) for time in switches[:_TIMES]]
    times = (grid.times[:-1] + grid.dt / 2)[np.unique(steps)].tolist()
    return system.transfer.integrated("obstacle", source, times), means
