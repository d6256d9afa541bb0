"""Where the agents are: the population over time, and its balance with the doors."""

from dataclasses import dataclass

import numpy as np

from femfg.arrays import Array
from femfg.fem.algebra import Operator
from femfg.fem.time_grid import Trajectory
from femfg.game.system import System
from femfg.runtime import parallel


@dataclass(frozen=True)
class Balance:
    #: ∫m at each node of the time grid.
    population: Array
    #: The largest mass that the doors do not account for, relative to the scale of the mass.
    error: float
    lowest: float
    highest: float


def balance(system: System, density: Trajectory) -> Balance:
    """For the density of the frozen policy.

    The outflow is the residual of the equation on the exits, so that the balance closes as well
    as the equation is solved elsewhere.
    """
    grid, comm, weights = system.grid, system.comm, system.calculus.weights
    inflow, fixed = system.inflow(), system.doors.fixed
    local, gained = np.zeros((3, len(grid) + 1)), np.zeros(len(grid) + 1)
    for n, m in density.walk():
        local[:, n] = weights @ m, -m.min(initial=np.inf), m.max(initial=-np.inf)
        if n == len(grid) or not system.doors.doors:
            continue
        through = inflow(slice(n, n + 1))[0] if inflow else system.space.zeros()
        if fixed is not None:
            stage = density.stages[n]
            residual = Operator(system.sweeps.step_operator(n))(stage, transpose=True)
            through[fixed] = (residual + system.calculus.mass(stage - m) / grid.tau[n])[fixed]
        duration = system.scales.time if grid.stationary else grid.dt[n]
        gained[n + 1] = gained[n] + duration * through.sum()
    population, gained = parallel.total(comm, [local[0], gained])
    start = population[0] if system.doors.doors else system.initial.mass
    error = float(np.abs(population - start - gained).max()) / system.scales.mass
    lowest, highest = -parallel.largest(comm, local[1]), parallel.largest(comm, local[2])
    return Balance(population, error, lowest, highest)
