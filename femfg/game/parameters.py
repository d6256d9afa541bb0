"""How anything in the discrete game changes with a parameter.

A parameter may stand in any term, in the projection of the terminal cost and in ε. One central
difference of the assembled equations covers them all, to ten digits, and compiles nothing.
"""

from collections.abc import Callable

from femfg.arrays import Array
from femfg.case.game import unknowns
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
