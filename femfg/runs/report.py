"""From the last iterate of a run to a `Solution`, with the checks that every result gets."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.case.game import functions
from femfg.data.problem import Problem
from femfg.data.records import CurveFit, Door, Fit, ParameterPosterior, Speeds, TrackFit, recovered
from femfg.errors import BreakdownError, NotConvergedError, Stop
from femfg.fem.time_grid import SCHEMES, Trajectory
from femfg.game.balance import EGRESS, Balance, balance
from femfg.game.obstacle import Obstacle
from femfg.game.speed_law import steady_speeds
from femfg.game.system import System
from femfg.game.velocity import NodalVelocity
from femfg.results.contents import FORMAT_VERSION, Contents, Rows, stored_as
from femfg.runs import remedies
from femfg.runs.band import Band
from femfg.runtime import clock, options, parallel
from femfg.runtime.stack import versions
from femfg.solution import Solution
from femfg.solvers.history import History
from femfg.solvers.state import State

#: A larger error in the mass is the linear solvers', and one more sweep removes it.
_MASS_ERROR = 1e-10


@dataclass
class Findings:
    """What a run has to say. That about the unknowns of a fit holds for all its experiments."""

    figures: dict[str, Any] = field(default_factory=dict)
    fields: dict[str, Rows] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    parameters: ParameterPosterior | None = None
    curves: dict[str, CurveFit] = field(default_factory=dict)


class Report(Findings):
    """Collects the summary and the fields of a result."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(warnings=list(problem.warnings), notes=list(problem.notes))
        self._problem, self._start = problem, clock.now()
        self.fits: list[Fit] = []
        self.tracks: list[TrackFit] = []
        self.speeds: list[Speeds] = []
        self.band: Band | None = None
        #: Whether the game cannot have made the data.
        self.unexplained = False

    def finish(self, system: System, state: State, history: History, stop: Stop) -> Solution:
        """Return the solution, or raise with it if the run did not converge."""
        case, space, grid = self._problem.case, system.space, system.grid
        seconds, converged = clock.now() - self._start, stop is Stop.CONVERGED
        value, density = state.fields.value, state.fields.density
        moments = map(grid.node_at, self._problem.moments())
        kept = sorted({*range(0, len(grid), case.output.every), len(grid), *moments})
        kept = kept[:1] if grid.stationary else kept
        times, mass = grid.times[kept], balance(system, density)
        failure = None if converged else remedies.failure(case, system, state, history, stop)
        self._remark(system)
        if converged:
            self.warnings += remedies.density_warnings(system, mass)

        summary = {
            "format_version": FORMAT_VERSION,
            "converged": converged,
            "stop": stop.value,
            "iterations": len(history.records),
            "seconds": seconds,
            "dofs": space.dofs,
            "steps": len(grid),
            "ranks": system.comm.size,
            "diffusion": system.diffusion,
            "population": mass.population[kept].tolist(),
            "mass_error": mass.error,
            "min_density": mass.lowest,
            "pde_solves": system.work.sweeps,
            "krylov_iterations": system.work.krylov_iterations,
            **({"stationary": True} if grid.stationary else {}),
            **({"ergodic_constant": _ergodic_constant(system, state)} if system.ergodic else {}),
            **self._of_doors(system, mass, kept),
            **({"population_std": self.band.population[kept].tolist()} if self.band else {}),
            **self.figures,
            "warnings": list(dict.fromkeys(([failure] if failure else []) + self.warnings)),
            "notes": self.notes,
            "versions": versions(),
            "history": history.records,
        }
        obstacle = state.obstacle
        if obstacle.knots is not None and not recovered(summary):
            obstacle = Obstacle(np.array([obstacle.at(time) for time in times]), times)
        fields = self.fields | {
            "obstacle": obstacle.rows,
            "value": value.at_nodes(kept),
            "density": density.at_nodes(kept),
        }
        system.assign(state.parameters)
        for name in functions(case.game, "space"):
            fields[stored_as(name)] = system.coefficients.values[name][None]
        if self.band:
            fields["density_std"] = self.band.density[kept]
        if not grid.stationary:
            fields["terminal_rate"] = _terminal_rate(system, state)[None]
        velocity = _Velocities(system.velocity, fields["value"], fields["density"], times)
        order, pictured = SCHEMES[case.time.scheme].order, self.speeds or "forecast" in summary
        contents = Contents(
            space, summary, times, order, fields, velocity, self.fits, case,
            obstacle_times=obstacle.knots, doors=_doors(system, times), tracks=self.tracks,
            parameters=self.parameters, curves=self.curves, speeds=self.speeds,
            law=_law(system, state, mass, self.speeds) if converged and pictured else None,
        )  # fmt: skip
        if failure:
            raise NotConvergedError(failure, Solution(contents))
        return Solution(contents)

    def _of_doors(self, system: System, mass: Balance, kept: list[int]) -> dict[str, Any]:
        doors, grid, figures = system.doors, system.grid, dict[str, Any]()
        if doors.doors:
            figures["doors"] = [
                {"kind": d.block.kind, "length": doors.length(d)} for d in doors.doors
            ]
        if doors.exits:
            figures["outflow"] = mass.outflow[:, [-1] if grid.stationary else kept].tolist()
        if doors.exits and not grid.stationary:
            stds = self.band.egress if self.band else np.full(len(EGRESS), np.nan)
            figures["egress"] = {
                str(share): {"value": _number(time), "std": _number(std)}
                for share, time, std in zip(EGRESS, mass.egress(grid.times), stds, strict=True)
            }
        return figures

    def _remark(self, system: System) -> None:
        self.warnings += system.transfer.warnings
        if unused := system.comm.bcast(options.unused(self._problem.case.solver.petsc)):
            self.warnings.append(f"PETSc did not use these options: {', '.join(unused)}.")
        self.notes += [
            f"{arrivals.agents:,} agents come in at {door.name}, when and where the tracks do."
            for door, arrivals in system.doors.arrivals.items()
        ]
        if crowd := system.initial.crowd:
            self.notes.append(
                f"The initial density is smoothed over {crowd.width:.2g} from the {crowd.agents:,} "
                f"agents who are there at t = {crowd.time:.4g}. Its mass is "
                f"{system.initial.mass:g}."
            )


