"""Agents who are still in the room at the horizon: whether they wait for it, or lack the time."""

import numpy as np

from femfg.case.game import variables
from femfg.game.balance import EGRESS, Balance
from femfg.game.fields import Fields
from femfg.game.steady_stream import mean_obstacle, steady_speeds
from femfg.game.system import System
from femfg.runtime import parallel

#: They dawdle if H of the terminal cost is less than this share of the running cost.
_DAWDLING = 0.5


def stragglers(system: System, fields: Fields, mass: Balance) -> tuple[list[str], list[str]]:
    """Warnings and notes, where all have reason to leave and nobody comes in at the end."""
    grid, doors = system.grid, system.doors
    if grid.stationary or not doors.exits or any(door.block.density for door in doors.exits):
        return [], []
    everybody = mass.population[0] + mass.inflow[-1]
    coming = np.diff(mass.inflow)[-1] / grid.dt[-1] * grid.horizon > 0.01 * everybody
    lacking = np.array(EGRESS)[np.isnan(mass.egress(grid.times))]
    if coming or not len(lacking) or not (sums := _at_the_end(system, fields))[1] > 0:
        return [], []
    (hurry, cost), walking = sums, "distance" in variables(system.game, "terminal_cost")
    text = (
        f"{mass.population[-1] / everybody:.0%} of the agents are still inside at the horizon, so "
        f"the time for {lacking[0]} % to leave is not known."
    )
    if lacking[0] == EGRESS[-1]:
        return [], [text]
    if hurry > _DAWDLING * cost or system.game.terminal_cost is None:
        return [f"{text} The horizon is too short: raise time.horizon."], []
    if not (walking or system.walkers or _could_cross(system, fields)):
        return [], [text]  # Neither the terminal cost nor the horizon is that of an evacuation.
    if system.walkers:
        remedy = "Leave game.terminal_cost out"
    elif walking and hurry > 1e-3 * cost:
        remedy = f"Make game.terminal_cost about {np.sqrt(cost / hurry):.2g} times as steep"
    else:
        remedy = "Let game.terminal_cost be that cost, as a multiple of distance"
    return [
        f"{text} The terminal cost makes them stay: it is less than the rest of the way would "
        f"cost. {remedy}, and raise time.horizon if they then lack the time."
    ], []


def _could_cross(system: System, fields: Fields) -> bool:
    crowd, cost = np.array([system.scales.density]), mean_obstacle(system, fields)
    return bool(steady_speeds(system, system.point(fields), cost, crowd)[0] > system.scales.speed)


def _at_the_end(system: System, fields: Fields) -> tuple[float, float]:
    """H(∇u) and b + F, summed over the crowd. They are equal if u is the cost of the way out."""
    u, m, horizon = fields.value.start, fields.density[-1].clip(0), system.grid.horizon
    crowd = 0 * m if system.walkers else m  # Walkers do not slow down to wait for a queue.
    point = system.point(fields).at(horizon)
    moving, still = (system.scheme.hjb.vector(x, crowd, given=point) for x in (u, 0 * u))
    moving -= point.mean_diffusion * system.calculus.stiffness(u)
    cost = system.calculus.mass(fields.obstacle.at(horizon)) - still
    return parallel.dot(system.comm, m, moving - still), parallel.dot(system.comm, m, cost)
