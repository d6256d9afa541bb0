"""The constants that no data can fix, and the conventions that fix them instead.

Only b + F enters the game, so a curve that is a term of F shares its constant with b. Without an
exit, only u itself shows even their sum. The fit holds such a constant where it is. Afterwards b
gets mean zero, and a curve that is still free gets its guess's mean over the densities reached.

A constant in a kernel adds so much times the mass, which is a constant too unless the mass changes.
Such a curve gets its guess's value at its last knot, and b takes the rest. A field whose constant
or whose scale no data see keeps the mean of its guess.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from femfg.arrays import Array
from femfg.case.game import ARGUMENTS, Game, aggregates, exit_variables, variables, with_their_parts
from femfg.case.parameters import Values
from femfg.fem.time_grid import TimeGrid
from femfg.game.coupled import CoupledSystem
from femfg.inverse.anchors import is_anchored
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
        #: The fields whose mean is a convention.
        self.anchored = [name for name in unknowns.fields if is_anchored(experiments, name)]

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
    def leading(self) -> str | None:
        """The curve that takes what b leaves when it gets mean zero."""
        return next((name for name in self.shared if not self._is_kernel(name)), None)

    @property
    def conventional(self) -> bool:
        """Whether the level of b is a convention, for whichever reason."""
        return self.free or bool(self.shared)

    def gauges(self, state: State) -> Iterator[Gauge]:
        """A positive b has none, as a constant is no straight line in log b."""
        unknowns, first = self._unknowns, self.leading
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
                points = np.array(curve.spline.knots[-1:]) if self._is_kernel(name) else points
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

    def _is_kernel(self, name: str) -> bool:
        return self._unknowns.parameters[name].of == "r"

    def _factor(self, experiment: Experiment, name: str) -> float:
        """The c of a coupling c F(m) + …, or NaN if a constant in the curve does anything else."""
        system, unknowns, curve = experiment.system, self._unknowns, self._unknowns.curves[name]
        if (names := unknowns.names[curve.place])[0] not in experiment.share.numbers:
            return 0.0
        if not _only_in_coupling(system.game, name):
            return np.nan
        low, high = np.array(curve.spline.knots)[[0, -1]]
        shapes = 0.55 + 0.4 * np.sin(np.outer([1, 2], system.space.keys))
        crowds = np.tile(low + (high - low) * shapes, len(system.parts))
        if self._is_kernel(name):
            crowds = _of_the_games_mass(system, shapes)
        numbers = unknowns.guesses
        rise = max(
            np.clip(
                [-1, 1] * (unknowns.scale * unknowns.units[curve.place][:1]), *curve.room(numbers)
            ),
            key=abs,
        )
        raised = (numbers[curve.place] + rise * curve.rise) * unknowns.units[curve.place]
        sources = [
            [_sources(system, m, values) for m in crowds]
            for values in (dict(zip(names, raised, strict=True)), {})
        ]
        change, weights = (np.array(sources[0]) - sources[1]) / rise, system.calculus.weights
        factor = float(parallel.total(system.comm, change[0, 0].sum())) / system.calculus.volume
        uneven = parallel.largest(system.comm, np.abs(change - factor * weights))
        return (
            factor
            if uneven < 1e-7 * abs(factor) * parallel.largest(system.comm, weights)
            else np.nan
        )


def _only_in_coupling(game: Game, curve: str) -> bool:
    """Whether F alone uses it, or the aggregates that do."""
    used = exit_variables(game).union(*(variables(game, t) for t in ARGUMENTS if t != "coupling"))
    return not any(
        curve in names
        for names in (
            used,
            *(aggregates(game)[key].variables for key in with_their_parts(game, used)),
        )
    )


def _of_the_games_mass(system: CoupledSystem, shapes: Array) -> Array:
    """A density of the game for each shape. Where the masses can change, they differ."""
    crowds = np.array([shape / system.calculus.integral(shape) for shape in shapes])
    each = system.populations
    changing = [[1.0], [1.0 + any(own.doors.doors or own.switches for own in each)]]
    return system.join([own.scales.mass * crowds * changing for own in each])


def _sources(system: CoupledSystem, m: Array, parameters: Values) -> list[Array]:
    """Each population's F at rest, as a dual vector, where the crowd stays as it is."""
    rows = system.blank()
    crowd = system.density(rows + m, system.aggregates.complete(rows, rows + m, {}, parameters))
    found = []
    for (own, part), others in zip(system, system.others(crowd), strict=True):
        point = own.coefficients.at(parameters, others=others).at(system.grid.horizon / 2)
        found.append(own.source(system.space.zeros(), m[part], m[part], point))
    return found


def _worth(grid: TimeGrid, rates: Array, discount: float) -> Array:
    """The stages of u for a running cost that is the same everywhere."""
    if grid.stationary:
        return rates / discount if discount else 0 * rates
    stages, later = np.empty(len(grid)), 0.0
    for n in reversed(range(len(grid))):
        stages[n] = (later + grid.tau[n] * rates[n]) / (1 + grid.tau[n] * discount)
        later += (stages[n] - later) / grid.theta[n]
    return stages
