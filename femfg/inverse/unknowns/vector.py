"""The vector x that an inversion solves for, and the obstacle and parameters that it stands for.

x holds a row for each knot of each b, which is b or log b, and then one for each other field. On
rank 0, the numbers follow: the plain parameters, and the entries of the curves.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from femfg.arrays import Array, Mask
from femfg.case.parameters import Parameter, Values, curve_names, entries, owner, spline
from femfg.case.settings import Inverse
from femfg.game.coupled import CoupledSystem
from femfg.game.obstacle import Obstacle
from femfg.inverse.unknowns.curve import Curve
from femfg.inverse.unknowns.field import Field
from femfg.inverse.unknowns.knots import modes_in_time
from femfg.inverse.unknowns.transforms import Identity, Logarithm
from femfg.runtime import parallel

#: Below this share of its guess, a parameter may pass through zero.
_SMALL = 0.03


@dataclass(frozen=True)
class Bounds:
    lower: Array
    upper: Array
    #: Whether any entry, on any rank, is bounded.
    any: bool

    def clip(self, x: Array) -> Array:
        return np.clip(x, self.lower, self.upper)


def obstacle_rows(settings: Inverse, populations: int) -> int:
    """How many unknown fields b has."""
    count = {"given": 0, "unknown": 1, "each": populations}[settings.obstacle]
    return count * len(settings.knots or [0])


class Unknowns:
    def __init__(
        self, system: CoupledSystem, settings: Inverse, parameters: Mapping[str, Parameter],
        diffusions: Collection[object], amplitude: float,
    ) -> None:  # fmt: skip
        """Some `parameters` may be `diffusions`. The data suggest a b of size `amplitude`."""
        self._amplitude, self.parameters = amplitude, dict(parameters)
        self.comm, self._calculus = system.comm, system.calculus
        self.transform = Logarithm() if settings.positive else Identity(system.scales.cost)
        walking = any(own.walkers for own in system.populations) and not settings.positive
        #: The entry of a flat b. Walkers go nowhere unless their time costs something.
        self._level = 1.0 if walking else self.transform.level(amplitude)
        self.knots = None if settings.knots is None else np.array(settings.knots)
        self.scale = self.transform.scale
        #: The size of the rows of x, as far as it is known beforehand.
        self.row_scale = self.transform.size(amplitude)
        #: Which rows belong to b.
        self.of_obstacle = slice(0, obstacle_rows(settings, len(system.parts)))
        self._count = len(system.parts) if settings.obstacle == "each" else 1
        spatial = [name for name, parameter in parameters.items() if parameter.of == "space"]
        self.fields = {
            name: Field(system.calculus, name, parameters[name], row, self.row_scale)
            for row, name in enumerate(spatial, self.of_obstacle.stop)
        }
        self.shape = self.of_obstacle.stop + len(self.fields), system.space.size
        #: The change of each row's field with its entries. b is taken as it stands in x.
        self.row_units = np.r_[
            np.ones(self.of_obstacle.stop), [f.unit for f in self.fields.values()]
        ]
        #: Orthonormal columns, along which the prior of the rows is diagonal; and how much b
        #: changes in time along each, which is 0 for its mean over the knots.
        self.row_axes, self.tides = np.eye(self.shape[0]), np.zeros(self.shape[0])
        if self.knots is not None and self.of_obstacle.stop:
            axes, variances = modes_in_time(self.knots)
            self.row_axes[self.of_obstacle, self.of_obstacle] = np.kron(np.eye(self._count), axes)
            self.tides[self.of_obstacle] = np.tile(variances, self._count)
        given = entries(parameters)
        #: Those of the numbers.
        self.names = list(given)
        #: The change of each of them with its entry of x.
        self.units = np.array([entry.size for entry in given.values()]) / self.scale
        self.diffusions = np.array([name in diffusions for name in given], bool)
        self.guesses = np.array([entry.guess for entry in given.values()]) / self.units
        #: Which of them belong to curves.
        self.of_curves = np.array([name not in parameters for name in given], bool)
        self.curves: dict[str, Curve] = {}
        #: Orthonormal columns, along which the prior of the numbers is diagonal.
        self.axes = np.eye(len(given))
        for name in curve_names(parameters):
            own = [number for number, entry in enumerate(given) if owner(entry) == name]
            place = slice(own[0], own[-1] + 1)
            self.curves[name] = Curve(spline(parameters[name]), place, self.units, self.scale)
            self.axes[place, place] = self.curves[name].axes
        self.nodal_volumes = self._calculus.nodal_volumes
        volumes = np.broadcast_to(self.nodal_volumes, self.shape)
        #: Weights that make a sum over x an integral.
        self.volumes = self.join(volumes, np.full(len(given), self._calculus.volume))
        limits = [(settings.lower, settings.upper), *((e.lower, e.upper) for e in given.values())]
        stated = np.array(limits, dtype=float)
        #: The lower and the upper bound of b, and then of each number.
        self.stated_limits = np.where(np.isnan(stated), [-np.inf, np.inf], stated)
        self.bound(field=True)

    def bound(self, field: bool) -> None:
        """Put the bounds on the parameters in force, with or without those on b."""
        self._limits = self.stated_limits.copy()
        if not field:
            self._limits[0] = -np.inf, np.inf
        self._field_bounds = self.transform.entries(self._limits[0])
        lower, upper = (
            self.join(
                self._stack(
                    self._field_bounds[side], [f.bounds[side] for f in self.fields.values()]
                ),
                self._limits[1:, side] / self.units,
            )
            for side in (0, 1)
        )
        finite = parallel.anywhere(self.comm, np.isfinite([lower, upper]))
        self.bounds = Bounds(lower, upper, finite)

    @property
    def field_limits(self) -> Array:
        """The bounds that the case puts on b, as far as they are finite."""
        return self.stated_limits[0][np.isfinite(self.stated_limits[0])]

    @property
    def linear(self) -> bool:
        """Whether u is linear in x under a frozen policy."""
        return self.transform.linear and not self.parameters

    def join(self, rows: Array, numbers: Array) -> Array:
        """A vector from its fields, and from entries for the parameters that every rank knows."""
        return np.concatenate([rows.ravel(), numbers if self.comm.rank == 0 else []])

    def rows(self, x: np.ndarray) -> np.ndarray:
        return x[: self.shape[0] * self.shape[1]].reshape(self.shape)

    def numbers(self, x: Array) -> Array:
        """The entries for the parameters, on every rank."""
        entries = x[self.shape[0] * self.shape[1] :]
        return np.asarray(self.comm.bcast(entries)) if self.names else entries

    def flat(self) -> Array:
        """A constant b, with the guesses of the parameters."""
        rows = self._stack(self._level, [field.guess for field in self.fields.values()])
        return self.join(rows, self.guesses)

    def wave(self, phase: float) -> Array:
        """A smooth field of size 1 that has no symmetry."""
        space = self._calculus.space
        angles = 2 * np.pi * (space.points - space.domain.lower) / space.domain.size
        angles += phase * np.arange(1, space.domain.dimension + 1)
        return np.sin(angles).sum(axis=1) + 0.5 * np.cos(2 * angles.sum(axis=1) + phase)

    def vector(self, obstacle: Obstacle, parameters: Values) -> Array:
        """A b that is given has no part in it."""
        values = obstacle.rows[self.of_obstacle]
        # Round-off in the transform must not move a node off its bound, in either direction.
        on_bounds = [values == limit for limit in self._limits[0]]
        rows = np.select(on_bounds, self._field_bounds, self.transform.entries(values))
        rows = self._stack(rows, [f.entries(parameters[name]) for name, f in self.fields.items()])
        numbers = np.array([parameters[name] for name in self.names]) / self.units
        return self.bounds.clip(self.join(rows, numbers))

    def split(self, x: Array) -> tuple[Obstacle, Values]:
        rows, (lower, upper) = self.rows(x)[self.of_obstacle], self._field_bounds
        rows = np.select(
            [rows <= lower, rows >= upper], self._limits[0], self.transform.values(rows)
        )
        numbers = np.clip(self.numbers(x) * self.units, *self._limits[1:].T)
        values = {
            name: field.values(self.rows(x)[field.row]) for name, field in self.fields.items()
        }
        return Obstacle(rows, self.knots, self._count), dict(
            zip(self.names, numbers.tolist(), strict=True)
        ) | values

    def moved(self, x: Array, step: Array) -> Array:
        """x + step, exactly on the bounds that the step reaches."""
        lower, upper = self.bounds.lower, self.bounds.upper
        reached = [step == lower - x, step == upper - x]
        return np.select(reached, [lower, upper], self.bounds.clip(x + step))

    def on_bounds(self, x: Array) -> Mask:
        return (x <= self.bounds.lower) | (x >= self.bounds.upper)

    def shifts(self, obstacle: Obstacle) -> Array:
        """For each row of b, the least and the largest constant that its bounds let it gain."""
        ends = [
            [parallel.largest(self.comm, sign * row) for sign in (-1, 1)] for row in obstacle.rows
        ]
        return self._limits[0] + np.array(ends) * [1, -1]

    def levelled(self, obstacle: Obstacle) -> tuple[Obstacle, Array]:
        """b shifted to mean zero, or as near as the bounds allow; and the shift of each row."""
        shifts = []
        for row, (least, most) in zip(obstacle.rows, self.shifts(obstacle), strict=True):
            wanted = np.clip(-self._calculus.mean(row), least, most)
            shifts.append(wanted if least <= most else (least + most) / 2)
        rows = np.clip(obstacle.rows + np.array(shifts)[:, None], *self._limits[0])
        return obstacle.like(rows), np.array(shifts)

    def change(self, obstacle: Obstacle, step: Array) -> tuple[Obstacle, Values]:
        """How a step changes b and the parameters, to first order."""
        return self.changes(obstacle, self.rows(step), self.numbers(step))

    def changes(self, obstacle: Obstacle, rows: Array, numbers: Array) -> tuple[Obstacle, Values]:
        """The same from the parts of a step, or of many along a leading axis."""
        steps: Values = dict(zip(self.names, (numbers * self.units).T, strict=True))
        steps |= {name: field.unit * rows[..., field.row, :] for name, field in self.fields.items()}
        of_obstacle = self.transform.slope(obstacle.rows) * rows[..., self.of_obstacle, :]
        return Obstacle(of_obstacle, self.knots, self._count), steps

    def gradient(self, obstacle: Obstacle, rows: Array | float, slopes: Values) -> Array:
        """The transpose of `change`."""
        of_fields = [field.unit * slopes[name] for name, field in self.fields.items()]
        rows = self._stack(self.transform.slope(obstacle.rows) * rows, of_fields)
        return self.join(rows, np.array([slopes[name] for name in self.names]) * self.units)

    def room(self, x: Array, radius: float = np.inf) -> tuple[Array, Array]:
        """The least and the largest step from x. A plain parameter also keeps to `radius`."""
        down, up = (
            self.join(np.full(self.shape, np.inf), reach) for reach in self._reach(x, radius)
        )
        return np.maximum(self.bounds.lower - x, -down), np.minimum(self.bounds.upper - x, up)

    def step_norm(self, x: Array, step: Array) -> float:
        """The largest relative change that a step makes: of b anywhere, or of a parameter.

        That of a field counts twice, as it may have to keep its sign.
        """
        rows, steps, own = np.abs(self.rows(x)), np.abs(self.rows(step)), self.of_obstacle
        largest = partial(parallel.largest, self.comm)
        size = max(largest(rows[own]) * self.transform.linear, self.row_scale)
        of_obstacle, others = largest(steps[own]) / size, slice(own.stop, None)
        of_fields = largest(steps[others]) / max(largest(rows[others]), self.row_scale / 10)
        relative = self.numbers(step) / self.sizes(x)
        relative[self.diffusions] = np.log((1 + relative[self.diffusions]).clip(1e-300))
        return float(np.abs(relative).max(initial=max(of_obstacle, 2 * of_fields, 0)))

    def _reach(self, x: Array, radius: float) -> Array:
        """How far down and up each parameter goes in a step of that norm."""
        factors, numbers = np.abs(np.expm1([[-radius], [radius]])), self.numbers(x)
        reach = self.sizes(x) * np.select(
            [self.diffusions, self.of_curves], [factors, np.inf], radius
        )
        # At zero, a speed in v²p²/2 has no gradient. So a step stops short of it.
        to_zero = [numbers, -numbers] > np.array(_SMALL * self.scale)
        to_zero &= ~self.of_curves & np.isfinite(radius)
        return np.where(to_zero, np.minimum(reach, 0.9 * np.abs(numbers)), reach)

    def sizes(self, x: Array) -> Array:
        """Those of the parameters. ε must stay positive, but others may pass through zero."""
        return np.maximum(np.abs(self.numbers(x)), ~self.diffusions * self.scale)

    def stds(self, covariance: Array) -> dict[str, float]:
        """Those of the plain parameters, from the covariance of the numbers in x."""
        stds = zip(self.names, (self.units * np.sqrt(np.diag(covariance))).tolist(), strict=True)
        return {name: std for name, std in stds if name in self.parameters}

    def rms(self, x: Array) -> float:
        squares = [self._calculus.rms(row) ** 2 for row in self.rows(x)]
        return float(np.sqrt(np.mean(squares or [0]) + np.sum(self.numbers(x) ** 2)))

    def size(self, obstacle: Obstacle) -> float:
        """What the `rms` of a step from there is measured against."""
        if not self.of_obstacle.stop:
            return self.row_scale if self.fields else self.scale
        squares = [self._calculus.rms(row) ** 2 for row in obstacle.rows]
        return self.transform.size(float(np.sqrt(np.mean(squares))))

    def _stack(self, of_obstacle: Array | float, of_fields: Sequence[Array | float]) -> Array:
        rows = np.empty(self.shape)
        rows[self.of_obstacle] = of_obstacle
        for row, values in enumerate(of_fields, self.of_obstacle.stop):
            rows[row] = values
        return rows
