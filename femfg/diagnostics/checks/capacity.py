"""Walkers against the capacities of their doors, and against the density of a jam."""

from collections.abc import Iterator

import numpy as np

from femfg.errors import InputError
from femfg.game.fields import Fields
from femfg.game.system import System
from femfg.runtime import parallel

#: An entrance is overloaded if it cannot take this share of those who come.
_HEAPED = 0.01
#: A density may pass that of the jam by this factor before it is remarked on.
_OVER = 1.05


def check_steady_flow(system: System) -> None:
    """No stationary stream is more than the doors can carry, even if it has the room to itself."""
    if not (system.grid.stationary and (walkers := system.walkers)):
        return
    doors, point = system.doors, system.coefficients.at({})
    if point.entries:  # The guess of a law need not carry them.
        return
    capacity = walkers.evaluate(walkers.law().capacity, system.space.zeros(), point)

    def total(values: np.ndarray) -> float:
        return float(parallel.total(system.comm, values.sum()))

    def capacity_of(*own: np.ndarray) -> float:
        return sum(total(capacity[shares > 0] * shares[shares > 0]) for shares in own)

    limits = [(f"{d.name}.flux", [d], "it", capacity_of(doors.shares(d))) for d in doors.entrances]
    limits.append(("boundary", doors.entrances, "the exits", capacity_of(*walkers.shares.values())))
    for place, entrances, carrier, most in limits:
        if (inflow := total(doors.inflow(0, entrances))) > most:
            raise InputError(
                f"{place}: {inflow:.4g} agents come in per unit of time, but {carrier} can carry "
                f"{most:.4g} at this speed. So there is no steady state. Lower the flux, or give "
                "the game a horizon."
            )


def overloads(system: System, fields: Fields) -> Iterator[str]:
    if not (walkers := system.walkers):
        return
    law, grid, doors, comm = walkers.law(), system.grid, system.doors, system.comm
    point, m = system.point(fields), fields.density.stages
    supply, capacity = (
        walkers.evaluate(nodal, m, point, times=grid.stage_times)
        for nodal in (law.capacity * law.supply_share, law.capacity)
    )
    for door in doors.entrances:
        given = np.array([doors.inflow(n, [door]) for n in range(len(grid))])[:, door.nodes]
        shares = doors.shares(door)[door.nodes]
        parts = given, (given - np.nan_to_num(supply[:, door.nodes]) * shares).clip(0)
        come, heaped = parallel.total(comm, [grid.dt @ part.sum(axis=1) for part in parts])
        if heaped > _HEAPED * come:
            most = parallel.largest(comm, capacity[:, door.nodes])
            flux = parallel.largest(comm, given / shares)
            cause = (
                f"its flux reaches {flux:.3g}, and the capacity of the law is {most:.3g}"
                if flux > most
                else "the queue reaches back to it"
            )
            yield (
                f"{door.name}: this entrance is given more than it can carry, as {cause}. Those "
                "who cannot get in are heaped up on it, so the density there means nothing. Lower "
                "its flux, widen the doors, or add the floor on which they would wait."
            )
    start = walkers.evaluate(law.density / law.jam, fields.density.start, point.at(0.0, node=True))
    if not grid.stationary and parallel.anywhere(comm, start > _OVER):
        densest = parallel.largest(comm, fields.density.start)
        yield (
            f"The initial density reaches {densest:.3g}, at which the speed is 0. Check game.mass "
            "and the unit of length."
        )
