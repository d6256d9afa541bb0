"""From the last iterate of a run to a `Solution`, with the checks that every result gets."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from femfg.accuracy.of_solves import Errors, solution_errors
from femfg.arrays import Array
from femfg.case.game import functions
from femfg.data.problem import Problem
from femfg.data.records import CurveFit, Fit, ParameterPosterior, Speeds, TrackFit, recovered
from femfg.diagnostics import outcome, remedies
from femfg.diagnostics.aggregates import negative_rates, stored_aggregates, stored_motion
from femfg.diagnostics.anarchy import price_of_anarchy
from femfg.diagnostics.checks.constraints import (
    beyond_the_edges,
    check_markets,
    missed_densities,
    piles_up,
)
from femfg.diagnostics.checks.horizon import stragglers
from femfg.diagnostics.checks.law import against_the_law
from femfg.diagnostics.checks.uniqueness import several_equilibria
from femfg.diagnostics.outcome import Band
from femfg.diagnostics.solution_error import add_errors, solution_warnings
from femfg.errors import NotConvergedError, Stop
from femfg.fem.time_grid import SCHEMES, Trajectory
from femfg.game.balance import Balance
from femfg.game.coupled import CoupledSystem
from femfg.game.fields import Fields
from femfg.game.obstacle import Obstacle
from femfg.game.system import System
from femfg.inverse.misfit import Term
from femfg.results.contents import FORMAT_VERSION, Contents, Rows, stored_as
from femfg.results.summary import Crowd, Figures, Summary
from femfg.runtime import clock, options
from femfg.runtime.stack import versions
from femfg.session import Session
from femfg.solution import Solution
from femfg.solvers.history import History
from femfg.solvers.state import State

#: A larger error in the mass is the linear solvers', and one more sweep removes it.
_MASS_ERROR = 1e-10


@dataclass
class Findings:
    """What a run has to say. That about the unknowns of a fit holds for all its experiments."""

    figures: Figures = field(default_factory=Figures)
    fields: dict[str, Rows] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    parameters: ParameterPosterior | None = None
    curves: dict[str, CurveFit] = field(default_factory=dict)
    #: The discretisation error of each prediction, where it was estimated.
    mesh_errors: dict[Term, Array] = field(default_factory=dict)


class Report(Findings):
    """Collects the summary and the fields of a result."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(warnings=list(problem.warnings), notes=list(problem.notes))
        self._problem, self._start = problem, clock.now()
        self.fits: list[Fit] = []
        #: By the name of the population.
        self.tracks, self.speeds = (
            defaultdict[str, list[TrackFit]](list),
            defaultdict[str, list[Speeds]](list),
        )
        #: For each of the `balances`.
        self.bands: list[Band] = []
        #: Whether the game cannot have made the data.
        self.unexplained = False
        #: Why the run did not converge, if its method knows best.
        self.failure: str | None = None
        #: The discretisation errors of a solution, from space and from time.
        self.errors: dict[str, Errors] = {}
        self._masses: list[Balance] = []

    @clock.paused()
    def judge(self, session: Session, system: CoupledSystem, state: State) -> None:
        """Hold the solution of a solve or a forecast against its own game, and other grids."""
        problem, self._masses = self._problem, state.balances(system)
        each = system.populations, system.split(state.fields), self._masses[-len(system.parts) :]
        for own in zip(*each, strict=True):
            name, (warnings, notes) = own[0].game.name, stragglers(*own)
            self.warnings += _naming(name, [*against_the_law(*own), *warnings])
            self.notes += _naming(name, notes)
        if problem.case.solver.estimate_error:
            self.errors = solution_errors(problem, session, system, state) or {}
            times = np.array([mass.egress(system.grid.times) for mass in self._masses])
            piled = any(map(piles_up, system.populations, system.split(state.fields)))
            self.warnings += solution_warnings(problem, self.errors, times, piled)
        if system.game.cooperative:
            figures, notes = price_of_anarchy(problem, session, system, state)
            self.figures |= figures
            self.notes += notes

    def kept_nodes(self, system: CoupledSystem) -> list[int]:
        """Those of the time grid that the result stores."""
        grid, every = system.grid, self._problem.case.output.every
        moments = map(grid.node_at, self._problem.moments())
        return (
            [0] if grid.stationary else sorted({*range(0, len(grid), every), len(grid), *moments})
        )

    def finish(self, system: CoupledSystem, state: State, history: History, stop: Stop) -> Solution:
        """Return the solution, or raise with it if the run did not converge."""
        case, space, grid = self._problem.case, system.space, system.grid
        seconds, converged = clock.now() - self._start, stop is Stop.CONVERGED
        kept = self.kept_nodes(system)
        work = replace(system.work)  # What follows is no part of the solve.
        masses = self._masses or state.balances(system)
        bands: Sequence[Band | None] = self.bands or [None for _ in masses]
        failure = (
            None
            if converged
            else self.failure or remedies.failure(case, system, state, history, stop)
        )
        self._remark(system)
        if converged:
            self.warnings += several_equilibria(system, state.fields, masses[-len(system.parts) :])
            check_markets(system, state.fields)
            self.warnings += missed_densities(system, state.fields)
            self.warnings += beyond_the_edges(system, state.fields)
        count, names = len(system.parts), [own.game.name for own in system.populations]
        each = [
            self._part(*own, kept, converged)
            for own in zip(
                system.populations,
                system.split(state.fields),
                masses[-count:],
                bands[-count:],
                strict=True,
            )
        ]
        _add_prospects(system, state.fields, each)
        numbers, kernels = stored_aggregates(system, state.fields, kept)
        whole = each[0] if count == 1 else _everybody(system, each, bands[0], kept)
        crowds = _crowds(system, state, masses, bands, kept, converged)
        add_errors(crowds, self.errors, "method" not in self.figures)
        summary: Summary = {
            "format_version": FORMAT_VERSION,
            "converged": converged,
            "stop": stop.value,
            "iterations": len(history.records),
            "seconds": seconds,
            "dofs": space.dofs,
            "steps": len(grid),
            "ranks": system.comm.size * system.helpers.size,
            "pde_solves": work.sweeps,
            "krylov_iterations": work.krylov_iterations,
            **crowds[0],
            **numbers,
            **self.figures,
            "warnings": list(dict.fromkeys(([failure] if failure else []) + self.warnings)),
            "notes": self.notes,
            "versions": versions(),
            "history": history.records,
        }
        if grid.stationary:
            summary["stationary"] = True
        if any(names):
            summary["populations"] = dict(zip(names, crowds[-count:], strict=True))
        for own, crowd in zip(each, crowds[-count:], strict=True):
            own.summary.update(crowd)
        obstacle, times = state.obstacle, grid.times[kept]
        if obstacle.knots is not None and not recovered(dict(summary)):
            rows = [obstacle.of(p).at(time) for p in range(obstacle.count) for time in times]
            obstacle = Obstacle(np.array(rows), times, obstacle.count)
        stored = self.fields | {"obstacle": obstacle.rows} | kernels | whole.fields
        for name in functions(case.game, "space"):
            stored[stored_as(name)] = system.coefficients.values(state.parameters)[name][None]
        contents = replace(
            whole, summary=dict(summary), fields=stored, fits=self.fits,
            case=replace(case, data=self._problem.stated_data or case.data),
            obstacle_times=obstacle.knots, obstacle_count=obstacle.count,
            parameters=self.parameters, curves=self.curves,
        )  # fmt: skip
        if failure:
            raise NotConvergedError(failure, Solution(contents))
        return Solution(contents)

    def _part(
        self, system: System, fields: Fields, mass: Balance, band: Band | None, kept: list[int],
        converged: bool,
    ) -> Contents:  # fmt: skip
        """What is one population's own."""
        name, times = system.game.name, system.grid.times[kept]
        if converged:
            self.warnings += _naming(name, remedies.density_warnings(system, fields, mass))
        stored, speeds = outcome.stored_fields(system, fields, band, kept), self.speeds[name]
        stored |= stored_motion(system, fields, stored["density"], times)
        self.warnings += _naming(name, negative_rates(system, stored) if converged else ())
        pictured = converged and (speeds or "forecast" in self.figures)
        return Contents(
            system.space, {}, times, SCHEMES[self._problem.case.time.scheme].order, stored,
            outcome.Velocities(
                system, stored["value"], stored["density"], times, system.point(fields)
            ),
            doors=outcome.stored_doors(system, times, fields.parameters),
            tracks=self.tracks[name], speeds=speeds,
            law=outcome.speed_law(system, fields, mass, speeds) if pictured else None,
        )  # fmt: skip

    def _remark(self, whole: CoupledSystem) -> None:
        if unused := whole.comm.bcast(options.unused(self._problem.case.solver.petsc)):
            self.warnings.append(f"PETSc did not use these options: {', '.join(unused)}.")
        for system in whole.populations:
            self.warnings += system.transfer.warnings
            self.notes += _naming(system.game.name, _from_tracks(system))


