"""Random mixtures of all that a game may have, from the solve to a saved result."""

from collections import Counter
from pathlib import Path

import numpy as np

import femfg
from benchmarks.games import Rows

_ROOM = "POLYGON ((0 0, 1 0, 1 0.6, 0.6 0.6, 0.6 1, 0 1, 0 0))"
_FEATURES = (
    *("integral", "kernel", "flow", "market", "discount", "axes", "rough", "switch", "planning"),
    *("planner", "start", "field", "congestion", "smoothing", "doors", "walkers"),
)


def random_case(seed: int) -> tuple[femfg.Case, list[str]]:
    random = np.random.default_rng([seed, 33])
    features = list(map(str, random.choice(_FEATURES, random.integers(1, 5), replace=False)))
    dimension, stationary = random.choice([1, 2, 3], p=[0.7, 0.26, 0.04]), random.random() < 0.25
    stationary &= "planning" not in features
    upwind, doors = (
        "walkers" in features or random.random() < 0.3,
        {"doors", "walkers"} & {*features},
    )
    meshed = dimension == 2 and random.random() < 0.4
    keys = {
        "cells": [(24, 8, 4)[dimension - 1]] * dimension,
        "periodic": not doors and random.random() < 0.4,
    }
    keys = {"polygon": _ROOM, "cell_size": 0.15} if meshed else keys
    space = femfg.Space(
        **keys, degree=1 if upwind else 2, stabilization="upwind" if upwind else "none"
    )
    scheme = "euler" if upwind or random.random() < 0.2 else "second-order"
    time = (
        femfg.Time(stationary=True)
        if stationary
        else femfg.Time(horizon=0.6, steps=16, scheme=scheme)
    )
    solver = femfg.Solver(
        method="newton" if random.random() < 0.3 else "auto",
        estimate_error=bool(random.random() < 0.3),
        start={"density": "1 + 0.5*cos(2*pi*x)", "value": "0.1*sin(2*pi*x)"}
        if "start" in features
        else None,
    )
    game = _game({*features}, dimension, stationary, random)
    features += [f"{dimension}D", *["stationary"] * stationary, *["upwind"] * upwind]
    return femfg.Case(game, space, time, solver=solver), features


def _game(
    has: set[str], dimension: int, stationary: bool, random: np.random.Generator
) -> femfg.Game:
    a, b, c = random.uniform(0.3, 1, 3)
    keys = {"diffusion": 0.2 * a, "obstacle": f"1 + {b}*sin(2*pi*x)", "aggregates": {"heads": "m"}}
    cost, drift, named, end = [f"{0.3 * c}*m"], [], keys["aggregates"], "0.2*cos(2*pi*x)"
    flow = "vx_a*m_a + vx_b*m_b" if "switch" in has else "vx*m"
    if "integral" in has:
        named["mean"], end = "cos(2*pi*x)*m", f"{end} + 0.1*mean*cos(2*pi*x)"
        cost.append("0.5*mean*cos(2*pi*x)")
    if "kernel" in has:
        named["felt"] = {"kernel": f"exp(-((rx - {0.1 * a})^2 + r^2)/0.05)"}
        cost.append("felt")
    if "flow" in has:
        named["flow"] = flow
        drift.append("0.3*flow")
    if "market" in has:
        named["price"] = (
            {"such_that": "cos(2*pi*x)*m", "equals": 0.05}
            if stationary
            else {"such_that": flow, "equals": "0.2*sin(4*t)"}
        )
        cost += ["price*cos(2*pi*x)"] * stationary
        drift += ["price"] * (not stationary)
    if "field" in has:
        keys["parameters"] = {
            "wind": 0.3 * np.sin(2 * np.pi * np.indices((12,) * dimension)[0] / 12)
        }
        drift.append("wind")
    if "smoothing" in has:
        keys["smoothing"] = 0.1
        cost.append("0.2*ms")
    if has & {"axes", "rough"}:
        first = f"{0.2 * a}*(1 + 0.5*sin(2*pi*x))" if "rough" in has else 0.2 * a
        keys["diffusion"] = [first, 0.1, 0.15][:dimension] if "axes" in has else first
    keys |= {"coupling": " + ".join(cost), "cooperative": "planner" in has}
    keys |= {"discount": 0.5 * b} if "discount" in has else {}
    if "walkers" in has:
        keys["speed"] = f"exp(-0.2*m + {' + '.join(drift) or 0})"
    else:
        keys["hamiltonian"] = (
            f"p^2/(2*(1 + m)^{0.5 * ('congestion' in has)}) + ({' + '.join(drift) or 0})*px"
        )
    if has & {"doors", "walkers"}:
        out = femfg.Boundary(
            kind="exit", where="x > 0.99", cost="0.1*heads" if random.random() < 0.3 else None
        )
        keys["boundary"] = femfg.Boundary(kind="entrance", where="x < 0.01", flux=0.3), out
    if not stationary:
        keys["initial_density"] = "exp(0.5*cos(2*pi*x))"
        keys |= (
            {"final_density": "exp(0.4*sin(2*pi*x))"}
            if "planning" in has
            else {"terminal_cost": end}
        )
    if "switch" in has:
        keys["populations"] = {
            "a": {"switch": {"b": f"{a}*m_b + 0.5"}},
            "b": {"switch": {"a": c}, "obstacle": 1.5},
        }
    return femfg.Game(**keys)


def outcome(seed: int, folder: Path) -> tuple[str, list[str], np.ndarray | str]:
    """How it ends; and a fingerprint of the density, or the message."""
    case, features = random_case(seed)
    try:
        solution = femfg.solve(case.game, case.space, case.time, solver=case.solver)
    except (femfg.InputError, femfg.NotConvergedError) as error:
        return (
            "refused" if isinstance(error, femfg.InputError) else "not converged",
            features,
            str(error),
        )
    solution.save(folder / "combination")
    points = 0.05 + 0.5 * np.random.default_rng(0).random((8, len(case.space.cells or "xy")))
    summary, stored = solution.summary, femfg.load(folder / "combination")
    density, heads = solution.sample("density", points), np.ravel(summary["aggregates"]["heads"])
    # An equilibrium leaves nothing to gain, unless it is the planner's.
    gain = 0 if case.game.cooperative else summary["exploitability"]
    faults = {
        "mass": summary["mass_error"] > 1e-7 or not np.allclose(heads, summary["population"]),
        "stored": not np.allclose(stored.sample("density", points), density),
        "exploitable": gain > 1e-6,
        "anarchy": (summary.get("price_of_anarchy") or 1) < 1 - 1e-4 and not case.time.stationary,
    }
    return " ".join(name for name, found in faults.items() if found) or "sound", features, density


def random_combinations(folder: Path) -> Rows:
    """200 of them.

    One is sound if its masses balance, nobody gains by deviating, and it reopens.
    """
    yield dict(Counter(outcome(seed, folder)[0] for seed in range(200)))


BENCHMARKS = (random_combinations,)
