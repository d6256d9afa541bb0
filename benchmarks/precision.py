"""Work against precision on independent data: femfg, and the paper's scheme."""

import multiprocessing
import signal
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.signal
from matplotlib.figure import Figure

from benchmarks import baseline
from benchmarks.games import Rows, example, invert, reference, table
from femfg.case.game import formula

BUDGET = 300.0
GRIDS = {"paper1d": (256,), "hills2d": (48, 40)}
#: (cells, steps). Euler's error in time dominates the paper's scheme, so its steps grow fastest.
THEIRS = {
    "paper1d": [(50, 100), (100, 400), (200, 1600), (400, 3200), (500, 7200)],
    "hills2d": [(16, 50), (24, 100), (32, 200), (40, 400), (52, 960)],
}
OURS = {
    "paper1d": [(16, 12), (20, 16), (24, 24), (32, 40), (50, 100), (100, 400)],
    "hills2d": [(4, 12), (5, 12), (6, 16), (8, 24), (16, 50), (24, 100)],
}


def papers_scheme(name: str, cells: int, steps: int) -> tuple[float, float]:
    """Seconds and the error of b. The data reach its grid by Fourier interpolation, untimed."""
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # PETSc would report the pool's end as a crash.
    game, data = example(name).game, table(name, "value_t0")[1].reshape(GRIDS[name])
    for axis in range(data.ndim):
        data = scipy.signal.resample(data, cells, axis=axis)
    x = dict(zip("xy", np.indices(data.shape) / cells, strict=False))
    stated = reference(name).game
    m0 = formula("initial_density", stated.initial_density, stated)(x)
    m0 /= m0.mean()
    terminal_cost = formula("terminal_cost", stated.terminal_cost, stated)(x | {"m0": m0})
    start = time.perf_counter()
    found = baseline.invert(data, m0, terminal_cost, steps, tolerance=1e-5)
    seconds, truth = time.perf_counter() - start, formula("obstacle", game.obstacle, game)(x)
    return seconds, float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def _theirs(name: str) -> Iterator[tuple[int, int, float, float]]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        for cells, steps in THEIRS[name]:
            try:
                yield (
                    cells,
                    steps,
                    *pool.apply_async(papers_scheme, (name, cells, steps)).get(BUDGET),
                )
            except multiprocessing.TimeoutError:
                return


def _ours(name: str) -> Iterator[tuple[int, int, float, float]]:
    points, truth = table(name, "obstacle")
    for cells, steps in OURS[name]:
        sides = [cells] * len(GRIDS[name])
        case = reference(
            name, f"space.cells={sides}", f"time.steps={steps}", "solver.tolerance=1e-5"
        )
        runs = [invert(case, estimate_error=False) for _ in range(3)]
        error = np.linalg.norm(runs[0].sample("obstacle", points) - truth) / np.linalg.norm(truth)
        yield cells, steps, float(np.median([run.summary["seconds"] for run in runs])), float(error)


def work_precision(folder: Path) -> Rows:
    """Time to reach an error in b from the reference u(·, 0); both stop at a change of 1e-5."""
    figure = Figure((9, 3.6), dpi=100, layout="constrained")
    for axes, name in zip(figure.subplots(1, 2), GRIDS, strict=True):
        curves = {"paper's scheme": list(_theirs(name)), "femfg": list(_ours(name))}
        *_, their_seconds, best = min(curves["paper's scheme"], key=lambda run: run[3])
        for (label, runs), color in zip(curves.items(), ("#D55E00", "#0072B2"), strict=True):
            axes.loglog(*np.transpose(runs)[2:], "o-", color=color, label=label)
            for cells, steps, seconds, error in runs:
                matched = label == "femfg" and error <= best
                yield {
                    "data": name, "scheme": label, "cells": cells, "steps": steps,
                    "seconds": seconds, "error": error,
                    "faster than its best run": their_seconds / seconds if matched else "",
                }  # fmt: skip
        axes.set(xlabel="seconds on one core", ylabel="relative error of b", title=name)
        axes.grid(alpha=0.25)
        axes.legend(frameon=False)
    figure.savefig(folder / "work_precision.png")


BENCHMARKS = (work_precision,)
