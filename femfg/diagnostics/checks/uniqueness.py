"""Whether agents attract each other, so that the game may have several equilibria.

Lasry and Lions' condition for a unique one is that the costs are monotone in the densities. For a
population's own, F − H(0) and the terminal cost are tried at every node. Beyond that, the condition
is tried on the mean of ∂(F − H)/∂m over the crowd, with a row and a column for each population.
Each may count its cost in a unit of its own, so the test is on the eigenvalues of that matrix.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from femfg.case.game import RUNNING, aggregates, variables
from femfg.game.balance import Balance
from femfg.game.coupled import CoupledSystem
from femfg.game.fields import Fields
from femfg.game.residual import Residual
from femfg.game.system import System
from femfg.runtime import parallel

#: The change of a density, relative to its scale; and an eigenvalue that is more than its error.
_STEP, _NEGATIVE, _NOISE = 1e-6, 1e-3, 1e-12
_NOT_UNIQUE = "The solution may not be unique."


def several_equilibria(
    system: CoupledSystem, fields: Fields, masses: list[Balance]
) -> Iterator[str]:
    found = [
        f"{own.game.name}: " * bool(own.game.name) + f"{cause} {_NOT_UNIQUE}"
        for own, at, mass in zip(system.populations, system.split(fields), masses, strict=True)
        for cause in attractions(own, at, mass.lowest, mass.highest.density)
    ]
    yield from found or [*_on_average(system, fields), *_through_kernels(system, fields)]


def attractions(system: System, fields: Fields, lowest: float, highest: float) -> Iterator[str]:
    """At a density in this range."""
    point, scales, comm = system.point(fields), system.scales, system.comm
    in_h = system.congested and not system.walkers
    tried = in_h or variables(system.game, "coupling") & {"m", "ms"}
    for m in np.linspace(max(lowest, 1e-3 * highest), highest, 8 * bool(tried)):
        slopes = np.array(system.scheme.coupling_slopes(np.full(system.space.size, m), point))
        if parallel.anywhere(comm, slopes < -_NOISE * scales.cost / scales.density):
            what = "F − H" if in_h else "it"
            yield f"The coupling is not monotone: {what} falls with the density at m = {m:.2g}."
            break
    if (
        system.terminal_cost
        and (slope := system.terminal_cost.slopes(fields.density, point).get("m")) is not None
    ):
        noise = _NOISE * scales.value / scales.density * system.calculus.nodal_volumes
        if parallel.anywhere(comm, system.space.accumulate(slope.diagonal()) < -noise):
            yield "The terminal cost is not monotone: it falls with the final density."


def _through_kernels(system: CoupledSystem, fields: Fields) -> Iterator[str]:
    """∫ δF δm is tried on the longest waves in the density of all."""
    stated, domain, density = aggregates(system.game), system.space.domain, fields.density
    felt = [
        own.key for own in system.aggregates.felt if own.key in stated and stated[own.key].kernel
    ]
    if not felt or system.game.cooperative:
        return
    free, u = (
        {own.key: density.aggregates[own.key] for own in system.aggregates.free},
        fields.value.stages,
    )
    angles = (
        np.pi * (1 + np.array(domain.periodic)) * (system.space.points - domain.lower) / domain.size
    )
    residual, step = Residual(system), _STEP * system.scales.density
    base = residual(fields)[0]
    for wave in np.tile(np.cos(angles.T), len(system.parts)):
        m = density.stages + step * wave
        moved = system.density(
            m, system.aggregates.complete(u, m, free, fields.parameters), fields.parameters
        )
        rise = parallel.total(
            system.comm,
            system.grid.dt @ (base - residual(replace(fields, density=moved))[0]) @ wave,
        )
        if (
            rise
            < -_NEGATIVE * _STEP * system.scales.cost * system.calculus.volume * system.grid.horizon
        ):
            yield (
                f"The coupling is not monotone: through {', '.join(felt)}, a crowd attracts. "
                f"{_NOT_UNIQUE}"
            )
            return


def _on_average(system: CoupledSystem, fields: Fields) -> Iterator[str]:
    moved = any(own.congested and not own.walkers for own in system.populations)
    crossed = any(own.others.densities(*RUNNING) for own in system.populations)
    if system.crowded_rates or not (moved or crossed):
        return
    residual, density = Residual(system), fields.density
    weights = system.grid.dt[:, None] * system.apart(density.stages).clip(0).sum(axis=1)
    base, slopes = residual(fields)[0], []
    for part in system.parts:
        stages = density.stages.copy()
        stages[:, part] += _STEP * system.scales.density
        change = base - residual(replace(fields, density=replace(density, stages=stages)))[0]
        slopes.append(np.einsum("tpn,tn->p", system.apart(change), weights))
    matrix = parallel.total(system.comm, slopes)
    if not np.isfinite(matrix).all():
        return
    values, vectors = np.linalg.eig(matrix)
    agents = parallel.total(system.comm, (weights @ system.calculus.weights).sum())
    least = -_NEGATIVE * max(np.abs(values).max(), _STEP * _NEGATIVE * system.scales.cost * agents)
    if len(values) == 1 and values[0] < least:
        yield f"H is not monotone: it rises with the density, so a crowd attracts. {_NOT_UNIQUE}"
    elif values.real.min() < least:
        leading = np.sort(np.argsort(np.abs(vectors[:, values.real.argmin()]))[-2:])
        names = " and ".join(system.populations[number].game.name for number in leading)
        yield (
            f"The coupling is not monotone: {names} mind each other more than their own crowds. "
            "The game may have several equilibria, as when two streams keep left or right, and "
            "this is one of them. A fit starts from the one that its tracks or densities show."
        )
