"""`game.obstacle` in the finite element space."""

import numpy as np

from femfg.arrays import Array
from femfg.case.game import variables
from femfg.case.parameters import Values
from femfg.data.problem import Problem
from femfg.game.coupled import CoupledSystem
from femfg.game.obstacle import Obstacle
from femfg.game.parameters import derivative


def given_obstacle(problem: Problem, system: CoupledSystem, parameters: Values) -> Obstacle:
    """If it depends on time, it has a knot at every node and stage."""
    grid, game, knots = system.grid, problem.case.game, None
    names = variables(game, "obstacle")
    if "t" in names:
        knots = np.union1d(grid.times, grid.stage_times)
        knots = knots[np.diff(knots, prepend=-1.0) > 1e-13 * grid.horizon]
    differs = "distance" in names or any("obstacle" in own for own in game.populations.values())
    each = system.populations if differs else system.populations[:1]
    rows = [
        own.transfer.interpolate(
            "obstacle",
            problem.own_fields.get(own.game.name, problem.fields)["obstacle"],
            time=time,
            parameters=own.coefficients.numbers(parameters),
        )
        for own in each
        for time in ([0.0] if knots is None else knots)
    ]
    return Obstacle(np.array(rows), knots, len(each))


def given_slope(problem: Problem, system: CoupledSystem, parameters: Values, name: str) -> Array:
    """The derivative of its rows by a parameter."""
    return derivative(system, parameters, name, lambda p: given_obstacle(problem, system, p).rows)