def freeze(system: System, state: State) -> None:
    """Give the system the parameters and the policy of this state."""
    system.assign(state.parameters)
    frozen = np.shares_memory(system.sweeps.policy.w, state.policy)  # False without any nodes.
    if not parallel.anywhere(system.comm, np.array(frozen)):
        with suppress(BreakdownError):  # A failed run's policy need not move any crowd.
            system.sweeps.freeze(system.policy(state.policy))


def complete(system: System, state: State, stop: Stop) -> None:
    """Make the last iterate fit to be reported, and `freeze` it."""
    freeze(system, state)
    if state.value is None or state.density is None:
        # No iteration was completed, so the start is all there is.
        m0, w = system.initial.field, system.policy(state.policy).w
        state.density = Trajectory(system.grid, np.tile(m0, (len(w), 1)), m0, backward=False)
        state.value = Trajectory(system.grid, w, w[-1], backward=True)
    elif stop is Stop.CONVERGED and (
        system.calculus.lumped or balance(system, state.density).error > _MASS_ERROR
    ):
        # Mass and positivity hold as well as the linear solves do.
        state.density = system.fokker_planck(state.density.stages, reduction=1e-8)


@dataclass(frozen=True)
class _Velocities:
    """The velocity at a stored time, computed when it is asked for."""

    velocity: NodalVelocity
    value: Rows
    density: Rows
    times: Array

    def __call__(self, index: int) -> list[Array]:
        return list(self.velocity(self.value[index], self.density[index], self.times[index]))


def _law(system: System, state: State, mass: Balance, measured: list[Speeds]) -> Speeds:
    """For the b that an agent meets on average."""
    grid, m = system.grid, state.fields.density.stages
    weights = grid.dt[:, None] * m * system.calculus.nodal_volumes
    sums = (weights * state.obstacle.over(grid.stage_times)).sum(), weights.sum()
    cost, agents = parallel.total(system.comm, sums)
    most = max([mass.highest, *(points.densities.max(initial=0) for points in measured)])
    densities = np.linspace(0, most, 41)
    return Speeds(densities, steady_speeds(system, cost / agents, densities))


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _ergodic_constant(system: System, state: State) -> float:
    """λ is the mean of the running cost L + F + b over the crowd."""
    (m,) = state.fields.density.stages
    cost = system.step_source(slice(1), m[None])[0] + system.load(state.obstacle).at(0.0)
    return parallel.dot(system.comm, m, cost) / system.calculus.integral(m)


def _terminal_rate(system: System, state: State) -> Array:
    fields, obstacle = state.fields, state.obstacle.at(system.grid.horizon)
    try:
        return system.terminal_rate(obstacle, fields.value.start, fields.density[-1])
    except BreakdownError:  # The last iterate of a failed run need not have one.
        return np.full_like(obstacle, np.nan)


def _doors(system: System, times: Array) -> list[Door]:
    def whole(local: Array, axis: int) -> Array:
        return np.concatenate(system.comm.allgather(local), axis)

    doors, result = system.doors, []
    for door in doors.doors:
        inflow = None
        if door.block.kind == "entrance":
            weights = doors.facets.weights[door.facets]
            inflow = whole(np.array([(weights * doors.flux(door, t)).sum(1) for t in times]), 1)
        result.append(Door(door.block.kind, whole(doors.facets.corners[door.facets], 0), inflow))
    return result
