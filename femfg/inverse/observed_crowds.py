"""The start of a fit among several equilibria: that which the data show.

Two streams may keep left or right. Each population's best response to where the others were seen
lies on the side of the observed one.
"""

from contextlib import suppress

import numpy as np

from femfg.arrays import Array
from femfg.case.tracks import Tracks
from femfg.data.problem import Problem
from femfg.data.readings import Readings
from femfg.data.sightings import Sightings
from femfg.errors import BreakdownError
from femfg.fem.crowd import STRAY, smoothed
from femfg.fem.sampling import Sampler
from femfg.game.coupled import CoupledSystem
from femfg.game.system import System
from femfg.solvers.start import ROUGHLY, best_response
from femfg.solvers.state import State

#: The data are smoothed over this share of the side of a cube as large as the room.
_WIDTH = 0.05


def start_as_observed(system: CoupledSystem, problem: Problem, state: State) -> None:
    """`state` is left at rest if no data show a crowd, or if no population feels another."""
    if not system.interacting:
        return
    seen = list(map(_mean_density, system.populations, problem.populations().values()))
    if all(density is None for density in seen):
        return
    means = [
        own.initial.field if density is None else density
        for own, density in zip(system.populations, seen, strict=True)
    ]
    crowd = system.blank() + system.join(means)
    with suppress(BreakdownError):
        still = system.iterate(system.blank(), crowd)
        state.policy = best_response(
            system, still, crowd, state.obstacle, state.parameters, most=ROUGHLY
        )


def _mean_density(system: System, problem: Problem) -> Array | None:
    """Over time, from the first block that shows it."""
    calculus, space, grid = system.calculus, system.space, system.grid
    width = _WIDTH * calculus.volume ** (1 / space.domain.dimension)
    for block, source in zip(problem.case.data, problem.data, strict=True):
        if isinstance(source, Tracks):
            timely = grid.stationary | ((source.times >= 0) & (source.times <= grid.horizon))
            sampler = Sampler.at(space, space.domain.wrap(source.points[timely]), STRAY)
            span = np.ptp(source.times) if grid.stationary else grid.horizon
            each = system.initial.mass / system.initial.crowd.agents if system.initial.crowd else 1
            visits = np.full(len(sampler.mine), each * source.spacing / (span or 1))
            density = smoothed(calculus, sampler.spread(visits), width).clip(0)
            return density * min(1, system.scales.mass / (calculus.integral(density) or 1))
        if isinstance(source, Sightings):
            sampler = Sampler.at(space, space.domain.wrap(source.points), STRAY)
            density = smoothed(calculus, sampler.spread(np.ones(len(sampler.mine))), width).clip(0)
            return density * system.scales.mass / (calculus.integral(density) or 1)
        if block.kind == "density" and isinstance(source, Readings):
            sampler = Sampler.at(space, source.samples.points)
            values = source.samples.values[sampler.mine]
            sums, weights = (
                smoothed(calculus, sampler.spread(x), width) for x in (values, 1 + 0 * values)
            )
            return (sums / weights.clip(1e-6 * calculus.mean(weights))).clip(
                0, source.samples.values.max()
            )
    return None
