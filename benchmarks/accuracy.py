"""The figures of docs/accuracy.md. Errors are relative L² errors."""

from pathlib import Path

import numpy as np

import femfg
from benchmarks import fourier
from benchmarks.games import (
    REFERENCE,
    Rows,
    example,
    invert,
    noisy,
    random_game,
    reference,
    solve,
    table,
)

MESHES = REFERENCE.parents[2] / "meshes"
QUICK = "inverse.estimate_error=false", "solver.tolerance=1e-5"


def _error(case: femfg.Case, data: object = None, **inverse: object) -> float:
    return invert(case, data, **inverse).summary["obstacle_error"]


def independent_data(folder: Path) -> Rows:
    """From the Fourier solver's u(·, 0); the forward errors are against the same solver."""
    euler = ["space.degree=1", "time.scheme=euler"]
    for name, overrides in [
        ("paper1d", euler),
        ("paper1d", ["space.degree=2"]),
        ("paper1d", ["space.cells=[25]", "time.steps=50"]),
        ("paper1d", []),
        ("paper1d", ["space.cells=[100]", "time.steps=400"]),
        ("hills2d", [*euler, "space.cells=[50,50]", "time.steps=100"]),
        ("hills2d", ["space.cells=[8,8]", "time.steps=25"]),
        ("hills2d", []),
        ("hills2d", ["space.cells=[32,32]", "time.steps=100"]),
        ("hills2d", [f"space.mesh={MESHES / 'torus.msh'}"]),
        ("hills2d", [f"space.mesh={MESHES / 'torus_graded.msh'}"]),
    ]:
        case = reference(name, *overrides)
        forward, summary, row = solve(case), invert(case).summary, {}
        for label, field, file in (
            ("u(·,0) %", "value", "value_t0"),
            ("m(·,T) %", "density", "density_t1"),
        ):
            points, values = table(name, file)
            row[label] = (
                100
                * np.linalg.norm(forward.sample(field, points) - values)
                / np.linalg.norm(values)
            )
        cells = case.space.mesh.name if case.space.mesh else "×".join(map(str, case.space.cells))
        yield {
            "case": name, "cells": cells, "degree": case.space.degree,
            "steps": f"{case.time.steps} {case.time.scheme}", **row,
            "b %": 100 * summary["obstacle_error"],
            "estimate %": 100 * (summary["discretization_error"] or np.nan),
            "sweeps": summary["pde_solves"],
        }  # fmt: skip


def automatic_weight(folder: Path) -> Rows:
    """H¹; hills2d at 12², degree 2, 24 steps; medians of 5 seeds, against 9 γ over 4 decades."""
    case = reference("hills2d", *QUICK, "space.cells=[12,12]", "space.degree=2", "time.steps=24")
    points, values = table("hills2d", "value_t0")
    for level in (1e-3, 1e-2):
        for count in (len(values), 300):
            errors = []
            for seed in range(5):
                chosen = np.random.default_rng(seed).permutation(len(values))[:count]
                data = noisy(points[chosen], values[chosen], level, seed)
                summary = invert(case, data, penalty="h1").summary
                sweep = summary["regularization"] * np.logspace(-2, 2, 9)
                best = min(_error(case, data, regularization=float(gamma)) for gamma in sweep)
                unstated = _error(case, data.replace(noise=None), penalty="h1")
                errors.append([summary["obstacle_error"], unstated, best])
            stated, unstated, best = 100 * np.median(errors, axis=0)
            yield {
                "noise %": 100 * level,
                "readings": count,
                "stated %": stated,
                "not stated %": unstated,
                "best γ %": best,
            }


def second_snapshot(folder: Path) -> Rows:
    """paper1d with 1 % noise, H¹ and automatic γ; median of 20 seeds."""
    case, errors = reference("paper1d", *QUICK, "inverse.penalty=h1"), []
    for seed in range(20):
        first = noisy(*table("paper1d", "value_t0"), 0.01, seed)
        second = noisy(*table("paper1d", "value_t0.2"), 0.01, seed + 100, time=0.2)
        errors.append([_error(case, first), _error(case, [first, second])])
    one, two = 100 * np.median(errors, axis=0)
    yield {"u(·,0) %": one, "and u(·,0.2) %": two, "reduction %": 100 * (1 - two / one)}


def sweeps(folder: Path) -> Rows:
    """Sweeps per inversion of the paper's 1D game, degree 1."""
    data = noisy(*table("paper1d", "value_t0"), 1e-3)
    for cells in (50, 200, 800):
        exact = example("paper1d", f"space.cells=[{cells}]")
        measured = reference("paper1d", f"space.cells=[{cells}]", "space.degree=1", QUICK[0])
        yield {
            "cells": cells,
            "exact": invert(exact).summary["pde_solves"],
            "exact, 0 ≤ b ≤ 0.25": invert(exact, lower=0, upper=0.25).summary["pde_solves"],
            "0.1 % noise, automatic γ, 0.02 ≤ b ≤ 0.22": invert(
                measured, data, penalty="h1", lower=0.02, upper=0.22
            ).summary["pde_solves"],
        }


