"""The wider games: beside other solvers, on finer grids, and at ten times the size."""

import math
import tempfile
from collections import Counter
from pathlib import Path
from unittest.mock import patch

import numpy as np

import femfg
from benchmarks import savings
from benchmarks.games import Rows, example, solve
from benchmarks.newton_baseline import Room
from benchmarks.random_rooms import WEIDMANN
from benchmarks.scale import measure
from benchmarks.waiting import timed, write
from benchmarks.walkers_baseline import Walkers
from femfg.game import linearization

_BLOB = "10*exp(-100*((x {0} 0.3)^2 + (y {0} 0.3)^2)) + 0.1"
_HILLS = femfg.Game(
    diffusion=0.1, coupling="m", obstacle="sin(2*pi*x)*cos(2*pi*y)", terminal_cost=0,
    initial_density="exp(cos(2*pi*x) + 0.5*sin(2*pi*y))",
)  # fmt: skip


def route(cell_size: float = 0.5) -> femfg.Case:
    """200 walkers choose between a near exit of 1 m and a far one of 2 m."""
    exits = "x < 0.01 and abs(y - 3.5) < 0.5", "x > 19.99 and abs(y - 4) < 1"
    game = femfg.Game(
        speed=WEIDMANN.formula, initial_density="x < 10", mass=200,
        boundary=[femfg.Boundary(kind="exit", where=where) for where in exits],
    )  # fmt: skip
    space = femfg.Space(polygon="POLYGON ((20 0, 20 8, 0 8, 0 0, 20 0))", cell_size=cell_size)
    return femfg.Case(game, space, femfg.Time(horizon=90, steps=40))


def two_bars(cells: int = 32) -> femfg.Case:
    """After Yu, Xiao, Chen and Lai: a crowd passes two bars, without diffusion."""
    game = femfg.Game(
        diffusion=0, coupling="0.1*log(m)",
        obstacle="0.5*((-0.1 < x < -0.05 and y < 0) or (0.05 < x < 0.1 and y > 0))",
        initial_density=_BLOB.format("+"), terminal_cost=f"log(m/({_BLOB.format('-')}))",
    )  # fmt: skip
    space = femfg.Space(
        cells=(cells, cells), origin=(-0.5, -0.5), periodic=False, degree=1, stabilization="upwind"
    )
    return femfg.Case(game, space, femfg.Time(horizon=1, steps=16, scheme="euler"))


def _weidmann(m: np.ndarray) -> np.ndarray:
    return 1.34 * (1 - np.exp(-1.913 * (1 / (m + 1e-9) - 1 / 5.4)))


def _walkers_in_scipy() -> int:
    room = Room(
        (0, 0), (20, 8), 0.5, lambda x, y: (x > 0) & (x < 20) & (y > 0) & (y < 8),
        lambda x, y: (x < 0) & (abs(y - 3.5) < 0.5) | (x > 20) & (abs(y - 4) < 1),
    )  # fmt: skip
    start = 200 * (room.x < 10) / (np.sum(room.x < 10) * room.h**2)
    Walkers(room, _weidmann, start, 90, 40).solve()
    return room.n


def against_scipy(folder: Path) -> Rows:
    """Walkers and Huggett's economy beside the usual schemes in SciPy; the best of three turns."""
    for name, baseline, case in [
        ("walkers", _walkers_in_scipy, route(0.55)),
        ("huggett", lambda: len(savings.equilibrium(0.05, 4000)[1]), example("huggett")),
    ]:
        turns = [(timed(baseline), solve(case).summary) for _ in range(3)]
        theirs, nodes = min(turn[0] for turn in turns)
        ours = min((turn[1] for turn in turns), key=lambda summary: summary["seconds"])
        yield {
            "game": name,
            "nodes": f"{nodes} and {ours['dofs']}",
            "SciPy s": theirs,
            "femfg s": ours["seconds"],
            "ratio": theirs / ours["seconds"],
        }


