"""Large problems: ranks, memory, and where the time goes. Data are from the same grid."""

import cProfile
import json
import pstats
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow.csv

import femfg
from benchmarks import agents, fourier
from benchmarks.games import ROOT, Rows, example, noisy, solve
from femfg.budget import memory_per_rank
from femfg.data.inputs import load_problem

CASE = ROOT / "femfg" / "examples" / "paper2d" / "case.toml"
HILLS = CASE.parents[1] / "hills2d" / "case.toml"


def measure(*overrides: str, ranks: int = 1, case: Path = CASE, verb: str = "invert") -> dict:
    """The whole command in a new process, with thinned output."""
    launcher = [str(Path(sys.executable).with_name("mpirun")), "-bind-to", "core", "-n", str(ranks)]
    if not Path(launcher[0]).exists():
        launcher = [shutil.which("mpirun") or "mpirun", "-n", str(ranks)]
    settings = [word for setting in (*overrides, "output.every=25") for word in ("--set", setting)]
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-m", "benchmarks.worker", verb, str(case), "-o", folder]
        done = subprocess.run(
            [*launcher * (ranks > 1), *words, *settings],
            cwd=ROOT, stdin=subprocess.DEVNULL, capture_output=True, text=True,
        )  # fmt: skip
    if done.returncode:
        raise RuntimeError(done.stderr)
    problem = load_problem(femfg.read_case(case, overrides), inverting=verb == "invert")
    return json.loads(done.stdout) | {"model": memory_per_rank(problem, ranks) / 1e9}


def _figures(summary: dict) -> dict:
    return {
        "seconds": summary["seconds"],
        "iterations": summary["iterations"],
        "Krylov per step": summary["krylov_iterations"] / summary["pde_solves"] / summary["steps"],
        "peak GB per rank": max(summary["peaks"]),
        "modelled GB": summary["model"],
        "checkpoints %": 100 * summary["checkpoint_seconds"] / summary["seconds"],
        "error": summary["obstacle_error"],
    }


def two_ranks(folder: Path) -> Rows:
    """The paper's 2D inversion from u(·, 0) at 256² × 100; best of two turns."""
    size = "space.cells=[256,256]", "inverse.estimate_error=false"
    # Interleaved and repeated, because a shared machine's speed drifts.
    rounds = [[measure(*size, ranks=ranks) for ranks in (1, 2)] for _ in range(2)]
    one, two = (min(runs, key=lambda run: run["seconds"]) for runs in zip(*rounds, strict=True))
    multigrid = measure(*size, "petsc.pc_type=gamg", ranks=2)
    runs = ("default", one), ("default", two), ("GAMG", multigrid)
    for name, run in runs:
        yield {
            "preconditioner": name,
            "ranks": run["ranks"],
            "speed-up": one["seconds"] / run["seconds"],
            **_figures(run),
        }


def growth(folder: Path) -> Rows:
    """The same inversion from 64² to 512², on one rank."""
    runs = []
    for cells in (64, 128, 256, 512):
        runs.append(measure(f"space.cells=[{cells},{cells}]"))
        logs = np.log([[run["dofs"], run["seconds"]] for run in runs])
        exponent = float(np.polyfit(*logs.T, 1)[0]) if len(runs) > 1 else ""
        yield {"cells": f"{cells}²", "exponent so far": exponent, **_figures(runs[-1])}


def three_dimensions(folder: Path) -> Rows:
    """An inversion at 32³ × 50, degree 1, Euler."""
    settings = (
        "space.cells=[32,32,32]",
        "time.steps=50",
        "game.obstacle=sin(2*pi*x)*sin(2*pi*y)*cos(2*pi*z)",
    )
    density = "game.initial_density=exp(-5*((x-0.5)^2 + (y-0.5)^2 + (z-0.5)^2))"
    yield {"data": "exact", **_figures(measure(*settings, density))}
    with tempfile.TemporaryDirectory() as scratch:
        sensors = _sensors(Path(scratch), 2000, *settings, density, "space.cells=[20,20,20]")
        yield {"data": "2,000 noisy sensors", **_figures(measure(*settings, density, *sensors))}


def _sensors(folder: Path, count: int, *overrides: str) -> tuple[str, str]:
    """The settings that read u(·, 0) of the paper's 2D case at random points, with 0.1 % noise."""
    case, random = example("paper2d", *overrides), np.random.default_rng(0)
    points = random.random((count, len(case.space.cells)))
    samples = noisy(points, solve(case).sample("value", points), 1e-3).values
    np.savetxt(file := folder / "sensors.csv", np.c_[points, samples.values], "%.9f", ",")
    return f"data.file={file}", "data.noise=1e-3"


def _tracks(folder: Path, count: int) -> Path:
    """A case file that reads this many agents of the Fourier solver's hills2d, 50 rows each."""
    game = fourier.solve(**fourier.CASES["hills2d"])
    ids, times, points = agents.simulate(game, 0.3, 1.0, count, 49, 0, substeps=4)
    columns = {"id": ids, "t": times, "x": points[:, 0], "y": points[:, 1]}
    pyarrow.csv.write_csv(pyarrow.table(columns), file := folder / "tracks.csv")
    game_and_grids = HILLS.read_text().split("[[data]]")[0]
    case = folder / "tracks.toml"
    case.write_text(f'{game_and_grids}[[data]]\nkind = "tracks"\nfile = "{file}"\n')
    return case