def sharp_edge(folder: Path) -> Rows:
    """A disc; data from 40², degree 2, with 0.01 % noise; inverted on 48², degree 1."""
    settings = *QUICK, "game.obstacle=(x-0.4)^2 + (y-0.55)^2 < 0.2^2", "time.steps=20"
    fine = solve(reference("hills2d", *settings, "space.cells=[40,40]", "space.degree=2"))
    points = np.indices((48, 48)).reshape(2, -1).T / 48
    data = noisy(points, fine.sample("value", points), 1e-4)
    case = reference("hills2d", *settings, "space.cells=[48,48]", "space.degree=1")
    for penalty in ("h1", "tv"):
        summary = invert(case, data, penalty=penalty).summary
        sweep = summary["regularization"] * np.logspace(-1, 1, 5)
        best = min(
            _error(case, data, penalty=penalty, regularization=float(gamma)) for gamma in sweep
        )
        yield {
            "penalty": penalty,
            "automatic γ %": 100 * summary["obstacle_error"],
            "best γ %": 100 * best,
        }


def other_data(folder: Path) -> Rows:
    """hills2d as its case file stands, from other independent data."""
    case, files = reference("hills2d", QUICK[0]), REFERENCE / "hills2d"
    terms = {
        "hamiltonian": lambda x, p: np.hypot(*p) ** 3 / 3,
        "policy": lambda x, p: np.hypot(*p) * p,
    }
    cubic = fourier.solve(**fourier.CASES["hills2d"] | terms | {"shape": (96, 96)})
    runs = {
        "u(·,0)": (case, None),
        "exact ∂u/∂t(T)": (
            case,
            femfg.Data(kind="terminal_rate", file=files / "terminal_rate.csv"),
        ),
        "m(·,0.2) and m(·,1)": (
            case,
            [
                femfg.Data(kind="density", time=t, file=files / f"density_t{t}.csv")
                for t in (0.2, 1)
            ],
        ),
        "u(·,0) with H = p³/3": (
            reference("hills2d", QUICK[0], "game.hamiltonian=p^3/3"),
            femfg.Data(kind="value", values=femfg.Samples(cubic.points, cubic.value(0))),
        ),
    }
    unit = None
    for name, arguments in runs.items():
        summary = invert(*arguments).summary
        unit = unit or summary["seconds"]
        yield {
            "data": name,
            "b %": 100 * summary["obstacle_error"],
            "relative time": summary["seconds"] / unit,
        }


def stubborn(folder: Path) -> Rows:
    """Hard inversions in 1D. The data are femfg's own, from a finer grid."""
    m0, b = "exp(0.5*cos(2*pi*x))", "sin(2*pi*x) + 0.5*cos(4*pi*x + 1)"
    game = femfg.Game(
        diffusion=0.2, coupling="m^2", initial_density=m0, terminal_cost=0, obstacle=b
    )
    x, time = np.arange(100) / 100, femfg.Time(horizon=1, steps=60)
    for name, terms, kind, times, level, settings in [
        ("densities, TV and bounds", {"obstacle": "0.3 < x < 0.6"}, "density", (0.3, 0.8), 1e-3,
         {"penalty": "tv", "lower": 0, "upper": 1}),
        ("ε = 0.02, F = m³", {"diffusion": 0.02, "coupling": "m^3"}, "value", (0,), None, {}),
        ("exact m(·,T), kinked cost", {"terminal_cost": "abs(x - 0.5)"}, "density", (1,), None, {}),
    ]:  # fmt: skip
        posed = game.replace(**terms)
        fine = femfg.solve(posed, femfg.Space(cells=140), time.replace(steps=200))
        keys = {"kind": kind, "noise": level}
        data = [noisy(x, fine.sample(kind, x, t), level or 0, time=t, **keys) for t in times]
        try:
            found = femfg.invert(
                posed, femfg.Space(cells=50), time, data, inverse=femfg.Inverse(**settings)
            )
        except femfg.NotConvergedError as error:
            found = error.solution
        shown = "converged", "iterations", "obstacle_error"
        yield {"case": name, **{key: found.summary.get(key) for key in shown}}


def hard_regimes(folder: Path) -> Rows:
    """Default settings, same-grid u(·, 0): the paper's 1D game on 400 cells, and random games."""
    groups = {
        f"ε = {eps}": [example("paper1d", "space.cells=[400]", f"game.diffusion={eps}")]
        for eps in (0.1, 0.05, 0.02)
    }
    groups["30 random games"] = [
        femfg.Case(*random_game(seed), (femfg.Data(kind="value"),)) for seed in range(30)
    ]
    for name, cases in groups.items():
        results = []
        for case in cases:
            try:
                results.append((solve(case).summary, invert(case).summary))
            except femfg.NotConvergedError:
                continue
        yield {
            "games": name,
            "converged both ways": f"{len(results)} of {len(cases)}",
            "most iterations, forward": max(forward["iterations"] for forward, _ in results),
            "inverse": max(inverse["iterations"] for _, inverse in results),
            "largest error in b": max(inverse["obstacle_error"] for _, inverse in results),
        }


BENCHMARKS = (
    independent_data,
    automatic_weight,
    second_snapshot,
    sweeps,
    sharp_edge,
    other_data,
    hard_regimes,
    stubborn,
)
