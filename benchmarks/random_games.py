"""Random games with data from the Fourier solver, to hold the stated error against the true one.

A game with walls is half of a periodic one that is even about 0 and ½. Each game is posed in
random units of length, time and mass.
"""

from dataclasses import dataclass

import numpy as np

import femfg
from benchmarks import agents, fourier

KINDS = ("value", "value", "two values", "terminal_rate", "density", "velocity", "tracks", "mixed")
SHAPES = ("smooth", "rough", "bumps", "kinks")
COUPLINGS = {"m": lambda m: m, "m^2": lambda m: m**2, "0.3*m": lambda m: 0.3 * m}


@dataclass(frozen=True)
class Outcome:
    label: str
    #: Both relative to the RMS of the recovered b, as the summary's errors are.
    true: float
    stated: float
    #: Relative to the RMS of the true b.
    error: float
    #: The share of points at which the true b lies within 1.96 standard deviations.
    covered: float
    warnings: list[str]


class RandomGame:
    def __init__(self, seed: int) -> None:
        self._seed, self._random = seed, np.random.default_rng(seed)
        random = self._random
        self._dimension = 2 if seed % 5 == 4 else 1
        self._kind, self._shape = str(random.choice(KINDS)), str(random.choice(SHAPES))
        self._walls, self._bounded = random.random(2) < (0.35, 0.25)
        self._eps, self._horizon = 0.1 * 5 ** random.random(), 0.4 * 4 ** random.random()
        self._length, self._time, self._mass = 10 ** random.uniform(-3, 3, 3)
        self._coupling = str(random.choice(list(COUPLINGS)))
        self._start, self._end = self._waves(0.4), self._waves(0.15)
        self._solution = fourier.solve(
            (128,) if self._dimension == 1 else (32, 32),
            diffusion=self._eps, horizon=self._horizon, steps=30, obstacle=self._obstacle(),
            initial_density=lambda x: np.exp(_evaluate(self._start, x)),
            terminal_cost=lambda x, m0, m: _evaluate(self._end, x),
            coupling=lambda x, m, ms: COUPLINGS[self._coupling](m),
        )  # fmt: skip

    def invert(self) -> Outcome:
        dimension, length, cost = self._dimension, self._length, (self._length / self._time) ** 2
        side, density = 0.5 if self._walls else 1.0, self._mass / length**dimension
        inside = (self._solution.points <= side).all(axis=1)
        points, truth = self._solution.points[inside], cost * self._solution.obstacle[inside]
        game = femfg.Game(
            diffusion=self._eps * length**2 / self._time,
            coupling=f"{cost} * {self._coupling.replace('m', f'(m/{density})')}",
            initial_density=f"exp({_formula(self._start, length)})",
            mass=self._mass * side**dimension,
            terminal_cost=f"{cost * self._time} * ({_formula(self._end, length)})",
        )
        space = femfg.Space(
            cells=[int(side * (40 if dimension == 1 else 12))] * dimension,
            size=[side * length] * dimension,
            periodic=[not self._walls] * dimension,
        )
        bounds = {"lower": truth.min(), "upper": truth.max()} if self._bounded else {}
        time = femfg.Time(horizon=self._horizon * self._time, steps=40)
        found = femfg.invert(game, space, time, self._data(side), inverse=femfg.Inverse(**bounds))

        b, std = (found.sample(name, length * points) for name in ("obstacle", "obstacle_std"))
        size = np.linalg.norm(b)
        if self._kind in ("density", "velocity", "tracks"):
            b, truth = b - b.mean(), truth - truth.mean()
        gap = np.linalg.norm(b - truth)
        label = f"{dimension}D {self._shape} {self._kind}{self._remark}"
        return Outcome(
            label + " walls" * int(self._walls) + " bounds" * int(self._bounded),
            gap / size, found.summary["stated_error"], gap / np.linalg.norm(truth),
            np.mean(np.abs(b - truth) <= 1.96 * std), found.summary["warnings"],
        )  # fmt: skip

    def _waves(self, size: float) -> list[tuple[float, int, int, float]]:
        """Each has an amplitude, an axis, a wavenumber and a phase."""
        random = self._random
        return [
            (size * random.normal() / k, axis, k, 0.0 if self._walls else random.uniform(0, 6.28))
            for axis in range(self._dimension)
            for k in (1, 2)
        ]

    def _obstacle(self) -> fourier.Formula:
        random, dimension, shape = self._random, self._dimension, self._shape
        most = 3 if shape == "smooth" else 40 if dimension == 1 else 10
        k = np.indices((2 * most + 1,) * dimension).reshape(dimension, -1).T - most
        k = k[k.any(axis=1)]
        lengths, centres = np.linalg.norm(k, axis=1), random.random((3, dimension))
        if shape in ("smooth", "rough"):
            decay = lengths ** -(1 + dimension / 2 + random.random())
            weights = decay * (random.normal(size=len(k)) + 1j * random.normal(size=len(k)))
        else:
            width = random.uniform(1.5, 4)
            decay = (1 + (lengths / width) ** 2) ** (-0.5 - dimension / 2)
            decay = np.exp(-((lengths / width) ** 2) / 2) if shape == "bumps" else decay
            weights = decay * (np.exp(-2j * np.pi * k @ centres.T) @ random.normal(size=3))
        size, level = 0.2 * 5 ** random.random(), 0.5 * random.normal()

        def obstacle(x: np.ndarray) -> np.ndarray:
            signs = (
                np.indices((2,) * dimension).reshape(dimension, -1).T[: None if self._walls else 1]
            )
            b = sum((weights @ np.exp(2j * np.pi * k * (1 - 2 * s) @ x)).real for s in signs)
            return size * (b / b.std() + level)

        return obstacle

    def _data(self, side: float) -> list[femfg.Data]:
        random, solution, horizon = self._random, self._solution, self._horizon
        if self._kind == "tracks":
            count, samples = int(500 * 20 ** random.random()), int(random.choice([30, 100]))
            self._remark = f" {count} x {samples}"
            ids, times, x = agents.simulate(
                solution, self._eps, horizon, count, samples, self._seed, substeps=400 // samples
            )
            x = np.minimum(x, 1 - x) if self._walls else x
            tracks = femfg.Tracks(ids, self._time * times, self._length * x)
            return [femfg.Data(kind="tracks", values=tracks)]
        count = int(30 * 3 ** (self._dimension - 1) * 10 ** random.random())
        noise, stated = 1e-4 * 300 ** random.random(), random.random() < 0.7
        self._remark = f" {count} at {noise:.1g}{'' if stated else ' unstated'}"
        frames = {
            "two values": [("value", 0.0), ("value", 0.4)],
            "terminal_rate": [("terminal_rate", 1.0)],
            "density": [("density", 0.3), ("density", 0.8)],
            "mixed": [("value", 0.0), ("density", 0.5)],
        }.get(self._kind, [(self._kind, 0.0)])
        blocks = []
        for kind, fraction in frames:
            points = side * random.random((count, self._dimension))
            values = self._read(kind, fraction * horizon, points)
            values = values + noise * np.sqrt(np.mean(values**2)) * random.normal(size=values.shape)
            samples, time = (
                femfg.Samples(self._length * points, values),
                fraction * horizon * self._time,
            )
            blocks.append(
                femfg.Data(kind=kind, time=time, values=samples, noise=noise if stated else None)
            )
        return blocks

    def _read(self, kind: str, time: float, points: np.ndarray) -> np.ndarray:
        solution, speed = self._solution, self._length / self._time
        if kind == "velocity":
            slopes = [solution.at(solution.value(time), points, a) for a in range(self._dimension)]
            return -speed * np.transpose(slopes)
        if kind == "density":
            unit = self._mass / self._length**self._dimension
            return unit * solution.at(solution.density(time), points)
        if kind == "value":
            return speed * self._length * solution.at(solution.value(time), points)
        return speed**2 * solution.at(solution.terminal_rate, points)


def _evaluate(waves: list, x: np.ndarray) -> np.ndarray:
    return sum(a * np.cos(2 * np.pi * k * x[axis] + phase) for a, axis, k, phase in waves)


def _formula(waves: list, length: float) -> str:
    return " + ".join(
        f"{a}*cos({2 * k}*pi*{'xy'[axis]}/{length} + {phase})" for a, axis, k, phase in waves
    )