def track_rows(folder: Path) -> Rows:
    """Inverting hills2d from a CSV file of tracks: the whole command."""
    for rows in (1_000_000, 3_000_000, 10_000_000):
        with tempfile.TemporaryDirectory() as scratch:
            case, start = _tracks(Path(scratch), rows // 50), time.perf_counter()
            summary = measure(case=case)
        yield {
            "rows": rows,
            "seconds": time.perf_counter() - start,
            "peak GB": summary["peaks"][0],
            "modelled GB": summary["model"],
        }


def two_ranks_in_use(folder: Path) -> Rows:
    """Two ranks over one, at 256² × 100 and degree 1, with noise, with tracks and by Newton."""
    size = "space.cells=[256,256]", "inverse.estimate_error=false"
    linear = "space.degree=1", "time.scheme=euler", "time.steps=100"
    with tempfile.TemporaryDirectory() as scratch:
        for name, verb, case, settings in [
            ("2,000 noisy sensors", "invert", CASE, _sensors(Path(scratch), 2000)),
            ("5,000 tracks", "invert", _tracks(Path(scratch), 5000), linear),
            ("a solve by Newton", "solve", CASE, ["solver.method=newton"]),
        ]:
            one, two = (
                measure(*size, *settings, ranks=n, case=case, verb=verb)["seconds"] for n in (1, 2)
            )
            yield {"run": name, "one rank s": one, "two ranks s": two, "speed-up": one / two}


def data_rows(folder: Path) -> Rows:
    """Inverting hills2d from a CSV file of scattered noisy readings: the whole command."""
    solution = solve(example("hills2d"))
    for count in (1_000, 100_000, 1_000_000):
        points = np.random.default_rng(0).random((count, 2))
        values = solution.sample("value", points) + 0.009 * np.random.default_rng(
            1
        ).standard_normal(count)
        with tempfile.TemporaryDirectory() as scratch:
            np.savetxt(file := Path(scratch, "u.csv"), np.c_[points, values], "%.9f", ",")
            start = time.perf_counter()
            summary = measure(f"data.file={file}", "data.noise=0.01", case=HILLS)
        seconds = time.perf_counter() - start
        yield {
            "rows": count,
            "seconds": seconds,
            "peak GB": summary["peaks"][0],
            "error": summary["obstacle_error"],
        }


def horizons(folder: Path) -> Rows:
    """The paper's 1D inversions at 100 steps per unit time."""
    for kind in ("value", "terminal_rate"):
        for horizon in (1, 10, 100):
            settings = f"time.horizon={horizon}", f"time.steps={100 * horizon}", f"data.kind={kind}"
            summary = measure(*settings, case=CASE.parents[1] / "paper1d" / "case.toml")
            yield {"data": kind, "T": horizon, **_figures(summary)}


def time_step(folder: Path) -> Rows:
    """Where a forward solve at 256² × 100 spends its time, and the floor that memory sets."""
    case, profiles = (
        example("paper2d", "space.cells=[256,256]", "solver.estimate_error=false"),
        [cProfile.Profile() for _ in range(4)],
    )
    # The best of four turns for the solve and for the copy alike.
    turns = [(profile.runcall(solve, case).summary, profile, _bandwidth()) for profile in profiles]
    summary, profile, _ = min(turns, key=lambda turn: turn[0]["seconds"])
    bandwidth = max(turn[2] for turn in turns)
    # Of methods that share a name, the outermost is the longest, and comes last.
    rows = sorted(pstats.Stats(profile).stats.items(), key=lambda item: item[1][3])
    timings = {(Path(file).stem, name): row[3] for (file, _, name), row in rows}
    steps, fft = summary["pde_solves"] * summary["steps"], timings["cosine", "apply"]
    parts = {
        "matrices": timings["sweeps", "_assemble"],
        "preconditioner": fft,
        "rest of the Krylov solves": timings["step_loop", "take"] - fft,
        "loads": timings["sweeps", "sweep"] - sum(timings["sweeps", f] for f in ("_take", "_load")),
        "Anderson mixing": timings["anderson", "next"],
        "the change of the policy": timings["coupled", "policy_distance"],
        "set-up, once": timings["session", "discretize"],
    }
    whole = max(timings.values())
    parts["all else"] = whole - sum(parts.values())
    for name, seconds in parts.items():
        yield {
            "part": name,
            "ms per step": 1e3 * seconds / steps,
            "share %": 100 * seconds / whole,
        }

    # A product reads 7 entries of 12 bytes a row, a transform or an update moves two vectors.
    krylov = summary["krylov_iterations"] / steps
    floor = summary["dofs"] * ((krylov + 2) * (7 * 12 + 16) + krylov * 8 * 16 + 6 * 16) / bandwidth
    name = f"a step's solve at {bandwidth / 1e9:.0f} GB/s, the rate of a copy"
    yield {
        "part": name,
        "ms per step": 1e3 * floor,
        "share %": 100 * floor * steps / whole,
    }


def _bandwidth() -> float:
    """Bytes that a large copy reads and writes in a second."""
    source, target = np.ones((2, 50_000_000))
    start = time.perf_counter()
    for _ in range(5):
        np.copyto(target, source)
    return 10 * source.nbytes / (time.perf_counter() - start)


BENCHMARKS = (
    two_ranks,
    two_ranks_in_use,
    growth,
    three_dimensions,
    data_rows,
    track_rows,
    horizons,
    time_step,
)
