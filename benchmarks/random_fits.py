"""Random fits to data from the Fourier solver: how often each kind of error bar holds the truth.

A game with walls is half of a periodic one that is even about 0 and ½. Each is posed in random
units of length, time and mass.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import femfg
from benchmarks import agents, fourier
from benchmarks.games import Rows
from benchmarks.random_games import (
    COUPLINGS,
    evaluate_waves,
    random_obstacle,
    random_waves,
    spell_waves,
)

#: Each fit is of one of these, in turn. Those of the first six are calibrations every other time.
GROUPS = ("readings", "4 to 10 readings", "one part", "tracks", "view", "stationary")
GROUPS += ("boundary", "knots in time")
_FRAMES = {
    "values": [("value", 0.0), ("value", 0.4)],
    "densities": [("density", 0.3), ("density", 0.8)],
    "mixed": [("value", 0.0), ("density", 0.5)],
    "velocities": [("velocity", 0.0), ("velocity", 0.5)],
}


@dataclass
class Trial:
    """A case to fit, and the truth that the fit must not see."""

    case: femfg.Case
    groups: list[str]
    parameters: dict[str, float]
    points: np.ndarray
    #: At the points, for each time. It is empty in a calibration.
    obstacle: dict[float, np.ndarray]
    #: Whether the data cannot see the level of b.
    centred: bool
    #: The game of another crowd, and its density at the points and at a time.
    other: tuple[femfg.Game, float, np.ndarray] | None


@dataclass
class Verdict:
    groups: list[str]
    #: For "b", "parameters" and "bands": the errors, in units of their standard deviations.
    scores: dict[str, np.ndarray] = field(default_factory=dict)
    summary: dict = field(default_factory=dict)
    #: The relative error of b.
    error: float = 0.0


def judge(trial: Trial) -> Verdict:
    case, points = trial.case, trial.points
    try:
        found = femfg.invert(case.game, case.space, case.time, case.data, inverse=case.inverse)
    except femfg.NotConvergedError as error:
        return Verdict(trial.groups, summary=error.solution.summary)
    verdict, entries = Verdict(trial.groups, summary=found.summary), found.summary["parameters"]
    if stated := [(entries[n], true) for n, true in trial.parameters.items() if entries[n]["std"]]:
        verdict.scores["parameters"] = np.array([(e["value"] - t) / e["std"] for e, t in stated])
    scores = []
    for time, true in trial.obstacle.items():
        error = found.sample("obstacle", points, time) - true
        error -= trial.centred * error.mean()
        verdict.error += np.linalg.norm(error) / np.linalg.norm(true - trial.centred * true.mean())
        scores.append(error / found.sample("obstacle_std", points, time))
    if scores:
        verdict.scores["b"], verdict.error = np.concatenate(scores), verdict.error / len(scores)
    if trial.other and len(stated) == len(trial.parameters):
        game, time, true = trial.other
        ahead = femfg.forecast(found, game, case.space, case.time, draws=20)
        m, std = (ahead.sample(name, points, time) for name in ("density", "density_std"))
        of_grid = (ahead.summary["solution_error"] or {"density": 0})["density"] * np.sqrt(
            np.mean(m**2)
        )
        verdict.scores["bands"] = (m - true) / np.hypot(std, of_grid)
    return verdict


class RandomFit:
    """In the Fourier solver's units, b = h·hills or a random field, F = c·f(m), and u_T = k·end."""

    def __init__(self, seed: int) -> None:
        self._seed, self._random = seed, np.random.default_rng([seed, 32])
        random, (turn, place) = self._random, divmod(seed, len(GROUPS))
        self._group = group = GROUPS[place]
        self._calibrates = place < 6 and turn % 2 == 0
        self._dimension = 2 if turn % 10 > 7 or (group == "boundary" and turn % 2) else 1
        self._walls = group == "boundary" or random.random() < 0.35
        self._side, self._horizon = 0.5 if self._walls else 1.0, 0.4 * 4 ** random.random()
        self._length, self._time, self._mass = 10 ** random.uniform(-3, 3, 3)
        self._coupling = str(random.choice(list(COUPLINGS)))
        self._tracked = group in ("tracks", "view") or (group == "stationary" and turn % 3 == 0)
        self._viewed = self._tracked and group != "tracks"
        self._agents = int(200 * 10 ** random.random())
        if self._viewed:
            self._mass = self._agents / self._side**self._dimension
        congested = group != "stationary" and random.random() < 0.25
        self._true = {"eps": 0.1 * 5 ** random.random(), "c": 1.0, "h": 1.0, "k": 1.0}
        self._true["a"] = random.uniform(0.2, 1) * congested
        self._start, self._other, self._end, self._hills = (
            random_waves(random, self._dimension, self._walls, size)
            for size in (0.4, 0.4, 0.15, 0.6)
        )
        shape = str(random.choice(["smooth", "rough", "bumps", "kinks"]))
        self._obstacle, self._tide = (
            random_obstacle(random, self._dimension, shape, self._walls) for _ in range(2)
        )
        if self._calibrates:
            self._obstacle = lambda x: evaluate_waves(self._hills, x)
        self._swell = (group == "knots in time") * random.choice([0, 0.3, 1])

    def trial(self) -> Trial:
        random, dimension, group = self._random, self._dimension, self._group
        side, stationary = self._side, group == "stationary"
        count = round(side * (64, 16)[dimension - 1])
        points = side * (np.indices((count,) * dimension).reshape(dimension, -1).T + 0.5) / count
        kind = str(random.choice(list(_FRAMES)))
        kind = {"stationary": "densities", "boundary": kind.replace("velocities", "mixed")}.get(
            group, kind
        )
        solution = self._solve(self._start)
        data = self._tracks(solution) if self._tracked else self._readings(solution, kind)
        # b alone can explain one field, so a parameter would be held at its guess.
        guesses = self._guesses() if self._calibrates or self._tracked or data[1:] else {}
        knots = None
        if group == "knots in time":
            many = random.choice([2, 3, 6, 11] if dimension == 1 else [2, 3])
            knots = list(np.linspace(0, self._horizon * self._time, many))
        case = femfg.Case(
            self._game(self._start, guesses),
            femfg.Space(
                cells=[round(side * (40, 12)[dimension - 1])] * dimension,
                size=[side * self._length] * dimension, periodic=not self._walls,
            ),
            femfg.Time(stationary=True) if stationary
            else femfg.Time(horizon=self._horizon * self._time, steps=40),
            tuple(data),
            femfg.Inverse(obstacle="given" if self._calibrates else "unknown", knots=knots),
        )  # fmt: skip
        obstacle = {
            time: self._cost * (self._obstacle(points.T) + self._rise(points.T, time / self._time))
            for time in ([] if self._calibrates else knots or [0.0])
        }
        other = None
        if not stationary:
            ahead, time = self._solve(self._other), self._horizon / 2
            density = self._read(ahead, "density", time, points)
            other = self._game(self._other, guesses), time * self._time, density
        factors = [guesses[name] / self._true[name] for name in guesses]
        groups = [group, "calibration" if self._calibrates else "with b", f"{dimension}D"]
        groups += ["guess below 1/100"] * any(factor < 0.01 for factor in factors)
        centred = self._tracked or kind in ("densities", "velocities")
        true = {name: self._units[name] * self._true[name] for name in guesses}
        return Trial(case, groups, true, self._length * points, obstacle, centred, other)

    @property
    def _cost(self) -> float:
        return (self._length / self._time) ** 2

    @property
    def _units(self) -> dict[str, float]:
        cost, time = self._cost, self._time
        return {"eps": cost * time, "c": cost, "h": cost, "k": cost * time, "a": 1.0}

    def _guesses(self) -> dict[str, float]:
        """Half of them are off by a factor of 10 at most, and the rest are far too small."""
        random, group = self._random, self._group
        names = ["eps", "c", "a"][: 2 + bool(self._true["a"])]
        if group == "stationary":  # Only its tracks tell the unit of time.
            names = ["eps"] * self._tracked + ["c", "h"] * self._calibrates
        elif self._calibrates:
            names += ["h", "k"]
        most = min(len(names), 3 if self._calibrates else 1)
        count = random.integers(self._calibrates, most + 1) * (group != "knots in time")
        return {
            str(name): self._true[name] * 10 ** random.uniform(*random.choice([(-1, 1), (-8, -1)]))
            for name in random.permutation(names)[:count]
        }

    def _rise(self, x: np.ndarray, time: float) -> np.ndarray | float:
        return self._swell and self._swell * (time / self._horizon - 0.5) * self._tide(x)

    def _ease(self, m: np.ndarray) -> np.ndarray:
        return (1 + np.abs(m)) ** -self._true["a"]

    def _solve(self, start: list) -> fourier.Solution:
        shape = (128,) if self._dimension == 1 else (32, 32)
        keys = {"diffusion": self._true["eps"], "obstacle": self._obstacle}
        keys["coupling"] = lambda x, m, ms: COUPLINGS[self._coupling](m)
        if self._group == "stationary":
            return fourier.stationary(shape, **keys)
        keys |= {"horizon": self._horizon, "mobility": self._ease, "tide": self._rise}
        keys["initial_density"] = lambda x: np.exp(evaluate_waves(start, x))
        keys["terminal_cost"] = lambda x, m0, m: evaluate_waves(self._end, x)
        try:
            return fourier.solve(shape, steps=20, tolerance=1e-7, **keys)
        except RuntimeError:  # Its explicit steps were too long.
            return fourier.solve(shape, steps=200, tolerance=1e-7, **keys)

    def _game(self, start: list, guesses: dict[str, float]) -> femfg.Game:
        length, units = self._length, self._units
        m = f"(m/{self._mass / length**self._dimension})"
        numbers = {name: units[name] * true for name, true in self._true.items()}
        for name, guess in guesses.items():
            # A negative c or a would make the crowd attract, and the game ill-posed.
            lower = 0 if name in ("c", "a") else None
            numbers[name] = femfg.Parameter(guess=units[name] * guess, lower=lower)
        game = femfg.Game(
            parameters=numbers, diffusion="eps", mass=self._mass * self._side**self._dimension,
            hamiltonian=f"p^2/(2*(1 + {m})^a)" if self._true["a"] else "p^2/2",
            coupling=f"c * {self._coupling.replace('m', m)}",
            obstacle=f"h * ({spell_waves(self._hills, length)})" if self._calibrates else None,
        )  # fmt: skip
        if self._group == "stationary":
            return game
        return game.replace(
            initial_density=f"exp({spell_waves(start, length)})",
            terminal_cost=f"k * ({spell_waves(self._end, length)})",
        )

    def _readings(self, solution: fourier.Solution, kind: str) -> list[femfg.Data]:
        random, group, dimension = self._random, self._group, self._dimension
        frames = _FRAMES[kind][: 1 if group == "stationary" else None]
        count = int(30 * 3 ** (dimension - 1) * 5 ** random.random())
        if group in ("boundary", "knots in time"):
            frames = [(frames[k % 2][0], time) for k, time in enumerate([0.0, 0.2, 0.5, 0.7, 0.9])]
            frames = [frame for frame in frames if frame != ("density", 0.0)]
        counts = [2 if group == "boundary" and dimension == 1 else count] * len(frames)
        if group == "4 to 10 readings":
            frames = frames[:: 1 if kind == "mixed" else 2]
            counts = list(map(len, np.array_split(range(random.integers(4, 11)), len(frames))))
        noise, stated = 1e-3 * 30 ** random.random(), random.random() < 0.6
        blocks = []
        for (name, fraction), count in zip(frames, counts, strict=True):
            points = random.random((count, dimension))
            if group == "one part":
                points[:, 0] *= 0.5
            if group == "boundary":
                rows = np.arange(count)
                points[rows, rows // 2 % dimension] = rows % 2
            points, time = self._side * points, fraction * self._horizon
            values = self._read(solution, name, time, points)
            sigma = noise * np.sqrt(np.mean(values**2))
            values = femfg.Samples(self._length * points, random.normal(values, sigma))
            when = {} if group == "stationary" else {"time": time * self._time}
            blocks.append(
                femfg.Data(kind=name, values=values, sigma=sigma if stated else None, **when)
            )
        return blocks

    def _tracks(self, solution: fourier.Solution) -> list[femfg.Data]:
        ids, times, x = agents.simulate(
            solution, self._true["eps"], self._horizon, self._agents, 100, self._seed,
            mobility=self._ease, substeps=10,
        )  # fmt: skip
        x = np.minimum(x, 1 - x) if self._walls else x
        tracks = femfg.Tracks(ids, self._time * times, self._length * x)
        part = f"x > {0.25 * self._side * self._length}"
        view = self._viewed and (True if self._random.random() < 0.5 else part)
        return [femfg.Data(kind="tracks", values=tracks, **({"view": view} if view else {}))]

    def _read(
        self, solution: fourier.Solution, kind: str, time: float, points: np.ndarray
    ) -> np.ndarray:
        speed, m = self._length / self._time, solution.at(solution.density(time), points)
        if kind == "density":
            return self._mass / self._length**self._dimension * m
        if kind == "value":
            return speed * self._length * solution.at(solution.value(time), points)
        slopes = [solution.at(solution.value(time), points, a) for a in range(self._dimension)]
        return -speed * np.transpose(self._ease(m) * slopes)


def tabulate(verdicts: Iterable[Verdict]) -> Rows:
    """Each fit counts alike for b and for bands, and each parameter for itself."""
    groups = defaultdict[str, list[Verdict]](list, {name: [] for name in ("all", *GROUPS)})
    for verdict in verdicts:
        for name in ("all", *verdict.groups):
            groups[name].append(verdict)
    for name, own in groups.items():
        row = {"fits": name, "count": len(own)}
        row["not converged"] = sum(not verdict.summary["converged"] for verdict in own)
        for kind in ("b", "parameters", "bands"):
            inside = [np.abs(v.scores[kind]) <= 1.96 for v in own if kind in v.scores]
            shares = np.hstack([[], *(inside if kind == "parameters" else map(np.mean, inside))])
            row[f"{kind} %"] = f"{100 * shares.mean():.1f} of {len(shares)}" if inside else ""
        yield row


def random_fits(folder: Path) -> Rows:
    """300 random fits: the share of points and of parameters that lie within 1.96 std."""
    yield from tabulate(judge(RandomFit(seed).trial()) for seed in range(3000, 3300))


BENCHMARKS = (random_fits,)
