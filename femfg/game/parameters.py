"""How anything in the discrete game changes with a parameter.

A parameter may stand in any term, in the projection of the terminal cost and in ε. One difference
of the assembled equations covers them all, to ten digits, and compiles nothing.
"""

from collections.abc import Callable

import numpy as np

from femfg.arrays import Array
from femfg.case.parameters import Values, bounds
from femfg.game.coupled import CoupledSystem
from femfg.runtime import parallel

_STEP = 1e-5


def derivative(
    system: CoupledSystem, parameters: Values, name: str, function: Callable[[Values], Array]
) -> Array:
    """Of a function of the parameters, by one of them. A field moves as a whole.

    Beside a bound the difference is one-sided, as beyond it a flux or a rate may be negative.
    """
    known = system.coefficients
    value, entry = known.values(parameters)[name], known.entries.get(name)
    if entry is None:
        step = _STEP * (system.calculus.rms(value) or 1.0)
        lower, upper = bounds(system.game.parameters[name])
    else:
        step = _STEP * max(abs(value), 0.0 if name in system.diffusions else entry.size)
        lower, upper = entry.lower, entry.upper

    def at(steps: float) -> Array:
        return function({**parameters, name: value + steps * step})

    for side, room in ((1, value - lower), (-1, upper - value)):
        if parallel.anywhere(system.comm, np.less(room, step)):
            return side * (4 * at(side) - 3 * at(0) - at(2 * side)) / (2 * step)
    return (at(1) - at(-1)) / (2 * step)
