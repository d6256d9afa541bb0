"""The vector x that an inversion solves for, and the obstacle and parameters that it stands for.

x holds a field for each knot, which is b or log b. On rank 0, the parameters follow.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from femfg.arrays import Array
from femfg.case.game import unknowns
from femfg.case.settings import Inverse
from femfg.game import parameters as game_parameters
from femfg.game.obstacle import Obstacle
from femfg.game.system import System
from femfg.runtime import parallel

#: One linearisation is trusted to change log b by this much,
_LOG_STEP = 0.7
#: and a parameter by this fraction of its size.
_PARAMETER_STEP = 0.5
#: The prior standard deviation of a parameter, in units of its guess: it is all but free.
PARAMETER_SPREAD = 100.0
#: The `Unknowns.boldness` that holds the parameters where they are.
HELD = 1e-9


@dataclass(frozen=True)
class Bounds:
    lower: Array
    upper: Array
    #: Whether any entry, on any rank, is bounded.
    any: bool

    def clip(self, x: Array) -> Array:
        return np.clip(x, self.lower, self.upper)


class Unknowns:
    def __init__(self, system: System, settings: Inverse, names: Sequence[str]) -> None:
        """`names` are the parameters to recover."""
        self.comm, self._calculus, self._system = system.comm, system.calculus, system
        self.positive, self.names = settings.positive, list(names)
        self.knots = None if settings.knots is None else np.array(settings.knots)
        self.shape = (1 if self.knots is None else len(self.knots), system.space.size)
        #: The size that x would have in a case of size one.
        self.scale = 1.0 if self.positive else system.scales.cost
        #: The change of each parameter with its entry of x.
        self.units = np.array([game_parameters.unit(system, name) for name in names]) / self.scale

        given = [unknowns(system.game)[name] for name in names]
        self.guesses = np.array([parameter.guess for parameter in given]) / self.units
        volumes = np.broadcast_to(self._calculus.nodal_volumes, self.shape)
        #: Weights that make a sum over x an integral.
        self.volumes = self.join(volumes, np.full(len(names), self._calculus.volume))
        limits = [(settings.lower, settings.upper), *((p.lower, p.upper) for p in given)]
        stated = np.array(limits, dtype=float)
        self._stated = np.where(np.isnan(stated), [-np.inf, np.inf], stated)
        self.bound(field=True)
        #: The share of their usual reach that steps in the parameters may take.
        self.boldness = 1.0

    def bound(self, field: bool) -> None:
        """Put the bounds on the parameters in force, with or without those on b."""
        self._limits = self._stated.copy()
        if not field:
            self._limits[0] = -np.inf, np.inf
        with np.errstate(divide="ignore"):
            of_field = np.log(self._limits[0].clip(0)) if self.positive else self._limits[0]
        lower, upper = (
            self.join(np.full(self.shape, bound), limits / self.units)
            for bound, limits in zip(of_field, self._limits[1:].T, strict=True)
        )
        finite = parallel.anywhere(self.comm, np.isfinite([lower, upper]))
        self.bounds, self.field_bounded = Bounds(lower, upper, finite), np.isfinite(of_field).any()

    @property
    def field_limits(self) -> Array:
        """The bounds that the case puts on b, as far as they are finite."""
        return self._stated[0][np.isfinite(self._stated[0])]

    @property
    def linear(self) -> bool:
        """Whether u is linear in x under a frozen policy."""
        return not (self.positive or self.names)

    def join(self, rows: Array, numbers: Array) -> Array:
        """A vector from its fields, and from entries for the parameters that every rank knows."""
        return np.concatenate([rows.ravel(), numbers if self.comm.rank == 0 else []])

    def rows(self, x: np.ndarray) -> np.ndarray:
        return x[: self.shape[0] * self.shape[1]].reshape(self.shape)

    def numbers(self, x: Array) -> Array:
        """The entries for the parameters, on every rank."""
        entries = x[self.shape[0] * self.shape[1] :]
        return np.asarray(self.comm.bcast(entries)) if self.names else entries

    def vector(self, obstacle: Obstacle, parameters: dict[str, float]) -> Array:
        rows = np.log(obstacle.rows) if self.positive else obstacle.rows
        x = self.join(rows, np.array([parameters[name] for name in self.names]) / self.units)
        if self.positive:  # The logarithm must not move a node off its bound.
            for limit, bound in zip(
                self._limits[0], (self.bounds.lower, self.bounds.upper), strict=True
            ):
                self.rows(x)[obstacle.rows == limit] = self.rows(bound)[obstacle.rows == limit]
        return self.bounds.clip(x)

    def split(self, x: Array) -> tuple[Obstacle, dict[str, float]]:
        rows = self.rows(x)
        if self.positive:
            on_bounds = [rows <= self.rows(self.bounds.lower), rows >= self.rows(self.bounds.upper)]
            rows = np.select(on_bounds, self._limits[0], np.exp(rows))
        values = np.clip(self.numbers(x) * self.units, *self._limits[1:].T)
        return Obstacle(rows, self.knots), dict(zip(self.names, values.tolist(), strict=True))

    def levelled(self, obstacle: Obstacle) -> tuple[Obstacle, Array]:
        """b shifted to mean zero, or as near as the bounds allow; and the shift of each row."""
        (lower, upper), shifts = self._limits[0], []
        for row in obstacle.rows:
            least = lower + parallel.largest(self.comm, -row)
            most = upper - parallel.largest(self.comm, row)
            wanted = np.clip(-self._calculus.mean(row), least, most)
            shifts.append(wanted if least <= most else (least + most) / 2)
        rows = np.clip(obstacle.rows + np.array(shifts)[:, None], lower, upper)
        return obstacle.like(rows), np.array(shifts)

    def slope(self, obstacle: Obstacle) -> Array | float:
        """The change of b with x."""
        return obstacle.rows if self.positive else 1.0

    def change(self, obstacle: Obstacle, step: Array) -> tuple[Obstacle, dict[str, float]]:
        """How a step changes b and the parameters, to first order."""
        numbers = zip(self.names, (self.numbers(step) * self.units).tolist(), strict=True)
        return obstacle.like(self.slope(obstacle) * self.rows(step)), dict(numbers)

    def gradient(self, obstacle: Obstacle, rows: Array, parameters: dict[str, float]) -> Array:
        """The transpose of `change`."""
        numbers = np.array([parameters[name] for name in self.names])
        return self.join(self.slope(obstacle) * rows, numbers * self.units)

    def room(self, x: Array) -> tuple[Array, Array]:
        """The least and the largest step from x: within the bounds, and a parameter's `_reach`."""
        reach = self.join(np.full(self.shape, np.inf), self._reach(x))
        return np.maximum(self.bounds.lower - x, -reach), np.minimum(self.bounds.upper - x, reach)

    def strain(self, x: Array, step: Array) -> float:
        """A step from x, in units of how far a linearisation can be trusted."""
        strain = float(np.max(np.abs(self.numbers(step)) / self._reach(x), initial=0.0))
        if self.positive:
            strain = max(strain, parallel.largest(self.comm, np.abs(self.rows(step))) / _LOG_STEP)
        return strain

    def _reach(self, x: Array) -> Array:
        """ε must stay positive, but other parameters may pass through zero."""
        least = [0.0 if name == self._system.game.diffusion else self.scale for name in self.names]
        return self.boldness * _PARAMETER_STEP * np.maximum(np.abs(self.numbers(x)), least)

    def rms(self, x: Array) -> float:
        squares = [self._calculus.rms(row) ** 2 for row in self.rows(x)]
        return float(np.sqrt(np.mean(squares) + np.sum(self.numbers(x) ** 2)))

    def size(self, x: Array) -> float:
        """What a step from x is measured against."""
        return 1.0 if self.positive else max(self.rms(x), 1e-2 * self.scale)
