"""Where the agents are: the population over time, and its balance with the doors and the lines."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from femfg.arrays import Array
from femfg.case.parameters import Values
from femfg.fem.time_grid import Trajectory
from femfg.game.coefficients import Point
from femfg.game.coupled import CoupledSystem
from femfg.game.doors import Opening
from femfg.game.frozen import FrozenGame
from femfg.game.sweeps import Policy
from femfg.game.system import System
from femfg.runtime import parallel

#: The shares of the crowd, in per cent, whose time of leaving is reported.
EGRESS = (50, 90, 99)


@dataclass(frozen=True)
class Peak:
    density: float
    time: float
    place: tuple[float, ...]


@dataclass(frozen=True)
class Balance:
    #: At each node of the time grid: ∫m, those who have come in, for each exit those who have left,
    #: and for each line those who have crossed. In a stationary game, these three end with rates.
    population: Array
    inflow: Array
    outflow: Array
    crossed: Array
    #: The largest mass that the doors do not account for, relative to the scale of the mass.
    error: float
    lowest: float
    highest: Peak

    def egress(self, times: Array, more: Array | float = 0.0) -> Array:
        """When each share in `EGRESS` has left, or NaN. `more` is added to the population."""
        left = self.outflow.sum(axis=0) - more
        return _egress(times, left, self.population[0] + self.inflow[-1])


def egress_times(system: CoupledSystem, density: Trajectory, parameters: Values) -> Array:
    """Those of each of the `balances`, from the head counts alone."""
    grid, counts = system.grid, np.zeros((2, len(system.parts), len(system.grid) + 1))
    for n, m in density.walk():
        counts[0, :, n] = system.apart(m) @ system.calculus.weights
    for row, own in zip(counts[1], system.populations, strict=True):
        if inflow := own.inflow(parameters):
            row[1:] = np.cumsum(grid.dt * inflow(slice(None)).sum(axis=1))
    counts = parallel.total(system.comm, counts)
    if len(system.parts) > 1:
        counts = np.concatenate([counts.sum(axis=1, keepdims=True), counts], axis=1)
    return np.array(
        [_egress(grid.times, m[0] + come - m, m[0] + come[-1]) for m, come in counts.swapaxes(0, 1)]
    )


def _egress(times: Array, left: Array, everybody: float) -> Array:
    found = []
    for wanted in np.array(EGRESS) / 100 * everybody:
        n = int(np.argmax(left >= wanted))
        found.append(np.interp(wanted, left[n - 1 : n + 1], times[n - 1 : n + 1]) if n else np.nan)
    return np.array(found)


def balances(frozen: FrozenGame, density: Trajectory) -> list[Balance]:
    """That of everybody; and if there are several populations, then that of each."""
    system = frozen.system
    points, joining = frozen.frozen_points, None
    if system.switching:
        joining = system.switched(
            density.stages, frozen.policy.crowd, points, system.grid.stage_times
        )
    each = [
        balance(
            own,
            frozen.policy.of(part),
            point,
            density.of(part),
            None if joining is None else joining[:, part],
        )
        for (own, part), point in zip(system, points, strict=True)
    ]
    if len(each) == 1:
        return each
    exits = defaultdict[int, Array](lambda: np.zeros(len(system.grid) + 1))
    for own, mass in zip(system.populations, each, strict=True):
        doors = zip(own.game.door_numbers, own.game.boundary, strict=True)
        numbers = [number for number, door in doors if door.kind == "exit"]
        for number, outflow in zip(numbers, mass.outflow, strict=True):
            exits[number] += outflow
    stages, start = (system.apart(x).sum(axis=-2) for x in (density.stages, density.start))
    everybody = Balance(
        np.sum([mass.population for mass in each], 0), np.sum([mass.inflow for mass in each], 0),
        np.reshape([exits[number] for number in sorted(exits)], (-1, len(system.grid) + 1)),
        np.sum([mass.crossed for mass in each], 0), max(mass.error for mass in each),
        min(mass.lowest for mass in each),
        _peak(system.populations[0], system.trajectory(stages, start, backward=False)),
    )  # fmt: skip
    return [everybody, *each]


def balance(
    system: System, policy: Policy, point: Point, density: Trajectory, joining: Array | None
) -> Balance:
    """For the density of a policy.

    The net number who are `joining` by switching counts as inflow.
    """
    grid, comm, doors = system.grid, system.comm, system.doors
    local = np.zeros((2, len(grid) + 1))
    rates = np.zeros((1 + len(doors.exits) + len(system.game.lines), len(grid) + 1))
    for n, m in density.walk():
        local[:, n] = system.calculus.weights @ m, -m.min(initial=np.inf)
        if n < len(grid) and (doors.doors or system.crossings):
            growth = (density.stages[n] - m) / grid.tau[n]
            growth -= 0.0 if joining is None else system.calculus.inverse_mass(joining[n])
            rates[:, n + 1] = _rates(system, policy, point, n, density.stages[n], growth)
    rates[0, 1:] += 0.0 if joining is None else joining.sum(axis=1)
    population, rates = parallel.total(comm, local[0]), parallel.total(comm, rates)
    passed = rates if grid.stationary else np.cumsum(np.r_[0, grid.dt] * rates, axis=1)
    (inflow,), outflow, crossed = np.split(passed, [1, 1 + len(doors.exits)])
    gained = (inflow - outflow.sum(axis=0)) * (system.scales.time if grid.stationary else 1)
    start = (
        population[0]
        if doors.doors or system.game.group[1:] or system.initial.unknowns
        else system.initial.mass
    )
    error = float(np.abs(population - start - gained).max()) / system.scales.mass
    lowest = -parallel.largest(comm, local[1])
    return Balance(population, inflow, outflow, crossed, error, lowest, _peak(system, density))


def _rates(
    system: System, frozen: Policy, point: Point, step: int, stage: Array, growth: Array
) -> list[float]:
    """This rank's share of the inflow, of each outflow and of the flow across each line.

    Where an exit fixes the density, the outflow is the residual of the equation there. So the
    balance closes as well as the equation is solved elsewhere.
    """
    grid, doors, space = system.grid, system.doors_at(point.unknowns), system.space
    policy, point = (frozen.w[step], frozen.crowd[step]), point.at(grid.stage_times[step])
    entering = {door: doors.inflow(step, [door]) for door in doors.entrances}
    inflow, leaving = sum(entering.values(), space.zeros()), dict[Opening, Array]()
    A = system.scheme.A.local_matrix(*policy, given=point)
    if system.walkers:
        leaving = {
            door: rate * stage for door, rate in system.walkers.exit_rates(*policy, point).items()
        }
    elif doors.exits:
        residual = inflow - space.product(A.T, stage) - system.calculus.mass(growth)
        leaving = {door: residual * share for door, share in doors.parts.items()}
    rates: list[float] = [inflow.sum(), *(flow.sum() for flow in leaving.values())]
    if system.crossings:
        through = leaving | {door: -flow for door, flow in entering.items()}
        rates += list(system.crossings.rates(A, stage, growth, through))
    return rates


def _peak(system: System, density: Trajectory) -> Peak:
    """Of places that are as dense but for round-off, the earliest and then the lowest counts."""
    comm, points = system.comm, system.space.points
    highest = parallel.largest(comm, np.array([m.max(initial=-np.inf) for _, m in density.walk()]))
    found = [(np.inf, (np.nan,) * points.shape[1])]
    for n, m in density.walk():
        if len(places := points[m >= highest - 1e-6 * abs(highest)]):
            found.append((float(system.grid.times[n]), min(map(tuple, places.tolist()))))
            break
    return Peak(highest, *min(comm.allgather(min(found))))
