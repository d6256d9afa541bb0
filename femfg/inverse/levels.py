"""The constants that no data can fix, and the conventions that fix them instead.

Only b + F enters the game, so a curve that is a term of F shares its constant with b. Without an
exit, only u itself shows even their sum. The fit holds such a constant where it is. Afterwards b
gets mean zero, and a curve that is still free gets its guess's mean over the densities reached.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from femfg.arrays import Array
from femfg.case.game import variables
from femfg.fem.time_grid import TimeGrid
from femfg.inverse.experiment import Experiment
from femfg.inverse.support import support
from femfg.inverse.unknowns.vector import Unknowns
from femfg.runtime import parallel
from femfg.solvers.state import State


@dataclass(frozen=True)
class Gauge:
    """No data change along `direction`. The convention is level·x = target."""

    curve: str
    direction: Array
    #: Its product with the direction is 1.
    level: Array
    target: float


class Levels:
    def __init__(self, experiments: Sequence[Experiment], unknowns: Unknowns) -> None:
        self._experiments, self._unknowns = experiments, unknowns
        recovering = [each for each in experiments if each.share.recovers]
        #: Whether the data do not see a constant in b.
        self.free = bool(recovering) and all(each.level_is_free for each in recovering)
        #: For each curve whose constant is free: what a unit of it adds to F in each experiment.
        self.floating: dict[str, Array] = {}
        #: Those of them that share it with b. A unit of theirs is worth so much b.
        self.shared: dict[str, float] = {}
        sees = np.array([not each.level_is_free for each in experiments])
        recovers = np.array([each.share.recovers for each in experiments])[sees]
        for name in unknowns.curves:
            factors = np.array([self._factor(each, name) for each in experiments])
            factor = float(factors[sees & (factors != 0)][:1].sum())
            if np.isfinite(factors).all() and np.allclose(factors[sees], factor * recovers, atol=0):
                self.floating[name] = factors
                self.shared |= {name: factor} if factor else {}

    @property
    def centred(self) -> bool:
        """Whether b is given with mean zero, because the data do not see its level."""
        return self.free and self._unknowns.transform.linear

    @property
    def held(self) -> bool:
        """Whether b is positive instead, at a level that the prior sets."""
        return self.conventional and not self._unknowns.transform.linear

    @property
    def pinned(self) -> list[str]:
        """The curves whose level the prior holds. Beside a positive b, one takes what b leaves."""
        follower = next(iter(self.shared), None) if self.held else None
        return [name for name in self.floating if name != follower]

    @property
    def conventional(self) -> bool:
        """Whether the level of b is a convention, for whichever reason."""
        return self.free or bool(self.shared)

    def gauges(self, state: State) -> Iterator[Gauge]:
        """A positive b has none, as a constant is no straight line in log b."""
        unknowns, first = self._unknowns, next(iter(self.shared), None)
        for name in self.floating:
            if name in self.shared and not unknowns.transform.linear:
                continue
            curve, rows = unknowns.curves[name], np.zeros((2, *unknowns.shape))
            numbers, of_obstacle = np.zeros((2, len(unknowns.names))), unknowns.of_obstacle
            rows[0, of_obstacle], numbers[0, curve.place] = -self.shared.get(name, 0.0), curve.rise
            if name == first:
                weights = self._experiments[0].system.calculus.weights
                rows[1, of_obstacle] = weights
                rows[1] /= parallel.dot(unknowns.comm, rows[0], rows[1])
            else:
                points = support(self._experiments, state, name).points(curve.spline)
                numbers[1, curve.place] = curve.at(points).mean(axis=0)
            direction, level = map(unknowns.join, rows, numbers)
            yield Gauge(name, direction, level, float(numbers[1] @ unknowns.guesses))

    def apply(self, state: State) -> Array:
        """x under the conventions, as nearly as the bounds allow. u follows in place."""
        unknowns, experiments = self._unknowns, self._experiments
        x = unknowns.vector(state.obstacle, state.parameters)
        of_obstacle, of_curves = np.zeros(unknowns.of_obstacle.stop), np.zeros(len(experiments))
        for gauge in list(self.gauges(state))[::-1]:
            rise = gauge.target - parallel.dot(unknowns.comm, gauge.level, x)
            rise = np.clip(rise, *unknowns.curves[gauge.curve].room(unknowns.numbers(x)))
            if factor := self.shared.get(gauge.curve, 0.0):
                lows, highs = unknowns.shifts(unknowns.split(x)[0]).T
                rise = -np.clip(-factor * rise, min(lows.max(), 0), max(highs.min(), 0)) / factor
            x = x + rise * gauge.direction
            of_obstacle, of_curves = (
                of_obstacle - factor * rise,
                of_curves + rise * self.floating[gauge.curve],
            )
        if self.centred:
            obstacle, parameters = unknowns.split(x)
            obstacle, of_obstacle = unknowns.levelled(obstacle)
            x = unknowns.vector(obstacle, parameters)
        for experiment, own, rate in zip(experiments, state.each, of_curves, strict=True):
            grid, rises = experiment.system.grid, state.obstacle.like(of_obstacle[:, None])
            points = experiment.system.points(own.fields)
            for number, part in enumerate(experiment.system.parts):
                rates = np.full(len(grid), rate)
                if experiment.share.recovers:
                    rates += rises.shares(grid.stage_times) @ rises.of(number).rows[:, 0]
                own.fields.value.stages[:, part] += _worth(grid, rates, points[number].discount)[
                    :, None
                ]
        return x

    def _factor(self, experiment: Experiment, name: str) -> float:
        """The c of a coupling c F(m) + …, or NaN if a constant in the curve does anything else."""
        system, unknowns, curve = experiment.system, self._unknowns, self._unknowns.curves[name]
        if (names := unknowns.names[curve.place])[0] not in experiment.share.numbers:
            return 0.0
        if name in variables(system.game, "hamiltonian"):
            return np.nan
        low, high = np.array(curve.spline.knots)[[0, -1]]
        m = low + (high - low) * (0.55 + 0.4 * np.sin(system.space.keys))
        zeros, middle = system.space.zeros(), 0.5 * system.grid.horizon
        numbers = unknowns.guesses
        rise = max(
            np.clip(
                [-1, 1] * (unknowns.scale * unknowns.units[curve.place][:1]), *curve.room(numbers)
            ),
            key=abs,
        )
        raised = (numbers[curve.place] + rise * curve.rise) * unknowns.units[curve.place]
        sources = []
        for values in (dict(zip(names, raised, strict=True)), {}):
            points = {
                own: own.coefficients.at(values, others=dict.fromkeys(own.others.names, m))
                for own in system.populations
            }
            sources.append(
                np.array([s.source(zeros, m, m, at.at(middle)) for s, at in points.items()])
            )
        change, weights = (sources[0] - sources[1]) / rise, system.calculus.weights
        factor = float(parallel.total(system.comm, change[0].sum())) / system.calculus.volume
        uneven = parallel.largest(system.comm, np.abs(change - factor * weights))
        return (
            factor
            if uneven < 1e-7 * abs(factor) * parallel.largest(system.comm, weights)
            else np.nan
        )


def _worth(grid: TimeGrid, rates: Array, discount: float) -> Array:
    """The stages of u for a running cost that is the same everywhere."""
    if grid.stationary:
        return rates / discount if discount else 0 * rates
    stages, later = np.empty(len(grid)), 0.0
    for n in reversed(range(len(grid))):
        stages[n] = (later + grid.tau[n] * rates[n]) / (1 + grid.tau[n] * discount)
        later += (stages[n] - later) / grid.theta[n]
    return stages
