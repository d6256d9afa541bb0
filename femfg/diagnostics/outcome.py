"""What one population's equilibrium comes to: its figures in the summary, and its stored parts."""

from dataclasses import dataclass

import numpy as np

from femfg.arrays import Array
from femfg.case.parameters import Values
from femfg.data.records import Door, Speeds
from femfg.errors import BreakdownError
from femfg.fem.time_grid import TimeGrid
from femfg.game.balance import EGRESS, Balance
from femfg.game.coefficients import Point
from femfg.game.costs import Costs, costs
from femfg.game.coupled import CoupledSystem
from femfg.game.fields import Fields
from femfg.game.steady_stream import mean_obstacle, steady_speeds
from femfg.game.sweeps import REDUCTION
from femfg.game.system import System
from femfg.results.contents import Rows
from femfg.results.summary import Crowd, DoorSize
from femfg.runtime import clock, parallel
from femfg.solvers.state import State


@dataclass(frozen=True)
class Band:
    """Root mean squares of the draws' distances from the forecast."""

    #: At each node of the time grid.
    density: Array
    population: Array
    #: For each share in `EGRESS`. NaN if some draws do not reach it.
    egress: Array
    linear: bool
    #: The draws that it counts, and those for which the game could not be solved.
    draws: int
    failed: int


def crowd_figures(mass: Balance, band: Band | None, system: System, kept: list[int]) -> Crowd:
    """For one population or for all, at the `kept` nodes of the system's time grid."""
    grid = system.grid
    figures: Crowd = {
        "population": mass.population[kept].tolist(),
        "mass_error": mass.error,
        "min_density": mass.lowest,
        "max_density": {
            "value": mass.highest.density,
            "time": None if grid.stationary else _number(mass.highest.time),
            "place": list(map(_number, mass.highest.place)),
        },
    }
    columns = [-1] if grid.stationary else kept
    if len(mass.outflow):
        figures["outflow"] = mass.outflow[:, columns].tolist()
    if system.game.lines:
        figures["lines"] = dict(
            zip(system.game.lines, mass.crossed[:, columns].tolist(), strict=True)
        )
    if len(mass.outflow) and not grid.stationary:
        stds = band.egress if band else np.full(len(EGRESS), np.nan)
        figures["egress"] = {
            str(share): {"value": _number(time), "std": _number(std)}
            for share, time, std in zip(EGRESS, mass.egress(grid.times), stds, strict=True)
        }
    if band:
        figures["population_std"] = band.population[kept].tolist()
    return figures


@clock.paused()
def cost_figures(system: CoupledSystem, state: State, converged: bool) -> list[Crowd]:
    """For each of the `balances`. The last iterate of a failed run need not have any."""
    count, fields = len(system.parts), state.fields
    try:
        found = costs(
            system, state.policy, state.parameters, fields.obstacle, fields.density,
            REDUCTION if converged else 1e-8,
        )  # fmt: skip
    except BreakdownError:
        found = Costs(np.ones(count), *np.full((2, count), np.nan))
    rows = np.column_stack([found.mean, found.exploitability])
    rows = np.vstack(
        [np.average(rows, 0, found.agents), np.where(found.agents[:, None] > 1e-300, rows, np.nan)]
    )
    rows = rows[count == 1 :]
    return [{"mean_cost": _number(mean), "exploitability": _number(gain)} for mean, gain in rows]


def door_figures(systems: list[System]) -> Crowd:
    """In the order of the case. A door that several use counts once."""
    doors = {
        number: DoorSize(kind=door.block.kind, length=own.doors.length(door))
        for own in systems
        for number, door in zip(own.game.door_numbers, own.doors.doors, strict=True)
    }
    return {"doors": [doors[number] for number in sorted(doors)]} if doors else {}


def game_figures(system: CoupledSystem, fields: Fields) -> list[Crowd]:
    """For each population. λ is the mean of the running cost L + F + b over its group."""
    each, figures = list(zip(system.populations, system.split(fields), strict=True)), []
    for own, at in each:
        figures.append(Crowd(diffusion=own.point(at).mean_diffusion) | _law_figures(own, at))
        if own.ergodic:
            sums = [_running_cost(*other) for other in each if other[0].game.name in own.game.group]
            figures[-1]["ergodic_constant"] = float(np.divide(*np.sum(sums, axis=0)))
    return figures


