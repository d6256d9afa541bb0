"""Random games with data from the Fourier solver, to hold the stated error against the true one.

A game with walls is half of a periodic one that is even about 0 and ½. One with an exit at ½ is a
quarter of a game of period 2, whose u and m are odd about the exit. Each game is posed in random
units of length, time and mass.
"""

from dataclasses import dataclass

import numpy as np

import femfg
from benchmarks import agents, fourier

KINDS = ("value", "value", "two values", "terminal_rate", "density", "velocity", "tracks", "mixed")
SHAPES = ("smooth", "rough", "bumps", "kinks")
#: A game has each of these with this probability, if it can: an exit needs 1D, and a parameter
#: needs data that tell it from b.
FEATURES = {"exit": 0.3, "positive": 0.25, "parameter": 0.5, "congestion": 0.25, "upwind": 0.2}
COUPLINGS = {"m": lambda m: m, "m^2": lambda m: m**2, "0.3*m": lambda m: 0.3 * m}


@dataclass(frozen=True)
class Outcome:
    label: str
    features: list[str]
    #: Both relative to the RMS of the recovered b, as the summary's errors are. NaN is withheld.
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
        self._choose_features(np.random.default_rng([seed, 1]))
        self._start, self._end = (
            random_waves(random, self._dimension, self._walls, size) for size in (0.4, 0.15)
        )
        self._truth = random_obstacle(
            random, self._dimension, self._shape, self._walls, "positive" in self._features
        )
        try:
            self._solution = self._solve(30)
        except RuntimeError:  # Its explicit steps were too long.
            self._solution = self._solve(300)

    def invert(self) -> Outcome:
        dimension, length, has = self._dimension, self._length, self._features
        side, upwind = 0.5 if self._walls else 1.0, "upwind" in has
        points = np.indices(shape := (128,) if dimension == 1 else (32, 32))
        points = points.reshape(dimension, -1).T / shape
        truth = (length / self._time) ** 2 * self._truth(points.T)
        points, truth = (a[(points <= side).all(axis=1)] for a in (points, truth))
        space = femfg.Space(
            cells=[int(side * (40 if dimension == 1 else 12)) * (1 + 2 * upwind)] * dimension,
            size=[side * length] * dimension,
            periodic=[not self._walls] * dimension,
        )
        time = femfg.Time(horizon=self._horizon * self._time, steps=40)
        if upwind:
            space = space.replace(degree=1, stabilization="upwind")
            time = time.replace(scheme="euler", steps=120)
        bounds = {"lower": truth.min(), "upper": truth.max()} if self._bounded else {}
        inverse = femfg.Inverse(positive="positive" in has, **bounds)
        found = femfg.invert(self._game(side), space, time, self._data(side), inverse=inverse)

        b, std = (found.sample(name, length * points) for name in ("obstacle", "obstacle_std"))
        size = np.linalg.norm(b)
        if self._kind in ("density", "velocity", "tracks") and "exit" not in has:
            b, truth = b - b.mean(), truth - truth.mean()
        gap = np.linalg.norm(b - truth)
        return Outcome(
            f"{dimension}D {self._shape} {self._kind}{self._remark}",
            has + ["walls"] * int(self._walls) + ["bounds"] * int(self._bounded),
            gap / size, found.summary["stated_error"] or np.nan, gap / np.linalg.norm(truth),
            np.mean(np.abs(b - truth) <= 1.96 * std), found.summary["warnings"],
        )  # fmt: skip

    def solve(self) -> tuple[str, dict[str, tuple[float, float]]]:
        """On a random grid. For u and m: the true error, and the stated one."""
        random, side = np.random.default_rng([self._seed, 2]), 0.5 if self._walls else 1.0
        dimension, upwind = self._dimension, "upwind" in self._features
        degree = 1 if upwind else int(random.integers(1, 4))
        cells = side * (16, 12)[dimension - 1] * (8, 3)[dimension - 1] ** random.random()
        space = femfg.Space(
            cells=[max(round(cells * 2 / (1 + degree)), 4)] * dimension, degree=degree,
            size=[side * self._length] * dimension, periodic=not self._walls,
            stabilization="upwind" if upwind else "none",
        )  # fmt: skip
        time = femfg.Time(
            horizon=self._horizon * self._time, steps=round(10 * 8 ** random.random()),
            scheme="euler" if upwind or random.random() < 0.3 else "second-order",
        )  # fmt: skip
        self._features = [name for name in self._features if name != "parameter"]
        reference, cost = self._solution, (self._length / self._time) ** 2
        axis = np.linspace(0, side, (400, 80)[dimension - 1], endpoint=bool(self._walls))
        nodes = np.array(np.meshgrid(*[axis] * dimension)).reshape(dimension, -1)
        obstacle = femfg.Samples(self._length * nodes.T, cost * self._truth(nodes))
        found, errors = femfg.solve(self._game(side).replace(obstacle=obstacle), space, time), {}

        kept = (reference.points * self._period <= side).all(axis=1)
        points = self._length * self._period * reference.points[kept]
        units = {"value": cost * self._time, "density": self._mass / self._length**dimension}
        if self._period > 1:
            units["density"] /= np.trapezoid(reference.density(0)[kept], dx=1 / (kept.sum() - 1))
        spans = np.convolve(np.diff(found.times), [0.5, 0.5])
        for name, unit in units.items():
            moments = (found.times / self._time).clip(max=self._horizon)
            true = unit * np.array([getattr(reference, name)(t)[kept] for t in moments])
            own = np.array([found.sample(name, points, t) for t in found.times])
            error = np.sqrt((spans @ (own - true) ** 2).sum() / (spans @ true**2).sum())
            errors[name] = float(error), found.summary["solution_error"][name]
        grid = f"{space.cells} cells of degree {degree}, {time.steps} steps, {time.scheme}"
        return f"{dimension}D {self._shape} {' '.join(self._features)}: {grid}", errors

    def _choose_features(self, random: np.random.Generator) -> None:
        possible = {
            "exit": self._dimension == 1,
            "parameter": self._kind in ("two values", "density", "tracks", "mixed"),
        }
        self._features = has = [
            name for name, p in FEATURES.items() if random.random() < p and possible.get(name, True)
        ]
        self._walls |= "exit" in has
        #: The period of the Fourier solver's game.
        self._period = 2 if "exit" in has else 1
        self._eps /= self._period
        self._exponent = random.uniform(0.2, 1) * ("congestion" in has)
        self._unknown = random.choice(["eps", "c", "a"][: 2 + ("congestion" in has)])
        self._misguess = 2.0 ** random.choice([-1, 1])

    def _ease(self, m: np.ndarray) -> np.ndarray:
        return (1 + np.abs(m)) ** -self._exponent

    def _solve(self, steps: int) -> fourier.Solution:
        period, exits = self._period, "exit" in self._features

        def sign(x: np.ndarray) -> np.ndarray | float:
            return np.sign(np.cos(2 * np.pi * x[0]).round(12)) if exits else 1.0

        def fading(x: np.ndarray) -> np.ndarray | float:
            return np.cos(2 * np.pi * x[0]) if exits else 1.0

        return fourier.solve(
            (1024,) if exits else (128,) if self._dimension == 1 else (32, 32),
            diffusion=self._eps / period**2, horizon=self._horizon, steps=steps,
            obstacle=lambda x: sign(x) * self._truth(period * x),
            initial_density=lambda x: fading(x) * np.exp(evaluate_waves(self._start, period * x)),
            terminal_cost=lambda x, m0, m: fading(x) * evaluate_waves(self._end, period * x),
            coupling=lambda x, m, ms: sign(x) * COUPLINGS[self._coupling](sign(x) * m),
            hamiltonian=lambda x, p: sign(x) * (p**2).sum(axis=0) / 2,
            policy=lambda x, p: sign(x) * p, mobility=lambda m: self._ease(m) / period**2,
        )  # fmt: skip

    def _game(self, side: float) -> femfg.Game:
        length, cost, has = self._length, (self._length / self._time) ** 2, self._features
        m = f"(m/{self._mass / length**self._dimension})"
        numbers = {"eps": self._eps * length**2 / self._time, "c": cost, "a": self._exponent}
        if "parameter" in has:
            # A negative c or a would make the crowd attract, and the game ill-posed.
            guess, lower = self._misguess * numbers[self._unknown], {"c": 0, "a": 0}
            numbers[self._unknown] = femfg.Parameter(guess=guess, lower=lower.get(self._unknown))
        fading = f"cos(pi*x/{length})" if "exit" in has else 1
        return femfg.Game(
            parameters=numbers,
            diffusion="eps",
            hamiltonian=f"p^2/(2*(1 + {m})^a)" if "congestion" in has else "p^2/2",
            coupling=f"c * {self._coupling.replace('m', m)}",
            initial_density=f"{fading} * exp({spell_waves(self._start, length)})",
            mass=self._mass * side**self._dimension,
            terminal_cost=f"{cost * self._time} * {fading} * ({spell_waves(self._end, length)})",
            boundary=[femfg.Boundary(kind="exit", where=f"x > {0.499 * length}")] * ("exit" in has),
        )

    def _data(self, side: float) -> list[femfg.Data]:
        random, horizon = self._random, self._horizon
        if self._kind == "tracks":
            return [femfg.Data(kind="tracks", values=self._tracks())]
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

    def _tracks(self) -> femfg.Tracks:
        random, period, steps = self._random, self._period, 400
        count, samples = int(500 * 20 ** random.random()), int(random.choice([30, 100]))
        self._remark, stride = f" {count} x {samples}", steps // samples
        ids, times, x = agents.simulate(
            self._solution, self._eps / period**2, self._horizon, count, samples * stride,
            self._seed, mobility=lambda m: self._ease(m) / period**2, substeps=1,
        )  # fmt: skip
        x = period * np.minimum(x, 1 - x) if self._walls else x
        kept = np.tile(np.arange(samples * stride + 1) % stride == 0, (count, 1))
        if "exit" in self._features:  # A Brownian bridge may touch the exit between two positions.
            gap = (0.5 - x).clip(0).reshape(count, -1)
            touched = np.exp(-gap[:, 1:] * gap[:, :-1] / (self._eps * times[1]))
            kept[:, 1:] &= np.cumsum(random.random(touched.shape) < touched, axis=1) == 0
        kept = kept.ravel()
        return femfg.Tracks(ids[kept], self._time * times[kept], self._length * x[kept])

    def _read(self, kind: str, time: float, points: np.ndarray) -> np.ndarray:
        solution, speed, points = self._solution, self._length / self._time, points / self._period
        if kind == "velocity":
            slopes = [solution.at(solution.value(time), points, a) for a in range(self._dimension)]
            ease = self._ease(solution.at(solution.density(time), points))
            return -speed * np.transpose(ease * slopes) / self._period
        if kind == "density":
            unit = self._mass / self._length**self._dimension
            return unit * solution.at(solution.density(time), points)
        if kind == "value":
            return speed * self._length * solution.at(solution.value(time), points)
        return speed**2 * solution.at(solution.terminal_rate, points)


