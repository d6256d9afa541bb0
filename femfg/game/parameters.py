"""How the discrete equations change with a parameter.

A parameter may stand in any term, in the projection of the terminal cost and in ε. One central
difference of the assembled equations covers them all, to ten digits, and compiles nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from femfg.arrays import Array
from femfg.case.game import unknowns, variables
from femfg.fem.time_grid import Trajectory
from femfg.game.system import System

_STEP = 1e-5


def unit(system: System, name: str) -> float:
    """The size of an unknown parameter: that of its guess, or else of its bounds."""
    parameter = unknowns(system.game)[name]
    if parameter.guess:
        return abs(parameter.guess)
    return max(abs(parameter.lower or 0.0), abs(parameter.upper or 0.0)) or 1.0


def derivative(system: System, name: str, function: Callable[[], Array]) -> Array:
    """Of anything that depends on the parameter through the system."""
    value = system.coefficients.parameters[name]
    step = _STEP * max(abs(value), 0.0 if name == system.game.diffusion else unit(system, name))
    try:
        system.assign({name: value + step})
        above = function()
        system.assign({name: value - step})
        return (above - function()) / (2 * step)
    finally:
        system.assign({name: value})


@dataclass(frozen=True)
class Sources:
    """What a unit change of a parameter adds to the right-hand sides, and to u(·, T)."""

    hjb: Array
    #: None if the parameter does not move the crowd directly.
    fokker_planck: Array | None
    terminal: Array


def sources(system: System, name: str, value: Trajectory, density: Trajectory) -> Sources:
    """For the frozen policy, and the fields that it gave."""
    game, cost = system.game, system.terminal_cost
    in_operator = name == game.diffusion or name in variables(game, "hamiltonian")

    def residuals() -> Array:
        rows = np.zeros((1 + in_operator, *value.stages.shape))
        rows[0] = system.step_source(slice(None), density.stages)
        if in_operator:
            rows -= system.sweeps.products(value.stages, density.stages)
        return rows

    rows, terminal = derivative(system, name, residuals), system.space.zeros()
    if cost and name in cost.variables:
        terminal = derivative(system, name, lambda: cost(density))
    return Sources(rows[0], rows[1] if in_operator else None, terminal)
