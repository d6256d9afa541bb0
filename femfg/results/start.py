"""`solver.start` on the grid of a game: from formulas and fields, or from an earlier result."""

from pathlib import Path

import numpy as np
from mpi4py import MPI

from femfg.arrays import Array
from femfg.case.game import formula
from femfg.data.problem import Problem
from femfg.errors import InputError, named
from femfg.fem.mesh_transfer import MeshTransfer
from femfg.fem.time_grid import interpolation
from femfg.game.coupled import CoupledSystem, Start
from femfg.game.diffusion import check_not_negative
from femfg.game.system import System
from femfg.results import folder
from femfg.results.contents import Contents, Rows, stored_as
from femfg.runtime import parallel


def read_start(problem: Problem, system: CoupledSystem) -> Start:
    if isinstance(start := problem.case.solver.start, dict):
        each = list(zip(system.populations, problem.populations().values(), strict=True))
        value, density = (
            system.join([_stated(key, *own) for own in each]) if key in start else None
            for key in ("value", "density")
        )
        return Start(value, density)
    with named("solver.start"):
        contents = folder.load(start, system.comm) if isinstance(start, Path) else start._contents
        return _Earlier(contents, system).start()


def _stated(key: str, own: System, problem: Problem) -> Array:
    """A density is scaled to the initial mass."""
    name, times = f"solver.start.{key}", own.grid.stage_times
    if (source := problem.fields.get(name)) is None:
        return np.tile(own.initial.field * (key == "density"), (len(times), 1))
    timed = isinstance(source, str) and "t" in formula("obstacle", source, own.game).variables
    rows = np.array(
        [own.transfer.interpolate(name, source, time=t) for t in times[: None if timed else 1]]
    )
    if key == "density":
        check_not_negative(own.space, name, rows)
        if not (masses := parallel.total(own.comm, rows @ own.calculus.weights)).all():
            raise InputError(f"{name}: it has no mass on this mesh.")
        rows = rows * (own.initial.mass or own.scales.mass) / masses[:, None]
    return np.broadcast_to(rows, (len(times), own.space.size))


class _Earlier:
    """Its times are stretched to the new horizon."""

    def __init__(self, contents: Contents, system: CoupledSystem) -> None:
        source, target = contents.space, system.space
        if MPI.Comm.Compare(source.comm, target.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError("this result lives on other ranks. Save it, and give its folder.")
        if source.domain.dimension != target.domain.dimension:
            raise InputError(f"this result is in {source.domain.dimension}D, unlike the case.")
        names, known = (
            [own.game.name for own in system.populations],
            [*contents.summary.get("populations", [""])],
        )
        if contents.of_series or (set(names) - set(known) and known[1:]):
            raise InputError(
                "this result has other populations, or is that of several experiments."
            )
        self._each = [contents.of(name if known[1:] else None) for name in names]
        self._contents, self._system, self._transfer = (
            contents,
            system,
            MeshTransfer(source, target),
        )

    def start(self) -> Start:
        system, grid, contents = self._system, self._system.grid, self._contents
        value, density = (
            system.join([self._field(own.fields[name], times) for own in self._each])
            for name, times in (
                ("value", grid.stage_times),
                ("density", grid.times[:-1] + grid.tau),
            )
        )
        aggregates, numbers = {}, contents.summary.get("aggregates", {})
        for own in system.aggregates.free:
            if own.implicit and own.final:
                earlier = self._each[own.parts[0].population].fields["value"]
                aggregates[own.key] = self._field(earlier, grid.times[-1:])
            elif own.key in numbers:
                series = self._over(
                    np.nan_to_num(np.array(numbers[own.key], float).reshape(-1, 1)),
                    grid.stage_times,
                )
                aggregates[own.key] = series + system.space.zeros()
            elif len(contents.fields.get(stored_as(own.key), ())) == len(contents.times):
                aggregates[own.key] = self._field(
                    contents.fields[stored_as(own.key)], grid.stage_times
                )
        return Start(value, system.admissible(density), aggregates, solved=True)

    def _field(self, rows: Rows, times: Array) -> Array:
        """Where the earlier mesh does not reach, it has its mean."""
        fields = self._transfer(self._over(rows, times))
        sums, counts = parallel.total(
            self._system.comm, [np.nansum(fields, 1), np.isfinite(fields).sum(1)]
        )
        if not counts.all():
            raise InputError("this result has no values in the domain of the case.")
        return np.where(np.isfinite(fields), fields, (sums / counts)[:, None])

    def _over(self, rows: Rows, times: Array) -> Array:
        grid, known = self._system.grid, self._contents.times
        shares = np.full(len(times), 0.5) if grid.stationary else times / grid.horizon
        pairs = zip(*interpolation(known, shares * known[-1], 2), strict=True)
        return np.array([weights @ np.array([rows[n] for n in nodes]) for nodes, weights in pairs])