def random_obstacle(
    random: np.random.Generator, dimension: int, shape: str, walls: bool, positive: bool = False
) -> fourier.Formula:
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

    def waves(x: np.ndarray) -> np.ndarray:
        signs = np.indices((2,) * dimension).reshape(dimension, -1).T[: None if walls else 1]
        return sum((weights @ np.exp(2j * np.pi * k * (1 - 2 * s) @ x)).real for s in signs)

    count = 128 if dimension == 1 else 32
    sample = waves(np.indices((count,) * dimension).reshape(dimension, -1) / count)
    if positive:
        level = abs(level) + 0.1 - sample.min() / sample.std()
    return lambda x: size * (waves(x) / sample.std() + level)


def random_waves(
    random: np.random.Generator, dimension: int, walls: bool, size: float
) -> list[tuple[float, int, int, float]]:
    """Each has an amplitude, an axis, a wavenumber and a phase."""
    return [
        (size * random.normal() / k, axis, k, 0.0 if walls else random.uniform(0, 6.28))
        for axis in range(dimension)
        for k in (1, 2)
    ]


def evaluate_waves(waves: list, x: np.ndarray) -> np.ndarray:
    return sum(a * np.cos(2 * np.pi * k * x[axis] + phase) for a, axis, k, phase in waves)


def spell_waves(waves: list, length: float) -> str:
    return " + ".join(
        f"{a}*cos({2 * k}*pi*{'xy'[axis]}/{length} + {phase})" for a, axis, k, phase in waves
    )