def _products(case: femfg.Case) -> tuple[dict, Counter[int]]:
    """The summary, and GMRES's products with Newton's Jacobian by the size of their vectors."""
    counts, gmres = Counter[int](), linearization.gmres

    def counting(comm, operator, *rest, **keys):
        return gmres(comm, lambda x: counts.update([x.size]) or operator(x), *rest, **keys)

    with patch.object(linearization, "gmres", counting):
        return solve(case).summary, counts


def products(folder: Path) -> Rows:
    """Without diffusion, with the cells halved. Products on coarser meshes count by their size."""
    for name, cases in {
        "two bars": (two_bars(32), two_bars(64)),
        "walkers": (route(0.5), route(0.25)),
    }.items():
        for summary, counts in map(_products, cases):
            yield {
                "game": name,
                **{key: summary[key] for key in ("dofs", "iterations", "seconds")},
                "on its own mesh": counts[max(counts)],
                "in all": sum(size * count for size, count in counts.items()) / max(counts),
            }


def _on_a_box(game: femfg.Game, cells: int = 64, **keys: object) -> femfg.Case:
    space = femfg.Space(cells=(cells, cells), degree=1, **keys)
    return femfg.Case(game, space, femfg.Time(horizon=0.5, steps=30))


def _features() -> dict[str, femfg.Case]:
    kernel = _HILLS.replace(aggregates={"felt": {"kernel": "exp(-r^2/0.02)"}}, coupling="10*felt")
    room = femfg.Space(
        polygon="POLYGON ((0 0, 1 0, 1 0.5, 0.5 0.5, 0.5 1, 0 1, 0 0))", cell_size=0.015, degree=1
    )
    market = {"price": {"such_that": "vx*m", "equals": 0.1}}
    both = {"well": {"switch": {"ill": "m_ill"}}, "ill": {"switch": {"well": 0.5}}}
    games = {
        "an integral": _HILLS.replace(aggregates={"mean": "x*m"}, coupling="m + mean*x"),
        "a kernel": kernel,
        "a market": _HILLS.replace(aggregates=market, hamiltonian="p^2/2 - price*px"),
        "a discount": _HILLS.replace(discount=0.5),
        "diffusion by axis": _HILLS.replace(diffusion=("0.1 + 0.05*sin(2*pi*y)", 0.2)),
        "switching": _HILLS.replace(populations=both),
        "the planner": _HILLS.replace(cooperative=True),
        "a final density": _HILLS.replace(terminal_cost=None, final_density="exp(sin(2*pi*x))"),
    }
    return {name: _on_a_box(game) for name, game in games.items()} | {
        "a kernel on a polygon": femfg.Case(kernel, room, femfg.Time(horizon=0.5, steps=30)),
        "no diffusion": two_bars(24),
        "walkers": route(0.8),
        "a one-sided H": example("huggett"),
    }


def _larger(case: femfg.Case) -> list[str]:
    """The settings for ten times the nodes, and for ten times the steps."""
    space, steps = case.space, [f"time.steps={10 * (case.time.steps or 0)}"]
    if space.polygon is not None:
        nodes = f"space.cell_size={float(space.cell_size) / math.sqrt(10)}"
    else:
        nodes = f"space.cells={[round(n * 10 ** (1 / len(space.cells))) for n in space.cells]}"
    return [nodes, *steps * (not case.time.stationary)]


def tenfold_features(folder: Path) -> Rows:
    """The whole command for each kind of game, with ten times the nodes, and then the steps."""
    for name, case in _features().items():
        with tempfile.TemporaryDirectory() as scratch:
            file = write(case, Path(scratch))
            _, first, *others = (
                measure(*more, case=file, verb="solve")
                for more in ([], [], *([setting] for setting in _larger(case)))
            )
        for run in others:
            yield {
                "feature": name,
                "size": run["dofs"] * (run["steps"] or 1) / (first["dofs"] * (first["steps"] or 1)),
                "seconds": run["seconds"],
                "time": run["seconds"] / first["seconds"],
                "iterations": f"{first['iterations']} and {run['iterations']}",
                "peak GB": run["peaks"][0],
                "memory": run["peaks"][0] / first["peaks"][0],
                "model over peak": run["model"] / run["peaks"][0],
            }


BENCHMARKS = (against_scipy, products, tenfold_features)
