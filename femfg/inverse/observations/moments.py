"""The ε of tracks, by the method of simulated moments.

The moment is the mean of |ΔX − v Δt|²/(2d Δt), with v the mean of the velocity at a step's ends. It
is ε only for short steps far from the boundary: walls turn agents back, exits hide the fastest, and
v changes along a long step. So simulated agents start where the tracked ones were and follow the
same v, and ε is that which gives them the same moment.

Noise σ in the positions adds σ²/Δt. Steps of two lengths tell it from ε.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from femfg.arrays import Array, Indices
from femfg.fem.crowd import STRAY
from femfg.fem.floor import EXIT, Floor
from femfg.fem.sampling import Located
from femfg.inverse.observations.steps import Steps

#: So many positions of the tracks are used at most, and so many steps of each length simulated.
_POSITIONS, _SIMULATED = 200_000, 8000
#: They are simulated at ε, and at this multiple of it.
OTHER = 1.25
#: A substep goes about this share of the room's size. A step has so many at least and at most.
_STRIDE, _SUBSTEPS = 1 / 80, (2, 32)
#: The noise counts if it stands out by so many standard deviations.
_SIGNIFICANT = 2.5
#: This share of what the simulation corrects is in doubt, as the velocity is only an estimate.
_DOUBT = 0.15


class Scatter(NamedTuple):
    diffusion: float
    std: float
    #: The standard deviation of the error of each coordinate; 0 if none can be told.
    position_noise: float


@dataclass
class _Walkers:
    """Steps of one length under way, with a row for each of the two ε."""

    rows: Indices
    begins: Array
    durations: Array
    cells: Indices
    points: Array
    #: The velocity at the start and where they are, and the sum of their standard increments.
    first: Array
    last: Array
    noise: Array
    #: What the trapezoidal rule adds to the Euler–Maruyama method.
    surplus: Array


class Moments:
    """Call `begin`, then `follow` for each time step in turn, and then `estimate`."""

    def __init__(
        self, floor: Floor, steps: Steps, lags: tuple[int, ...], horizon: float | None
    ) -> None:
        self._floor, self._domain, self._lags = floor, floor.space.domain, lags
        self._path, times = steps.points[:_POSITIONS], steps.times[:_POSITIONS]
        self._times = times - (times.min() if horizon is None else 0.0)
        self._end = min(np.inf if horizon is None else horizon, self._times.max()) * (1 + 1e-9)
        located = Located.of(floor.space, self._domain.wrap(self._path), STRAY)
        self._cells, self._points = np.full(len(times), EXIT), np.zeros_like(self._path)
        self._cells[located.mine] = located.cells
        self._points[located.mine] = floor.place(located.cells, located.reference)
        self._usable = located.inside & (self._times >= 0) & (self._times <= self._end)
        joined = np.zeros(len(times))
        joined[steps.first[steps.first < len(times) - 1] + 1] = 1
        joined = joined.cumsum()
        #: For each lag, the rows at which a step starts.
        self._starts = [
            np.flatnonzero((joined[k:] - joined[:-k] == k) & self._usable[k:] & self._usable[:-k])
            for k in lags
        ]
        self._enough = min(map(len, self._starts)) >= 10

    def begin(self, diffusion: float) -> None:
        self._diffusions = diffusion * np.array([1, OTHER])
        self._random, self._velocity = np.random.default_rng(0), np.zeros_like(self._path)
        pairs = zip(self._lags, self._starts, strict=True)
        self._walkers = [self._line_up(*pair) for pair in pairs if self._enough]

    def follow(self, start: float, end: float, *velocities: list[Array]) -> None:
        """From one time node to the next. The velocity is linear between them."""
        both = np.stack([self._floor.whole(parts) for parts in velocities], axis=1)

        def velocity(cells: Indices, points: Array, times: Array) -> Array:
            first, last = self._floor.evaluate(both, cells.clip(0), points).swapaxes(0, 1)
            return first + ((times - start) / (end - start))[:, None] * (last - first)

        rows = np.flatnonzero(
            self._usable & (start <= self._times) & (self._times <= end * (1 + 1e-9))
        )
        self._velocity[rows] = velocity(self._cells[rows], self._points[rows], self._times[rows])
        for lag, starts, walkers in zip(self._lags, self._starts, self._walkers, strict=False):
            early = walkers.begins.clip(start)
            spans = (walkers.begins + walkers.durations).clip(max=end) - early
            if not len(on := np.flatnonzero(spans > 1e-9 * walkers.durations)):
                continue
            share = (spans[on] / walkers.durations[on]).max()
            count = math.ceil(share * self._substeps(lag, starts) - 1e-9)
            self._walk(walkers, on, early[on], spans[on] / count, count, velocity)

    def estimate(self) -> Scatter | None:
        """Solve moment(lag) = simulated(lag, ε) + σ²/Δt, linearised in ε."""
        if not self._enough:
            return None
        eps, table, deviations = self._diffusions[0], [], []
        for lag, starts, walkers in zip(self._lags, self._starts, self._walkers, strict=True):
            ends = starts + lag
            durations = self._times[ends] - self._times[starts]
            drift = (self._velocity[starts] + self._velocity[ends]) / 2
            seen = _moment(self._path[ends] - self._path[starts], drift, durations)
            (level, other), chance = self._simulated(walkers)
            slope = (other - level) / (eps * (OTHER - 1))
            table.append([seen.mean(), level, slope, np.mean(1 / durations), chance])
            # Overlapping steps depend on each other, and blocks of them hardly do.
            blocks = starts // (8 * max(self._lags))
            deviations.append(np.bincount(blocks, seen - seen.mean(), _POSITIONS) / len(seen))
        moments, levels, slopes, rates, chances = np.transpose(table)
        covariance = np.array(deviations) @ np.transpose(deviations) + np.diag(chances**2)
        if not (np.isfinite(table).all() and slopes[0] * eps > 0.1 * levels[0]):
            return None
        weights, noise = np.eye(len(moments))[0] / slopes[0], 0.0
        if len(moments) == 2 and slopes[1] * rates[0] > 1.2 * slopes[0] * rates[1]:
            to_diffusion, to_noise = np.linalg.inv(np.column_stack([slopes, rates]))
            variance = to_noise @ (moments - levels)
            if variance > _SIGNIFICANT * np.sqrt(to_noise @ covariance @ to_noise):
                weights, noise = to_diffusion, float(np.sqrt(variance))
        found = float(np.clip(eps + weights @ (moments - levels), eps / 4, eps * 4))
        std = np.sqrt(weights @ covariance @ weights + (_DOUBT * weights @ (levels - eps)) ** 2)
        return Scatter(found, float(std), noise)

    def _line_up(self, lag: int, starts: Indices) -> _Walkers:
        """Also from where a track ends, as those who then leave are counted out on both sides."""
        durations = np.full(
            len(self._times), np.median(self._times[starts + lag] - self._times[starts])
        )
        durations[starts] = self._times[starts + lag] - self._times[starts]
        rows = np.flatnonzero(self._usable & (self._times + durations <= self._end))
        rows = np.resize(self._random.permutation(rows), _SIMULATED)
        points = np.array([self._points[rows]] * 2)
        return _Walkers(
            rows, self._times[rows], durations[rows], np.array([self._cells[rows]] * 2), points,
            np.full_like(points, np.nan), *(np.zeros_like(points) for _ in range(3)),
        )  # fmt: skip

    def _substeps(self, lag: int, starts: Indices) -> float:
        way = np.linalg.norm(self._path[starts + lag] - self._path[starts]) / np.sqrt(len(starts))
        return float(np.clip(way / (_STRIDE * self._floor.length), *_SUBSTEPS))

    def _walk(
        self, walkers: _Walkers, on: Indices, times: Array, durations: Array, count: int,
        velocity: Callable[[Indices, Array, Array], Array],
    ) -> None:  # fmt: skip
        """Take `count` substeps of these durations with the walkers that are `on` their way."""
        dimension, shape = self._domain.dimension, (2, len(on), -1)
        cells, points = walkers.cells[:, on].ravel(), walkers.points[:, on].reshape(-1, dimension)
        spread = np.outer(self._diffusions, durations).ravel()
        times, durations = np.tile(times, 2), np.tile(durations, 2)
        drift = initial = velocity(cells, points, times)
        for _ in range(count):
            noise = np.tile(self._random.standard_normal((len(on), dimension)), (2, 1))
            noise *= np.sqrt(2 * spread)[:, None]
            chances = spread * np.tile(self._random.exponential(size=len(on)), 2)
            left, steps = cells != EXIT, durations[:, None] * np.nan_to_num(drift) + noise
            cells[left], points[left] = self._floor.diffuse(
                cells[left], points[left], steps[left], chances[left]
            )
            times = times + durations
            drift = velocity(cells, points, times)
            walkers.noise[:, on] += noise.reshape(shape)
        walkers.cells[:, on], walkers.points[:, on] = cells.reshape(2, -1), points.reshape(shape)
        walkers.surplus[:, on] += (durations[:, None] * (drift - initial) / 2).reshape(shape)
        first = walkers.first[:, on]
        walkers.first[:, on] = np.where(np.isnan(first), initial.reshape(shape), first)
        walkers.last[:, on] = drift.reshape(shape)

    def _simulated(self, walkers: _Walkers) -> tuple[Array, float]:
        """The moment at both ε, and its standard error. Free diffusion is its control variate."""
        moves = self._domain.shortest(walkers.points - self._points[walkers.rows]) + walkers.surplus
        stayed = walkers.cells != EXIT
        moments = stayed * _moment(moves, (walkers.first + walkers.last) / 2, walkers.durations)
        free = _moment(walkers.noise, 0.0, walkers.durations)
        means = moments.sum(axis=1) / stayed.sum(axis=1)
        influence = (moments[0] / means[0] - stayed[0]) / stayed[0].mean() - free[0] / free[
            0
        ].mean()
        levels = means * self._diffusions / free.mean(axis=1)
        return levels, float(levels[0] * influence.std() / np.sqrt(len(influence)))


def _moment(moves: Array, drift: Array | float, durations: Array) -> Array:
    return np.mean((moves - drift * durations[:, None]) ** 2, axis=-1) / (2 * durations)
