"""femfg sample: a field at points, or the tracks of simulated agents."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

from femfg.cli.failure import open_channel
from femfg.cli.progress import Progress
from femfg.errors import InputError

if TYPE_CHECKING:
    from femfg.solution import Solution

MAX_SAMPLES = 50_000_000


def sample(
    folder: Path,
    field: str,
    time: float | None,
    population: str | None,
    grid: str | None,
    points: Path | None,
    noise: float,
    agents: int | None,
    interval: float | None,
    seed: int,
    target: Path,
) -> int:
    open_channel()
    if not 0 <= noise < math.inf or seed < 0:
        raise InputError("--noise and --seed must be finite and not negative.")
    if field == "tracks":
        if (time, grid, points) != (None, None, None) or noise:
            raise InputError("--time, --grid, --points and --noise are for fields, not for tracks.")
        if (agents or 0) < 1 or not 0 < (interval or 0) < math.inf:
            raise InputError("Tracks need --agents N and --interval DT, both positive.")
    elif (agents, interval) != (None, None):
        raise InputError(f"--agents and --interval are for tracks, not for the field {field}.")
    elif (grid, points) == (None, None):
        raise InputError("Say where to sample the field, with --grid or --points.")

    from femfg.runtime.parallel import WORLD
    from femfg.solution import Solution, load

    whole = load(folder)
    solution = Solution(whole._contents.of(population))
    with Progress(WORLD.rank == 0) as progress:
        if not solution.summary["converged"]:
            progress.say(f"warning: {folder} holds a run that did not converge.")
        if agents and interval:
            _write_tracks(whole, population, agents, interval, seed, target)
        elif outside := _write_field(solution, field, time, grid or points, noise, seed, target):
            progress.say(f"note: {outside} points lie outside the mesh, and are NaN.")
    return 0


def _write_tracks(
    solution: "Solution",
    population: str | None,
    agents: int,
    interval: float,
    seed: int,
    target: Path,
) -> None:
    from femfg.data.tables import write_tracks
    from femfg.runtime.parallel import WORLD, together
    from femfg.simulation.populations import simulate_all

    solution._contents.at("density")  # A whole series has none.
    found = simulate_all(solution._contents, agents, interval, seed, population)
    together(WORLD, lambda: None if found is None else write_tracks(target, *found))


def _write_field(
    solution: "Solution", field: str, time: float | None, places: str | Path | None,
    noise: float, seed: int, target: Path,
) -> int:  # fmt: skip
    """`places` is a file of points or the counts of a grid. Return how many lie outside."""
    import numpy as np

    from femfg.data.tables import read_points, write_samples
    from femfg.runtime.parallel import WORLD, on_root

    domain = solution._contents.space.domain
    if isinstance(places, Path):
        where = read_points(places, domain.dimension)
    else:
        where = domain.grid(_counts(places or "", domain.dimension))
    values = solution.sample(field, where, time)
    if noise and np.isfinite(values).any():
        draws = np.random.default_rng(seed).standard_normal(values.shape)
        values = values + noise * np.sqrt(np.nanmean(values**2)) * draws
    on_root(WORLD, lambda: write_samples(target, where, values, field))
    return int(np.isnan(values).reshape(len(where), -1).any(axis=1).sum())


def _counts(grid: str, dimension: int) -> tuple[int, ...]:
    words = grid.replace("x", ",").split(",")
    if len(words) not in (1, dimension) or not all(w.strip().isdecimal() and int(w) for w in words):
        raise InputError(
            f"--grid {grid}: give 1 or {dimension} positive whole numbers, joined by commas."
        )
    counts = tuple(map(int, words)) * (dimension // len(words))
    if math.prod(counts) > MAX_SAMPLES:
        raise InputError(f"--grid {grid}: the limit is {MAX_SAMPLES:,} points.")
    return counts