def _running_cost(system: System, fields: Fields) -> tuple[float, float]:
    """That of all its agents in a stationary game, and their number."""
    return system.ergodic_cost(fields), system.calculus.integral(fields.density.stages[0])


def _law_figures(system: System, fields: Fields) -> Crowd:
    """The largest at any place and time. A law whose flow never falls has a free speed alone."""
    if not (walkers := system.walkers) or system.ergodic:
        return {}
    law, m, times = walkers.law(), fields.density.stages, system.grid.stage_times
    parts = {"free_speed": law.free, "capacity": law.capacity, "critical_density": law.critical}
    values = {
        key: walkers.evaluate(x, m, system.point(fields), times=times) for key, x in parts.items()
    }
    moving = values["free_speed"] > 0
    return {
        "law": {key: _number(parallel.largest(system.comm, x[moving])) for key, x in values.items()}
    }


def stored_fields(
    system: System, fields: Fields, band: Band | None, kept: list[int]
) -> dict[str, Rows]:
    stored: dict[str, Rows] = {
        "value": fields.value.at_nodes(kept),
        "density": fields.density.at_nodes(kept),
    }
    if band:
        stored["density_std"] = band.density[kept]
    if not system.grid.stationary:
        stored["terminal_rate"] = _terminal_rate(system, fields)[None]
    return stored


@dataclass(frozen=True)
class Velocities:
    """The velocity at a stored time, computed when it is asked for."""

    system: System
    value: Rows
    density: Rows
    times: Array
    point: Point

    def __call__(self, index: int) -> list[Array]:
        system, time = self.system, self.times[index]
        fields = self.value[index], self.density[index], self.point.at(time, node=True)
        share = system.walkers.unblocked(*fields) if system.walkers else 1.0
        return list(share * system.velocity(*fields))


def speed_law(system: System, fields: Fields, mass: Balance, measured: list[Speeds]) -> Speeds:
    most = max([mass.highest.density, *(points.densities.max(initial=0) for points in measured)])
    densities = np.linspace(0, most, 41)
    cost = mean_obstacle(system, fields)
    return Speeds(densities, steady_speeds(system, system.point(fields), cost, densities))


def stored_doors(system: System, times: Array, parameters: Values) -> list[Door]:
    def whole(local: Array, axis: int) -> Array:
        return np.concatenate(system.comm.allgather(local), axis)

    doors, result = system.doors_at(parameters), []
    for door in doors.doors:
        inflow = None
        if door.block.kind == "entrance":
            weights, grid = doors.facets.weights[door.facets], system.grid
            rates = np.array(
                [(weights * doors.mean_flux(door, n)).sum(1) for n in range(len(grid))]
            )
            inflow = whole(rates if grid.stationary else _at_nodes(rates, grid, times), 1)
        result.append(Door(door.block.kind, whole(doors.facets.corners[door.facets], 0), inflow))
    return result


def _at_nodes(rates: Array, grid: TimeGrid, times: Array) -> Array:
    """Rates of the steps as the heights of hat functions at these times, with the same integral."""
    middles, hats = grid.times[:-1] + grid.dt / 2, np.arange(len(times))
    first, share = np.divmod(np.interp(middles, times, hats), 1)
    sums = np.zeros((len(times), rates.shape[1]))
    for side, weight in enumerate((1 - share, share)):
        np.add.at(sums, first.astype(int) + side, (grid.dt * weight)[:, None] * rates)
    return sums / np.convolve(np.diff(times), [0.5, 0.5])[:, None]


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _terminal_rate(system: System, fields: Fields) -> Array:
    obstacle = fields.obstacle.at(system.grid.horizon)
    try:
        u, m = fields.value.start, fields.density[-1]
        return system.terminal_rate(obstacle, u, m, system.point(fields))
    except BreakdownError:  # The last iterate of a failed run need not have one.
        return np.full_like(obstacle, np.nan)
