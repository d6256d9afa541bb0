"""How anything in the discrete game changes with a parameter.

A parameter may stand in any term, in the projection of the terminal cost and in ε. One central
difference of the assembled equations covers them all, to ten digits, and compiles nothing.
"""

from collections.abc import Callable

from femfg.arrays import Array
from femfg.game.coupled import CoupledSystem

_STEP = 1e-5


def derivative(system: CoupledSystem, name: str, function: Callable[[], Array]) -> Array:
    """Of anything that depends on an unknown through the system. A field moves as a whole."""
    value, entry = system.coefficients.values[name], system.coefficients.entries.get(name)
    if entry is None:
        step = _STEP * (system.calculus.rms(value) or 1.0)
    else:
        step = _STEP * max(abs(value), 0.0 if name in system.diffusions else entry.size)
    try:
        system.assign({name: value + step})
        above = function()
        system.assign({name: value - step})
        return (above - function()) / (2 * step)
    finally:
        system.assign({name: value})
