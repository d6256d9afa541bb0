"""What an agent pays under a policy, and what the best response to the crowd would save.

u is what is left to pay, so the mean is that of u over those who start and those who come in. In
a stationary game it is for each unit of time: λ, or what the newcomers face over the head count.
"""

from dataclasses import dataclass

import numpy as np

from femfg.arrays import Array
from femfg.case.parameters import Values
from femfg.fem.time_grid import Trajectory
from femfg.game.coupled import CoupledSystem
from femfg.game.frozen import FrozenGame
from femfg.game.obstacle import Obstacle
from femfg.runtime import parallel

#: The best response is found by so many policy iterations at most, until one adds less than this
#: share to the gain, or less than that one to the cost.
_ITERATIONS, _OF_GAIN, _OF_COST = 30, 1e-2, 1e-8


@dataclass(frozen=True)
class Costs:
    """Of each population."""

    agents: Array
    mean: Array
    exploitability: Array


def costs(
    system: CoupledSystem, iterate: Array, parameters: Values, obstacle: Obstacle,
    density: Trajectory, reduction: float,
) -> Costs:  # fmt: skip
    """Under the policy of an iterate, in this crowd. Sweeps take that `reduction`."""
    agents, paid = _agents(system, density), list[Array]()
    for _ in range(_ITERATIONS):
        frozen = FrozenGame(system, iterate, parameters)
        value = frozen.hjb(obstacle, density, reduction)
        paid.append(_paid(frozen, obstacle, value, density) / agents)
        gain, step = paid[0] - paid[-1], np.abs(np.diff(paid[-2:], axis=0))
        floor = _OF_COST * np.maximum(np.abs(paid[0]), system.scales.value * 1e-6)
        if len(paid) > 1 and not (step > np.maximum(_OF_GAIN * gain, floor)).any():
            break
        iterate = system.iterate(value.stages, density.stages)
    # Those who come in through an exit cannot be told from those who leave by it.
    fed = [any(door.block.density for door in own.doors.exits) for own in system.populations]
    return Costs(agents, np.where(fed, np.nan, paid[0]), gain.clip(0))


def _agents(system: CoupledSystem, density: Trajectory) -> Array:
    """Those who start and who come in; in a stationary game, those who are there."""
    counts = system.apart(density.start) @ system.calculus.weights
    for number, own in enumerate(system.populations):
        if not system.grid.stationary and (inflow := own.inflow()):
            counts[number] += system.grid.dt @ inflow(slice(None)).sum(axis=1)
    return parallel.total(system.comm, counts).clip(1e-300)


def _paid(frozen: FrozenGame, obstacle: Obstacle, value: Trajectory, density: Trajectory) -> Array:
    system, sums = frozen.system, list[Array | float]()
    each = zip(system, frozen.sweeps, frozen.points(density), strict=True)
    for number, ((own, part), sweeps, point) in enumerate(each):
        u, m, grid = value.of(part), density.of(part), system.grid
        if own.ergodic:
            own.fokker_planck(sweeps, stays := np.empty_like(m.stages), 1.0)
            running = own.step_source(sweeps.policy, point, slice(None), m.stages)
            running += own.obstacle_source(obstacle.of(number))(slice(None))
            sums.append(float((stays * running).sum()))
            continue
        inflow = own.inflow()
        sums.append(grid.dt @ (inflow(slice(None)) * u.stages).sum(axis=1) if inflow else 0.0)
        sums[-1] += 0.0 if grid.stationary else own.calculus.mass(m.start) @ u[0]
    return parallel.total(system.comm, np.array(sums))
