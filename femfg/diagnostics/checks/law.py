"""A game whose Hamiltonian holds a speed law, against that law.

The law is the speed of a steady stream at each density. If its flow has a peak, the user may take
that for the capacity of the doors, and its free speed for a limit. Only `game.speed` keeps to them.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from femfg.game.balance import Balance
from femfg.game.fields import Fields
from femfg.game.steady_stream import mean_obstacle, steady_speeds
from femfg.game.system import System
from femfg.runtime import parallel

#: A flow or a speed is remarked on beyond this multiple of the law's, and a density beyond that.
_FASTER, _DENSER = 1.2, 1.05
#: A speed counts if so much of the agents' time is spent at it or above.
_SHARE = 0.01
#: The law is tried at these multiples of the scale of the density, and then this finely.
_SCAN, _POINTS = np.geomspace(1e-6, 1e4, 61), 25
_USE_SPEED = "State the law as game.speed, in place of game.hamiltonian"


@dataclass(frozen=True)
class Law:
    free: float
    capacity: float
    #: The density at which the speed stops falling, or inf; and whether it then rises again.
    jam: float
    turns: bool


def implied_law(system: System, fields: Fields) -> Law | None:
    """None if the game has no exit, or no law with a capacity."""
    if system.walkers or not (system.congested and system.doors.exits):
        return None
    point, cost = system.point(fields), mean_obstacle(system, fields)

    def speeds(densities: np.ndarray) -> np.ndarray:
        return np.nan_to_num(steady_speeds(system, point, cost, densities))

    m = system.scales.density * _SCAN
    flows = m * (f := speeds(m))
    if not len(peaks := np.flatnonzero(flows[1:] < 0.99 * flows[:-1])) or not f[0]:
        return None
    near = np.linspace(m[max(peaks[0] - 1, 0)], m[peaks[0] + 1], _POINTS)
    capacity = float((near * speeds(near)).max())
    ends = [k for k in range(peaks[0], len(m) - 1) if f[k + 1] >= f[k] * (1 - 1e-4)]
    if not ends:
        return Law(float(speeds(np.zeros(1))[0] or f[0]), capacity, np.inf, False)
    near = m[[max(ends[0] - 1, 0), ends[0] + 1]]
    for _ in range(3):
        near = np.linspace(near[0], near[1], _POINTS)
        least = int(np.argmax((own := speeds(near)) <= own.min() * (1 + 1e-4)))
        jam, near = float(near[least]), near[[max(least - 1, 0), min(least + 1, _POINTS - 1)]]
    turns = bool(f[ends[0] :].max() > 2 * own.min() + 0.01 * f[0])
    return Law(float(speeds(np.zeros(1))[0] or f[0]), capacity, jam, turns)


def inputs_beyond(system: System, law: Law) -> Iterator[str]:
    """What the case itself asks beyond the law."""
    doors, densest = system.doors, parallel.largest(system.comm, system.initial.field)
    if not system.grid.stationary and densest > _DENSER * law.jam:
        yield f"The initial density reaches {densest:.3g}, {_beyond(law)} Check game.mass."
    for door in (door for door in doors.entrances if not door.block.tracked):
        rates = [doors.inflow(n, [door]).sum() for n in range(len(system.grid))]
        flux = parallel.total(system.comm, rates).max() / doors.length(door)
        if flux > _DENSER * law.capacity:
            yield (
                f"{door.name}: its flux reaches {flux:.3g}, but the capacity of the speed law in "
                f"game.hamiltonian is {law.capacity:.3g}. The rest heap up there. Lower the flux."
            )


def against_the_law(system: System, fields: Fields, mass: Balance) -> Iterator[str]:
    if not (law := implied_law(system, fields)):
        return
    if faults := list(inputs_beyond(system, law)):
        yield from faults
        return
    grid, doors = system.grid, system.doors
    flows = mass.outflow[:, 1:] if grid.stationary else np.diff(mass.outflow) / grid.dt
    flows = flows[:, -max(len(grid) - 1, 1) :].max(
        axis=1
    )  # Those on an exit vanish in the first step.
    most = law.capacity * np.array([doors.length(door) for door in doors.exits])
    if (flows / most)[worst := int((flows / most).argmax())] > _FASTER:
        yield (
            f"{doors.exits[worst].name}: the flow through this exit reaches {flows[worst]:.3g}, "
            f"but its capacity under the speed law in game.hamiltonian is {most[worst]:.3g}. "
            f"{_USE_SPEED}, and exits keep to it."
        )
    fastest, share = _running(system, fields, _FASTER * law.free)
    if share > _SHARE:
        yield (
            f"Agents reach a speed of {fastest:.3g}, but the free speed of the law in "
            f"game.hamiltonian is {law.free:.3g}. {_USE_SPEED}, and nobody exceeds it."
        )
    if mass.highest.density > _DENSER * law.jam:
        yield f"The density reaches {mass.highest.density:.3g}, {_beyond(law)} {_USE_SPEED}."


def _beyond(law: Law) -> str:
    if law.turns:
        return (
            f"but the speed in game.hamiltonian turns at a density of {law.jam:.3g}, and rises "
            "again beyond it. Bound it from below with max."
        )
    return f"but the speed in game.hamiltonian stops falling at {law.jam:.3g}, which is its jam."


def _running(system: System, fields: Fields, limit: float) -> tuple[float, float]:
    """The highest speed of any agent to speak of, and the share of their time above the limit."""
    grid, volumes, point = system.grid, system.calculus.nodal_volumes, system.point(fields)
    sums, fastest = np.zeros(2), 0.0
    for n in range(0, len(grid), 1 + len(grid) // 100):
        u, m = fields.value.stages[n], fields.density.stages[n].clip(0)
        speeds = np.linalg.norm(system.velocity(u, m, point.at(grid.times[n])), axis=0)
        sums += grid.dt[n] * (volumes * m) @ np.column_stack([speeds > limit, np.ones(len(m))])
        fastest = max(fastest, speeds[m > _SHARE * system.scales.density].max(initial=0))
    above, whole = parallel.total(system.comm, sums)
    return parallel.largest(system.comm, np.array(fastest)), above / (whole or 1.0)
