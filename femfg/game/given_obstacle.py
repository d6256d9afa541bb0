"""`game.obstacle` in the finite element space."""

import numpy as np

from femfg.arrays import Array
from femfg.case.game import variables
from femfg.data.problem import Problem
from femfg.game.obstacle import Obstacle
from femfg.game.parameters import derivative
from femfg.game.system import System


def given_obstacle(problem: Problem, system: System) -> Obstacle:
    """At the present parameters. If it depends on time, it has a knot at every node and stage."""
    grid, source, interpolate = system.grid, problem.fields["obstacle"], system.transfer.interpolate
    if "t" not in variables(problem.case.game, "obstacle"):
        return Obstacle(interpolate("obstacle", source)[None])
    knots = np.union1d(grid.times, grid.stage_times)
    knots = knots[np.diff(knots, prepend=-1.0) > 1e-13 * grid.horizon]
    return Obstacle(np.array([interpolate("obstacle", source, time=t) for t in knots]), knots)


def given_slope(problem: Problem, system: System, name: str) -> Array:
    """The derivative of its rows by a parameter."""
    return derivative(system, name, lambda: given_obstacle(problem, system).rows)
