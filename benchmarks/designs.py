"""Designs whose answers are known: a planner's optimum, and a scan."""

from pathlib import Path

import numpy as np
import scipy.optimize

import femfg
from benchmarks.games import Rows

_QUICK = femfg.Solver(estimate_error=False)
_HILL = "sin(2*pi*x) + 0.5*cos(4*pi*x)"
#: A toll moves the crowd, but is no cost to society.
TOLLED = femfg.Game(
    diffusion=0.1, coupling="m^2", obstacle=f"{_HILL} + toll",
    parameters={"toll": femfg.Parameter(of="space", guess=0)},
    aggregates={"cost": f"(vx^2/2 + {_HILL} + m^2)*m"},
)  # fmt: skip
_ROUTE = femfg.Game(
    speed="1.34*(1 - exp(-1.913*(1/m - 1/5.4)))", initial_density="x < 10", mass=200,
    parameters={"c": femfg.Parameter(guess=0, lower=-30, upper=60)}, aggregates={"time": "m/200"},
    boundary=[
        femfg.Boundary(kind="exit", where="x < 0.01 and abs(y - 3.5) < 0.5", cost="c"),
        femfg.Boundary(kind="exit", where="x > 19.99 and abs(y - 4) < 1"),
    ],
)  # fmt: skip


def toll(folder: Path, cells: int = 32) -> Rows:
    """A toll field in a stationary game with F = m², against the planner's density."""
    space, time, x = femfg.Space(cells=[cells]), femfg.Time(stationary=True), np.arange(200) / 200
    planned = femfg.solve(TOLLED.replace(cooperative=True), space, time, solver=_QUICK)
    objective = femfg.Objective(TOLLED, space, time, "cost", solver=_QUICK)
    untolled = objective(objective.guess) and objective.solution
    best = scipy.optimize.minimize(objective, objective.guess, jac=True, bounds=objective.bounds)
    objective(best.x)
    designs = {
        "no toll": untolled,
        "SciPy": objective.solution,
        "TAO": femfg.optimize(TOLLED, space, time, "cost", solver=_QUICK),
    }
    wanted = planned.sample("density", x)
    for name, design in designs.items():
        miss = np.linalg.norm(design.sample("density", x) - wanted) / np.linalg.norm(wanted)
        cost = design.summary["objective"]["value"]
        yield {
            "design": name,
            "density off by": miss,
            "cost over the planner's": cost - planned.summary["mean_cost"],
            "iterations or calls": design.summary["iterations"],
        }


def exit_cost(folder: Path) -> Rows:
    """A cost on the nearer of two exits, and the mean time to leave."""
    space = femfg.Space(polygon="POLYGON ((20 0, 20 8, 0 8, 0 0, 20 0))", cell_size=0.5)
    time = femfg.Time(horizon=90.0, steps=40)
    design = femfg.optimize(_ROUTE, space, time, "time", solver=_QUICK).summary
    yield {"what": "no cost", "cost": 0.0, "mean time": design["objective"]["start"]}
    cost = design["parameters"]["c"]["value"]
    yield {"what": "optimize", "cost": cost, "mean time": design["objective"]["value"]}
    scan = {}
    for cost in (-8, -4, -2, -1, -0.5, 0, 0.25, 0.5, 1, 2, 4, 8):
        summary = femfg.solve(
            _ROUTE.replace(parameters={"c": cost}), space, time, solver=_QUICK
        ).summary
        scan[cost] = np.sum(summary["aggregates"]["time"][1:]) * 90 / 40
    yield {
        "what": "the best of a scan",
        "cost": min(scan, key=scan.get),
        "mean time": min(scan.values()),
    }
    # The planner's own equations do not converge for queues. No plan beats both exits' capacity.
    heads = (200 - 3 * summary["law"]["capacity"] * np.arange(1, 41) * 90 / 40).clip(0)
    yield {"what": "a bound on any plan", "cost": "", "mean time": heads.sum() / 200 * 90 / 40}


BENCHMARKS = (toll, exit_cost)
