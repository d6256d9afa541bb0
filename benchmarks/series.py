"""Fits to several experiments, with a curve or a field among the unknowns."""

import multiprocessing
import resource
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from numpy import cos, exp, pi, sin
from scipy.interpolate import CubicSpline

import femfg
from benchmarks import fourier
from benchmarks.games import REFERENCE, Rows, noisy, table

_NOISE, _DRAWS = 1e-3, 20
#: The crowds of the game in 2D, and the times at which their densities are read.
_MASSES, _FRAMES = (0.7, 1.4, 2.2), (0.25, 0.5)

type Cases = dict[str, femfg.Case]


def reference_cases(name: str, seed: int | None = None) -> Cases:
    """With a `seed`, their data have noise."""
    cases = {file.stem: femfg.read_case(file) for file in sorted((REFERENCE / name).glob("*.toml"))}
    if seed is not None:
        for number, (stem, case) in enumerate(cases.items()):
            data = noisy(*table(name, f"value_{stem}"), _NOISE, 3 * seed + number)
            cases[stem] = replace(case, data=(data,))
    return cases


def _obstacle(x: np.ndarray) -> np.ndarray:
    return sin(2 * pi * x[0]) * cos(2 * pi * x[1]) + 0.6 * exp(sin(2 * pi * (x[0] + x[1])))


def _coupling(m: np.ndarray) -> np.ndarray:
    return 0.3 * m + 0.4 * np.tanh(m - 1.4)


@cache
def _plane_game(number: int) -> fourier.Solution:
    mass = _MASSES[number]
    return fourier.solve(
        (24, 24), diffusion=0.2, horizon=0.5, steps=20, obstacle=_obstacle,
        initial_density=lambda x: exp(0.6 * cos(2 * pi * x[number % 2] + 2 * number)),
        terminal_cost=lambda x, m0, m: 0.1 * sin(2 * pi * x[1 - number % 2] + number),
        coupling=lambda x, m, ms: _coupling(mass * m),
    )  # fmt: skip


def plane_cases(seed: int) -> Cases:
    """Densities of three crowds in 2D, from the Fourier solver."""
    curve = femfg.Parameter(of="m", knots=np.linspace(0, 4, 9), guess="0.2*m")
    cases = {}
    for number, mass in enumerate(_MASSES):
        truth, (first, second) = _plane_game(number), "xy" if number % 2 == 0 else "yx"
        game = femfg.Game(
            parameters={"F": curve}, diffusion=0.2, coupling="F(m)", mass=mass,
            initial_density=f"exp(0.6*cos(2*pi*{first} + {2 * number}))",
            terminal_cost=f"0.1*sin(2*pi*{second} + {number})",
        )  # fmt: skip
        data = tuple(
            noisy(
                truth.points,
                mass * truth.density(t),
                _NOISE,
                6 * seed + 2 * number + i,
                kind="density",
                time=t,
            )
            for i, t in enumerate(_FRAMES)
        )
        space = femfg.Space(cells=(10, 10))
        cases[f"mass{mass}"] = femfg.Case(game, space, femfg.Time(horizon=0.5, steps=30), data)
    return cases


def _truths(name: str) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    if name == "plane":
        points, m = _plane_game(0).points, np.linspace(0.5, 3, 26)
        return {"b": (points, _obstacle(points.T)), "F": (m, _coupling(m))}
    if name == "metric1d":
        return {"b": table(name, "obstacle"), "g": table(name, "metric")}
    m, values = table(name, "coupling")
    kept = (m[:, 0] >= 0.5) & (m[:, 0] <= 3)
    return {"b": table(name, "obstacle"), "F": (m[kept, 0], values[kept])}


def errors(
    name: str, found: femfg.Solution
) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    """For each unknown: the truth, the error and its std. With F, it and b are less their means."""
    for unknown, (points, truth) in _truths(name).items():
        if unknown == "F":
            entry = found.summary["parameters"]["F"]
            rows = np.r_[[entry["value"]], found.draw_parameters(400)["F"]]
            curves = CubicSpline(entry["knots"], rows, axis=1, bc_type="natural")(points)
            curves -= curves.mean(axis=1, keepdims=True)
            values, std = curves[0], curves[1:].std(axis=0)
        else:
            field = {"b": "obstacle"}.get(unknown, unknown)
            values, std = (found.sample(field + end, points) for end in ("", "_std"))
        if name != "metric1d":
            truth, values = truth - truth.mean(), values - values.mean()
        yield unknown, truth, values - truth, std


def _fit(cases: Cases) -> femfg.Solution:
    return next(iter(femfg.invert_jointly(cases).values()))


def unknown_functions(folder: Path) -> Rows:
    """From the exact data of three experiments."""
    for name in ("three_crowds", "metric1d"):
        for unknown, truth, error, _ in errors(name, _fit(reference_cases(name))):
            yield {
                "case": name,
                "unknown": unknown,
                "error %": 100 * np.linalg.norm(error) / np.linalg.norm(truth),
            }


def function_error_bars(folder: Path, names=("three_crowds", "metric1d", "plane")) -> Rows:
    """With 0.1 % noise, over 20 draws of it."""
    for name in names:
        found, tensions, warned = {}, [], 0
        for seed in range(_DRAWS):
            fit = _fit(plane_cases(seed) if name == "plane" else reference_cases(name, seed))
            tensions.append(fit.summary["series"]["tension"])
            warned += bool(fit.summary["warnings"])
            for unknown, *parts in errors(name, fit):
                found.setdefault(unknown, []).append(parts)
        for unknown, parts in found.items():
            truth, error, std = np.swapaxes(parts, 0, 1)
            yield {
                "case": name,
                "unknown": unknown,
                "error %": 100 * np.linalg.norm(error) / np.linalg.norm(truth),
                "within 1.96 std %": 100 * np.mean(np.abs(error) < 1.96 * std),
                "mean tension": np.mean(tensions),
                "runs with a warning": warned,
            }


def _cost(count: int) -> tuple[float, int, float]:
    """Seconds, iterations, and the megabytes beyond those of a solve of the smallest game."""
    (case, *_), cases = plane_cases(0).values(), {}
    for number in range(count):
        cases[str(number)] = list(plane_cases(number // 3).values())[number % 3]
    femfg.solve(case.game.replace(obstacle=0), femfg.Space(cells=(3, 3)), case.time)
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    iterations = _fit(cases).summary["iterations"]
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return time.process_time() - start, iterations, grown / 1e3


def many_experiments(folder: Path) -> Rows:
    """F and b from noisy densities in 2D. Each fit has a process of its own."""
    for count in (1, 3, 10):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, iterations, megabytes = pool.submit(_cost, count).result()
        yield {"experiments": count, "seconds": seconds, "iterations": iterations, "MB": megabytes}


BENCHMARKS = (unknown_functions, function_error_bars, many_experiments)
