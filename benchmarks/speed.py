"""The paper's cases beside other solvers, and the start-up of the command."""

import contextlib
import importlib.util
import io
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks import baseline
from benchmarks.commands import EXAMPLES, command
from benchmarks.error_bars import frames, readings
from benchmarks.games import Rows, invert, reference

TASKS = {
    "forward": [],
    "value": ["data.kind=value"],
    "rate": ["data.kind=terminal_rate", "data.interval=0.01"],
}


def ours(dimension: int, task: str) -> dict:
    """The command, in a new process."""
    case, verb = EXAMPLES / f"paper{dimension}d" / "case.toml", "invert" if TASKS[task] else "solve"
    return command(case, *TASKS[task], "solver.estimate_error=false", verb=verb)


def against_baseline(folder: Path) -> Rows:
    """The paper's cases (degree 1, Euler, 50 cells a side, 100 steps, same-grid data), one core."""
    for dimension in (1, 2):
        for task in TASKS:
            # Short runs feel every drift of the machine's speed, so take the median of three pairs.
            pairs = [
                (baseline.run(dimension, 50, task), ours(dimension, task))
                for _ in range(3 if dimension == 1 else 1)
            ]
            pairs.sort(key=lambda pair: pair[0]["seconds"] / pair[1]["seconds"])
            theirs, summary = pairs[len(pairs) // 2]
            yield {
                "case": f"{dimension}D {task}",
                "baseline s": theirs["seconds"],
                "femfg s": summary["seconds"],
                "ratio": theirs["seconds"] / summary["seconds"],
                "baseline iterations": theirs["iterations"],
                "femfg iterations": summary["iterations"],
                "baseline error": theirs["error"] or "",
                "femfg error": summary.get("obstacle_error", ""),
            }


def against_mfgsolver(folder: Path) -> Rows:
    """The forward problems beside the PyPI package mfgsolver, run until m changes by under 1e-8."""
    if importlib.util.find_spec("mfgsolver") is None:
        yield {"skipped": "pip install --no-deps mfgsolver"}
        return
    import mfgsolver

    for dimension, base in ((1, mfgsolver.MfgBase), (2, mfgsolver.MfgBase2D)):
        obstacle, m0 = (field.ravel() for field in baseline.paper_case(dimension, 50))
        terms = {
            "M0_func": lambda *_, m0=m0: m0,
            "UT_func": lambda *_, m0=m0: -m0,
            "F1_func": lambda _, m: np.ones_like(m),
            "F2_func": lambda _, m, b=obstacle: m**2 + b,
        }
        game, start = type("Game", (base,), terms)(nv=0.3, Nx=50, Nt=100), time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()):
            for _ in range(200):
                game.solve(maxit=1)
                if game.diff_M[-1] < 1e-8:
                    break
        seconds, summary = time.perf_counter() - start, ours(dimension, "forward")
        yield {
            "case": f"{dimension}D forward",
            "mfgsolver s": seconds,
            "its last change": float(game.diff_M[-1]),
            "femfg s": summary["seconds"],
            "ratio": seconds / summary["seconds"],
        }


def error_bar_cost(folder: Path) -> Rows:
    """`seconds` of hills2d, beside that with exact u(·, 0); the best of three."""
    case, unit = reference("hills2d"), None
    for name, data in {
        "exact u(·,0)": None,
        "300 readings, 0.1 %": readings(300, 1e-3, 0),
        "1,920 readings, 1 %": readings(1920, 1e-2, 0),
        "10 frames of m, 2 %": frames(2e-2, 0),
    }.items():
        seconds = min(invert(case, data).summary["seconds"] for _ in range(3))
        unit = unit or seconds
        yield {"data": name, "seconds": seconds, "ratio": seconds / unit}


def start_up(folder: Path) -> Rows:
    """The command's wall time when it has nothing to solve; median of seven."""
    (bad := folder / "bad.toml").write_text("[game]\ndifusion = 1\n")
    for name, words in (("--help", ["--help"]), ("a bad case file", ["invert", str(bad)])):
        times = []
        for _ in range(7):
            start = time.perf_counter()
            subprocess.run([sys.executable, "-m", "femfg", *words], capture_output=True)
            times.append(time.perf_counter() - start)
        yield {"command": name, "seconds": statistics.median(times)}


BENCHMARKS = (against_baseline, against_mfgsolver, error_bar_cost, start_up)
