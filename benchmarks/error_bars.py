"""Whether the error that femfg states is the error that it makes. All data are independent."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import femfg
from benchmarks import agents, fourier
from benchmarks.games import REFERENCE, Rows, invert, noisy, reference, table
from benchmarks.random_games import FEATURES, Outcome, RandomGame

DRAWS = 8


def readings(count: int, level: float, seed: int) -> femfg.Data:
    points, values = table("hills2d", "value_t0")
    chosen = np.random.default_rng(seed).permutation(len(values))[:count]
    return noisy(points[chosen], values[chosen], level, seed)


def frames(level: float, seed: int) -> femfg.Data:
    file = REFERENCE / "hills2d" / "density_frames.csv"
    rows = np.genfromtxt(file, delimiter=",", names=True)
    values = rows[rows.dtype.names[-1]]
    draws = np.random.default_rng(seed).standard_normal(len(values))
    values = values + level * np.sqrt(np.mean(values**2)) * draws
    samples = femfg.Samples(np.c_[rows["x"], rows["y"]], values, times=rows["t"])
    return femfg.Data(kind="density", values=samples, noise=level)


def tracks(game: fourier.Solution, count: int, seed: int, **keys: Callable) -> femfg.Data:
    walks = agents.simulate(game, 0.3, 1.0, count, 50, seed, substeps=8, **keys)
    return femfg.Data(kind="tracks", values=femfg.Tracks(*walks))


def judge(found: femfg.Solution, centred: bool) -> list[float]:
    """The error of b in hills2d, the stated one on the same scale, and the share covered."""
    points, truth = table("hills2d", "obstacle")
    b, std = (found.sample(name, points) for name in ("obstacle", "obstacle_std"))
    stated = found.summary["stated_error"] * np.linalg.norm(b)
    if centred:
        b, truth = b - b.mean(), truth - truth.mean()
    size = np.linalg.norm(truth)
    return [np.linalg.norm(b - truth) / size, stated / size, np.mean(abs(b - truth) <= 1.96 * std)]


def noisy_data(folder: Path) -> Rows:
    """hills2d as its case file stands; medians of 8 draws. From m and tracks, b less its mean."""
    case, game = reference("hills2d"), fourier.solve(**fourier.CASES["hills2d"])
    for name, make in {
        "u(·,0), 1,920 readings, 0.1 %": lambda seed: readings(1920, 1e-3, seed),
        "u(·,0), 300 readings, 0.1 %": lambda seed: readings(300, 1e-3, seed),
        "u(·,0), 1,920 readings, 1 %": lambda seed: readings(1920, 1e-2, seed),
        "10 frames of m, 2 %": lambda seed: frames(2e-2, seed),
        "20,000 tracks": lambda seed: tracks(game, 20_000, seed),
    }.items():
        runs = [judge(invert(case, make(seed)), "u(" not in name) for seed in range(DRAWS)]
        error, stated, covered = 100 * np.median(runs, axis=0)
        yield {"data": name, "b %": error, "stated %": stated, "within 1.96 std %": covered}


def density_frames(folder: Path) -> Rows:
    """The frames of `noisy_data`, whose error scatters widely between draws of the noise."""
    case = reference("hills2d")
    runs = 100 * np.array([judge(invert(case, frames(2e-2, seed)), True) for seed in range(32)])
    for name, pick in (("least", np.min), ("median", np.median), ("most", np.max)):
        error, stated, covered = pick(runs, axis=0)
        yield {"of 32 draws": name, "b %": error, "stated %": stated, "within 1.96 std %": covered}


def random_games(folder: Path) -> Rows:
    """300 random games. One is dishonest if it is over 2 % off and over 3 times what it states."""
    outcomes, failures = [], 0
    for seed in range(300):
        try:
            outcomes.append(RandomGame(seed).invert())
        except femfg.NotConvergedError:
            failures += 1
    yield from tabulate(outcomes, failures, folder)


def tabulate(outcomes: list[Outcome], failures: int, folder: Path) -> Rows:
    true, stated, error, covered = np.transpose(
        [(o.true, o.stated, o.error, o.covered) for o in outcomes]
    )
    given = np.isfinite(stated)
    kinds = [o.label.split()[2] for o in outcomes if np.isfinite(o.stated)]
    _plot(true[given], stated[given], kinds).savefig(folder / "stated_error.png")
    groups = {f"all; {failures} not converged": np.ones(len(outcomes), bool)}
    groups |= {name: np.array([name in o.features for o in outcomes]) for name in FEATURES}
    for name, chosen in groups.items():
        yield {
            "games": name,
            "count": int(chosen.sum()),
            "withheld": int(np.sum(chosen & ~given)),
            "dishonest": int(np.sum(chosen & (error > 0.02) & (true > 3 * stated))),
            "stated over true, median": float(np.nanmedian((stated / true)[chosen])),
            "least": float(np.nanmin((stated / true)[chosen])),
            "points within 1.96 std %": float(100 * covered[chosen].mean()),
        }


def _plot(true: np.ndarray, stated: np.ndarray, kinds: list[str]) -> Figure:
    figure = Figure(figsize=(5.5, 5), dpi=110, layout="constrained")
    axes, span = figure.subplots(), np.array([50 * true.min(), 200 * max(*true, *stated)])
    axes.loglog(span, span, "k-", lw=1, label="stated = true")
    axes.loglog(span, span / 3, "k:", lw=1, label="stated = true / 3")
    for kind in sorted(set(kinds)):
        chosen = np.array(kinds) == kind
        label = {"two": "two values", "mixed": "value and density"}.get(kind, kind)
        axes.loglog(100 * true[chosen], 100 * stated[chosen], "o", ms=4, label=label)
    axes.set(xlabel="True error of b, %", ylabel="Stated error, %", xlim=span, ylim=span)
    axes.legend(fontsize=8)
    return figure


BENCHMARKS = (noisy_data, density_frames, random_games)