def _add_prospects(system: CoupledSystem, fields: Fields, each: list[Contents]) -> None:
    """To the terminal rates, which each population has found without its switching."""
    if system.switching and not system.grid.stationary:
        points = [point.at(system.grid.horizon) for point in system.points(fields)]
        gains = system.prospects(
            fields.value.start[None], fields.density[-1][None], points, system.grid.stage_times[-1:]
        )
        for (own, part), contents in zip(system, each, strict=True):
            contents.fields["terminal_rate"][0][:] -= own.free_inverse_mass(gains[0, part])


def _from_tracks(system: System) -> Iterator[str]:
    for door, arrivals in system.doors.arrivals.items():
        yield f"{arrivals.agents:,} agents come in at {door.name}, when and where the tracks do."
    if crowd := system.initial.crowd:
        yield (
            f"The initial density is smoothed over {crowd.width:.2g} from the {crowd.agents:,} "
            f"agents who are there at t = {crowd.time:.4g}. Its mass is {system.initial.mass:g}."
        )


def _naming(population: str, remarks: Iterable[str]) -> list[str]:
    return [f"{population}: {remark}" if population else remark for remark in remarks]


def _crowds(
    system: CoupledSystem, state: State, masses: list[Balance], bands: Sequence[Band | None],
    kept: list[int], converged: bool,
) -> list[Crowd]:  # fmt: skip
    """The figures of each of the `balances`."""
    each = system.populations
    pairs = zip(outcome.game_figures(system, state.fields), each, strict=True)
    crowds = [figures | outcome.door_figures([own]) for figures, own in pairs]
    if each[1:]:
        least = Crowd(diffusion=min(crowd["diffusion"] for crowd in crowds))
        crowds.insert(0, least | outcome.door_figures(each))
    costs, systems = (
        outcome.cost_figures(system, state, converged),
        [each[0], *each][-len(crowds) :],
    )
    return [
        crowd | outcome.crowd_figures(mass, band, own, kept) | cost
        for crowd, mass, band, own, cost in zip(crowds, masses, bands, systems, costs, strict=True)
    ]


def _everybody(
    system: CoupledSystem, each: list[Contents], band: Band | None, kept: list[int]
) -> Contents:
    """Several populations together. They have a density, but no value and no velocity."""
    stored: dict[str, Rows] = {"density": np.sum([own.fields["density"] for own in each], axis=0)}
    stored |= {"density_std": band.density[kept]} if band else {}
    return Contents(
        system.space, {}, each[0].times, each[0].order, stored, lambda _: [],
        doors=[door for own in each for door in own.doors],
        populations={s.game.name: own for s, own in zip(system.populations, each, strict=True)},
    )  # fmt: skip


def complete(system: CoupledSystem, state: State, stop: Stop) -> None:
    """Make the last iterate fit to be reported."""
    if state.value is None or state.density is None:
        # No iteration was completed, so the start is all there is.
        w = system.policy(state.policy).w
        state.density = system.density(system.initial_stages.copy())
        state.value = Trajectory(system.grid, w, w[-1], backward=True)
    elif stop is Stop.CONVERGED and (
        system.calculus.lumped or state.balances(system)[0].error > _MASS_ERROR
    ):
        # Mass and positivity hold as well as the linear solves do.
        state.density = state.frozen(system).fokker_planck(state.density.stages, reduction=1e-8)
