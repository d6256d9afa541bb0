"""The error that a solve states, against the true one; and what the estimate costs."""

import time
from pathlib import Path

import numpy as np

import femfg
from benchmarks.games import Rows, example
from benchmarks.random_games import RandomGame
from benchmarks.random_rooms import random_room


def solution_errors(folder: Path, count: int = 200) -> Rows:
    """Stated over true error, in random games from the Fourier solver on random grids."""
    runs = [RandomGame(seed).solve() for seed in range(count)]
    for group in ("", "1D", "2D", "exit", "upwind", "euler", "second-order"):
        chosen = [errors.values() for label, errors in runs if group in label]
        ratios = np.array([stated / true for own in chosen for true, stated in own])
        yield {
            "games": group or "all",
            "count": len(chosen),
            "within a factor of 3 %": float(100 * np.mean(np.abs(np.log(ratios)) < np.log(3))),
            "least": float(ratios.min()),
            "median": float(np.median(ratios)),
            "most": float(ratios.max()),
        }


def estimate_cost(folder: Path) -> Rows:
    """The time of a 2D solve with the estimate, over that without it. The best of three."""
    cases = {
        "hills2d": example("hills2d"),
        "hills2d, 32² cells and 100 steps": example(
            "hills2d", "space.cells=[32,32]", "time.steps=100"
        ),
        "paper2d": example("paper2d"),
        "gates": example("gates"),
        "a random room": random_room(0)[0],
    }
    for name, case in cases.items():
        seconds = np.zeros((3, 2))
        for index in np.ndindex(seconds.shape):
            start, solver = time.process_time(), case.solver.replace(estimate_error=bool(index[1]))
            femfg.solve(case.game, case.space, case.time, solver=solver)
            seconds[index] = time.process_time() - start
        without, with_it = seconds.min(axis=0)
        yield {"case": name, "seconds without": float(without), "ratio": float(with_it / without)}


BENCHMARKS = (solution_errors,)
