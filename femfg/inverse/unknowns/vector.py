"""The vector x that an inversion solves for, and the obstacle and parameters that it stands for.

x holds a field for each knot, which is b or log b. On rank 0, the parameters follow.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from femfg.arrays import Array, Mask
from femfg.case.game import unknowns
from femfg.case.settings import Inverse
from femfg.game import parameters as game_parameters
from femfg.game.obstacle import Obstacle
from femfg.game.system import System
from femfg.inverse.unknowns.transforms import Identity, Logarithm
from femfg.runtime import parallel

#: The prior standard deviation of a parameter, in units of its guess: it is all but free.
PARAMETER_SPREAD = 1e4


@dataclass(frozen=True)
class Bounds:
    lower: Array
    upper: Array
    #: Whether any entry, on any rank, is bounded.
    any: bool

    def clip(self, x: Array) -> Array:
        return np.clip(x, self.lower, self.upper)


class Unknowns:
    def __init__(
        self, system: System, settings: Inverse, names: Sequence[str], amplitude: float
    ) -> None:
        """`names` are the unknown parameters. The data suggest a b of size `amplitude`."""
        self._amplitude = amplitude
        self.comm, self._calculus = system.comm, system.calculus
        self.names = list(names)
        self.transform = Logarithm() if settings.positive else Identity(system.scales.cost)
        self.knots = None if settings.knots is None else np.array(settings.knots)
        self.shape = (
            (settings.obstacle == "unknown") * len(settings.knots or [0]),
            system.space.size,
        )
        self.scale = self.transform.scale
        #: The change of each parameter with its entry of x.
        self.units = np.array([game_parameters.unit(system, name) for name in names]) / self.scale

        self._diffusion = np.array([name == system.game.diffusion for name in names], bool)
        given = [unknowns(system.game)[name] for name in names]
        self.guesses = np.array([parameter.guess for parameter in given]) / self.units
        volumes = np.broadcast_to(self._calculus.nodal_volumes, self.shape)
        #: Weights that make a sum over x an integral.
        self.volumes = self.join(volumes, np.full(len(names), self._calculus.volume))
        limits = [(settings.lower, settings.upper), *((p.lower, p.upper) for p in given)]
        stated = np.array(limits, dtype=float)
        #: The lower and the upper bound of b, and then of each parameter.
        self.stated_limits = np.where(np.isnan(stated), [-np.inf, np.inf], stated)
        self.bound(field=True)

    def bound(self, field: bool) -> None:
        """Put the bounds on the parameters in force, with or without those on b."""
        self._limits = self.stated_limits.copy()
        if not field:
            self._limits[0] = -np.inf, np.inf
        self._field_bounds = self.transform.entries(self._limits[0])
        lower, upper = (
            self.join(np.full(self.shape, bound), limits / self.units)
            for bound, limits in zip(self._field_bounds, self._limits[1:].T, strict=True)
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
        return self.transform.linear and not self.names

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
        return self.join(np.full(self.shape, self.transform.level(self._amplitude)), self.guesses)

    def vector(self, obstacle: Obstacle, parameters: dict[str, float]) -> Array:
        # Round-off in the transform must not move a node off its bound, in either direction.
        on_bounds = [obstacle.rows == limit for limit in self._limits[0]]
        rows = np.select(on_bounds, self._field_bounds, self.transform.entries(obstacle.rows))
        numbers = np.array([parameters[name] for name in self.names]) / self.units
        return self.bounds.clip(self.join(rows, numbers))

    def split(self, x: Array) -> tuple[Obstacle, dict[str, float]]:
        rows, (lower, upper) = self.rows(x), self._field_bounds
        rows = np.select(
            [rows <= lower, rows >= upper], self._limits[0], self.transform.values(rows)
        )
        values = np.clip(self.numbers(x) * self.units, *self._limits[1:].T)
        return Obstacle(rows, self.knots), dict(zip(self.names, values.tolist(), strict=True))

    def moved(self, x: Array, step: Array) -> Array:
        """x + step, exactly on the bounds that the step reaches."""
        lower, upper = self.bounds.lower, self.bounds.upper
        reached = [step == lower - x, step == upper - x]
        return np.select(reached, [lower, upper], self.bounds.clip(x + step))

    def on_bounds(self, x: Array) -> Mask:
        return (x <= self.bounds.lower) | (x >= self.bounds.upper)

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
        return self.transform.slope(obstacle.rows)

    def change(self, obstacle: Obstacle, step: Array) -> tuple[Obstacle, dict[str, float]]:
        """How a step changes b and the parameters, to first order."""
        numbers = zip(self.names, (self.numbers(step) * self.units).tolist(), strict=True)
        return obstacle.like(self.slope(obstacle) * self.rows(step)), dict(numbers)

    def gradient(self, obstacle: Obstacle, rows: Array, parameters: dict[str, float]) -> Array:
        """The transpose of `change`."""
        numbers = np.array([parameters[name] for name in self.names])
        return self.join(self.slope(obstacle) * rows, numbers * self.units)

    def room(self, x: Array, radius: float = np.inf) -> tuple[Array, Array]:
        """The least and the largest step from x: to the bounds, and for a parameter `radius`."""
        down, up = (
            self.join(np.full(self.shape, np.inf), reach) for reach in self._reach(x, radius)
        )
        return np.maximum(self.bounds.lower - x, -down), np.minimum(self.bounds.upper - x, up)

    def step_norm(self, x: Array, step: Array) -> float:
        """The largest relative change that a step makes: of b anywhere, or of a parameter."""
        size = self.transform.size(
            max(parallel.largest(self.comm, np.abs(self.rows(x))), self._amplitude)
        )
        of_field = parallel.largest(self.comm, np.abs(self.rows(step))) / size
        relative = self.numbers(step) / self.sizes(x)
        relative[self._diffusion] = np.log((1 + relative[self._diffusion]).clip(1e-300))
        return float(np.abs(relative).max(initial=of_field))

    def _reach(self, x: Array, radius: float) -> Array:
        """How far down and up each parameter goes in a step of that norm."""
        factors = np.abs(np.expm1([[-radius], [radius]]))
        return self.sizes(x) * np.where(self._diffusion, factors, radius)

    def sizes(self, x: Array) -> Array:
        """Those of the parameters. ε must stay positive, but others may pass through zero."""
        return np.maximum(np.abs(self.numbers(x)), ~self._diffusion * self.scale)

    def rms(self, x: Array) -> float:
        squares = [self._calculus.rms(row) ** 2 for row in self.rows(x)]
        return float(np.sqrt(np.mean(squares) + np.sum(self.numbers(x) ** 2)))

    def size(self, obstacle: Obstacle) -> float:
        """What the `rms` of a step from there is measured against."""
        squares = [self._calculus.rms(row) ** 2 for row in obstacle.rows]
        return self.transform.size(float(np.sqrt(np.mean(squares))))
