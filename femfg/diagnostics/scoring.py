"""The error of a recovered b, where a case knows the true one. No fit sees this."""

import numpy as np

from femfg.arrays import Array
from femfg.game.coupled import CoupledSystem
from femfg.game.obstacle import Obstacle
from femfg.runtime import clock
from femfg.solvers.state import State


def beside(system: CoupledSystem, truth: Obstacle, found: Obstacle, level_is_free: bool) -> Array:
    """The true b at the knots of the found one; at its level, if that means nothing."""
    times = [system.grid.horizon / 2] if found.knots is None else found.knots
    # Where one b was found for populations that truly differ, the first's is shown.
    rows = np.array([truth.of(p).at(time) for p in range(found.count) for time in times])
    return rows - level_is_free * np.array(
        [[system.calculus.mean(gap)] for gap in rows - found.rows]
    )


@clock.paused()
def score(system: CoupledSystem, truth: Obstacle, level_is_free: bool, state: State) -> float:
    calculus, true = system.calculus, beside(system, truth, state.obstacle, level_is_free)
    error = np.linalg.norm([calculus.rms(row) for row in state.obstacle.rows - true])
    size = np.linalg.norm([calculus.rms(row - level_is_free * calculus.mean(row)) for row in true])
    scale = system.scales.cost
    return float(error / (size if size > 1e-12 * scale else scale))
