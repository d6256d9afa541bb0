"""Continuation in ε. Diffusion weakens the feedback between u and m, and so makes a game easy."""

import math
from collections.abc import Callable

from femfg.errors import Stop
from femfg.solvers.state import RestartState

#: Solves the game at a raised ε, or with None at its own. It starts from the last solution, and
#: goes back there if it fails far from a new one.
type Attempt = Callable[[float | None], Stop]

#: ε is raised by this factor, at most so many times, until the game can be solved.
RAISE, _RAISES = 4.0, 5
#: It is then lowered by the first factor. After a failure, the factor shrinks towards the second.
_WIDEST, _NARROWEST = 2.0, 1.1
#: A larger ε mends none of these.
FINAL = (Stop.CONVERGED, Stop.ITERATION_LIMIT, Stop.ROUND_OFF)


def continuation(
    attempt: Attempt, own: float, first: float, restart: RestartState, viscosity: float = 0.0
) -> Stop:
    """From the ε `first`, or that of a resumed run, down to the game's `own`.

    The factors apply to the sum of ε and the `viscosity` of the scheme itself, so ε reaches 0.
    """
    own += viscosity

    def at(diffusion: float) -> Stop:
        restart.diffusion = diffusion - viscosity if diffusion > _NARROWEST * own else None
        stop = attempt(restart.diffusion)
        return Stop.CONVERGED if restart.diffusion and stop is Stop.ROUND_OFF else stop

    reached = (restart.diffusion or first) + viscosity
    for _ in range(_RAISES):
        if (stop := at(reached)) in FINAL:
            break
        reached *= RAISE
    if stop is not Stop.CONVERGED or restart.diffusion is None:
        return stop
    factor = _WIDEST
    while True:
        stop = at(diffusion := max(reached / factor, own))
        if stop is Stop.CONVERGED and restart.diffusion:
            reached, factor = diffusion, min(factor**1.5, _WIDEST)
        elif stop in FINAL or reached < _NARROWEST**2 * diffusion:
            return stop
        else:
            factor = math.sqrt(reached / diffusion)
