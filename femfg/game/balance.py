"""Where the agents are: the population over time, and its balance with the doors."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from femfg.arrays import Array
from femfg.fem.algebra import Operator
from femfg.fem.time_grid import Trajectory
from femfg.game.frozen import FrozenGame
from femfg.game.sweeps import Sweeps
from femfg.game.system import System
from femfg.runtime import parallel

#: The shares of the crowd, in per cent, whose time of leaving is reported.
EGRESS = (50, 90)


@dataclass(frozen=True)
class Balance:
    #: At each node of the time grid: ∫m, those who have come in, and for each exit those who have
    #: left. In a stationary game, the last two end with their rates.
    population: Array
    inflow: Array
    outflow: Array
    #: The largest mass that the doors do not account for, relative to the scale of the mass.
    error: float
    lowest: float
    highest: float

    def egress(self, times: Array, more: Array | float = 0.0) -> Array:
        """When each share in `EGRESS` has left, or NaN. `more` is added to the population."""
        left, found = self.outflow.sum(axis=0) - more, []
        for share in EGRESS:
            wanted = share / 100 * (self.population[0] + self.inflow[-1])
            n = int(np.argmax(left >= wanted))
            found.append(
                np.interp(wanted, left[n - 1 : n + 1], times[n - 1 : n + 1]) if n else np.nan
            )
        return np.array(found)


def balances(frozen: FrozenGame, density: Trajectory) -> list[Balance]:
    """That of everybody; and if there are several populations, then that of each."""
    system = frozen.system
    each = [
        balance(own, sweeps, density.of(part))
        for (own, part), sweeps in zip(system, frozen.sweeps, strict=True)
    ]
    if len(each) == 1:
        return each
    exits = defaultdict[int, Array](lambda: np.zeros(len(system.grid) + 1))
    for own, mass in zip(system.populations, each, strict=True):
        doors = zip(own.game.door_numbers, own.game.boundary, strict=True)
        numbers = [number for number, door in doors if door.kind == "exit"]
        for number, outflow in zip(numbers, mass.outflow, strict=True):
            exits[number] += outflow
    highest = max(system.apart(m).sum(axis=0).max(initial=-np.inf) for _, m in density.walk())
    everybody = Balance(
        np.sum([mass.population for mass in each], 0), np.sum([mass.inflow for mass in each], 0),
        np.reshape([exits[number] for number in sorted(exits)], (-1, len(system.grid) + 1)),
        max(mass.error for mass in each), min(mass.lowest for mass in each),
        parallel.largest(system.comm, np.array(highest)),
    )  # fmt: skip
    return [everybody, *each]


def balance(system: System, sweeps: Sweeps, density: Trajectory) -> Balance:
    """For the density of the frozen policy.

    The outflow is the residual of the equation on the exits, so that the balance closes as well
    as the equation is solved elsewhere.
    """
    grid, comm, weights = system.grid, system.comm, system.calculus.weights
    inflow, exits = system.inflow(), np.array([door.nodes for door in system.doors.exits])
    exits = exits & (np.cumsum(exits, axis=0) == 1) if len(exits) else exits  # One for each node.
    local, rates = np.zeros((3, len(grid) + 1)), np.zeros((1 + len(exits), len(grid) + 1))
    for n, m in density.walk():
        local[:, n] = weights @ m, -m.min(initial=np.inf), m.max(initial=-np.inf)
        if n == len(grid) or not system.doors.doors:
            continue
        entering = inflow(slice(n, n + 1))[0] if inflow else system.space.zeros()
        rates[0, n + 1] = entering.sum()
        if len(exits):
            stage = density.stages[n]
            residual = Operator(sweeps.step_operator(n))(stage, transpose=True)
            residual += system.calculus.mass(stage - m) / grid.tau[n]
            rates[1:, n + 1] = exits @ (entering - residual)
    population, rates = parallel.total(comm, local[0]), parallel.total(comm, rates)
    passed = rates if grid.stationary else np.cumsum(np.r_[0, grid.dt] * rates, axis=1)
    gained = (passed[0] - passed[1:].sum(axis=0)) * (system.scales.time if grid.stationary else 1)
    start = population[0] if system.doors.doors else system.initial.mass
    error = float(np.abs(population - start - gained).max()) / system.scales.mass
    lowest, highest = -parallel.largest(comm, local[1]), parallel.largest(comm, local[2])
    return Balance(population, passed[0], passed[1:], error, lowest, highest)
