"""How anything in the discrete game changes with a parameter.

A parameter may stand in any term, in the projection of the terminal cost and in ε. One central
difference of the assembled equations covers them all, to ten digits, and compiles nothing.
"""

from collections.abc import Callable

from femfg.arrays import Array
from femfg.case.parameters import Values
from femfg.game.coupled import CoupledSystem

_STEP = 1e-5


def derivative(
    system: CoupledSystem, parameters: Values, name: str, function: Callable[[Values], Array]
) -> Array:
    """Of a function of the parameters, by one of them. A field moves as a whole."""
    known = system.coefficients
    value, entry = known.values(parameters)[name], known.entries.get(name)
    if entry is None:
        step = _STEP * (system.calculus.rms(value) or 1.0)
    else:
        step = _STEP * max(abs(value), 0.0 if name in system.diffusions else entry.size)
    above, below = (function({**parameters, name: value + s}) for s in (step, -step))
    return (above - below) / (2 * step)
