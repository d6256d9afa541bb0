"""What an agent pays under a policy, and what the best response to the crowd would save.

u is what is left to pay, so the mean is that of u over those who start and those who come in. In
a stationary game it is for each unit of time: λ, or what the newcomers face over the head count.
The planner's tolls are left out, and so is the terminal cost that enforces a final density.
"""

from dataclasses import dataclass, replace

import numpy as np

from femfg.arrays import Array
from femfg.case.parameters import Values
from femfg.fem.time_grid import Trajectory
from femfg.game.coupled import CoupledSystem
from femfg.game.endpoints import ARRIVAL
from femfg.game.fields import MeanField
from femfg.game.frozen import FrozenGame
from femfg.game.obstacle import Obstacle
from femfg.game.surroundings import own_key
from femfg.game.system import REBATE
from femfg.runtime import parallel

#: The best response is found by so many policy iterations at most, until one adds less than this
#: share to the gain, or less than that one to the cost.
_ITERATIONS, _OF_GAIN, _OF_COST = 30, 1e-2, 1e-8
#: The reduction of a sweep that has no guess.
_ANEW = 1e-9


@dataclass(frozen=True)
class Costs:
    """Of each population."""

    agents: Array
    mean: Array
    exploitability: Array


def costs(
    system: CoupledSystem, iterate: Array, parameters: Values, obstacle: Obstacle,
    density: MeanField, reduction: float,
) -> Costs:  # fmt: skip
    """Under the policy of an iterate, in this crowd. Sweeps take that `reduction`."""
    agents, paid = head_counts(system, density, parameters), list[Array]()
    felt = {own.key for own in system.aggregates.felt}
    felt |= {own_key(ARRIVAL, own.game) for own in system.populations}
    # The first policy may have a push, whose charge is no cost either.
    density = _only(density, felt | {own_key(REBATE, own.game) for own in system.populations})
    for _ in range(_ITERATIONS):
        frozen = FrozenGame(system, iterate, parameters)
        # Without the tolls, the planner's u is no good guess.
        value = frozen.hjb(
            obstacle, density, min(reduction, _ANEW) if system.game.cooperative else reduction
        )
        paid.append(_paid(frozen, obstacle, value, density) / agents)
        gain, step = paid[0] - paid[-1], np.abs(np.diff(paid[-2:], axis=0))
        floor = _OF_COST * np.maximum(np.abs(paid[0]), system.scales.value * 1e-6)
        if len(paid) > 1 and not (step > np.maximum(_OF_GAIN * gain, floor)).any():
            break
        iterate = system.response(value, density := _only(density, felt))
    # Those who come in through an exit cannot be told from those who leave by it.
    fed = [any(door.block.density for door in own.doors.exits) for own in system.populations]
    mean = paid[0] - _at_arrival(frozen, value, density) / agents
    return Costs(agents, np.where(fed, np.nan, mean), gain.clip(0))


def _only(density: MeanField, keys: set[str]) -> MeanField:
    return replace(density, aggregates={k: x for k, x in density.aggregates.items() if k in keys})


def _at_arrival(frozen: FrozenGame, value: Trajectory, density: Trajectory) -> Array:
    """What the terminal cost of a planning problem comes to, discounted as the steps do it."""
    system, grid, sums = frozen.system, frozen.system.grid, np.zeros(len(frozen.system.parts))
    for number, ((own, part), point) in enumerate(zip(system, frozen.frozen_points, strict=True)):
        if own.final_density is not None:
            factor = np.prod(1 - point.discount * grid.dt / (1 + point.discount * grid.tau))
            sums[number] = factor * own.calculus.mass(value.start[part]) @ density[-1][part]
    return parallel.total(system.comm, sums)


def head_counts(system: CoupledSystem, density: Trajectory, parameters: Values) -> Array:
    """Those who start and who come in; in a stationary game, those who are there."""
    counts = system.apart(density.start) @ system.calculus.weights
    for number, own in enumerate(system.populations):
        if not system.grid.stationary and (inflow := own.inflow(parameters)):
            counts[number] += system.grid.dt @ inflow(slice(None)).sum(axis=1)
    return parallel.total(system.comm, counts).clip(1e-300)


def _paid(frozen: FrozenGame, obstacle: Obstacle, value: Trajectory, density: MeanField) -> Array:
    system, sums = frozen.system, list[Array | float]()
    ergodic = any(own.ergodic for own in system.populations)
    stays = frozen.fokker_planck(system.blank()).stages if ergodic else density.stages
    for number, ((own, part), point) in enumerate(zip(system, frozen.points(density), strict=True)):
        u, m, grid = value.of(part), density.of(part), system.grid
        if own.ergodic:
            running = own.step_source(frozen.policy.of(part), point, slice(None), m.stages)
            running += own.obstacle_source(obstacle.of(number))(slice(None))
            sums.append(float((stays[:, part] * running).sum()))
            continue
        inflow = own.inflow(frozen.parameters)
        sums.append(grid.dt @ (inflow(slice(None)) * u.stages).sum(axis=1) if inflow else 0.0)
        sums[-1] += (point.discount if grid.stationary else 1) * own.calculus.mass(m.start) @ u[0]
    return parallel.total(system.comm, np.array(sums))
