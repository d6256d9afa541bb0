"""The field's standard games against their answers, and what the wider game costs."""

import json
import time
import tracemalloc
from collections.abc import Iterator
from functools import cache, reduce
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import femfg
from benchmarks.games import Rows

EXAMPLES = Path(femfg.__file__).parent / "examples"
#: A folder for each game. `expected.json` names an `aggregate`, a `field` or a `summary` entry, and
#: has its answer as `value` or in the last column of `file`. `within` is a relative error.
ANSWERS = Path(__file__).parents[1] / "tests" / "data" / "games"
GAMES = sorted(folder.name for folder in ANSWERS.iterdir())
_QUICK = femfg.Solver(estimate_error=False)


@cache
def run(name: str, overrides: tuple[str, ...] = (), inverted: bool = False) -> femfg.Solution:
    case = femfg.read_case(
        EXAMPLES / name / "case.toml", ["solver.estimate_error=false", *overrides]
    )
    if inverted:
        inverse = case.inverse.replace(estimate_error=False)
        return femfg.invert(case.game, case.space, case.time, case.data, inverse=inverse)
    return femfg.solve(case.game, case.space, case.time, solver=case.solver)


def errors(name: str) -> Iterator[tuple[str, float, float]]:
    """What is compared, its relative error, and what is allowed."""
    for check in json.loads((ANSWERS / name / "expected.json").read_text()):
        solution, rows = run(name, tuple(check.get("set", ())), "invert" in check), None
        if "file" in check:
            (path,) = (
                p for home in (ANSWERS, EXAMPLES) if (p := home / name / check["file"]).exists()
            )
            rows = np.loadtxt(path, delimiter=",", skiprows=1)
        if "field" in check:
            whose = check.get("population")
            found = solution.sample(check["field"], rows[:, :-1], check["time"], population=whose)
        elif "aggregate" in check:
            found = solution.summary["aggregates"][check["aggregate"]]
            found = found if rows is None else np.interp(rows[:, 0], solution.times, found)
        else:
            found = reduce(dict.get, check["summary"].split("."), solution.summary)
        pair = np.array(
            [np.ravel(found), np.ravel(check["value"] if rows is None else rows[:, -1])]
        )
        found, wanted = pair - check.get("mean_free", False) * pair.mean(axis=1, keepdims=True)
        sizes = (np.linalg.norm(x, check.get("norm")) for x in (found - wanted, wanted))
        label = check.get("file") or check.get("aggregate") or check["summary"]
        yield f"{label} {' '.join(check.get('set', ()))}", np.divide(*sizes), check["within"]


def gallery(folder: Path) -> Rows:
    """The relative error of each standard game. It also draws the pictures of the gallery."""
    for name in GAMES:
        for label, error, allowed in errors(name):
            row = {"game": name, "of": label, "error": error, "allowed": allowed}
            yield row | {"iterations": run(name).summary["iterations"]}
        _draw(name).savefig(folder / f"{name}.png", dpi=80)


def _draw(name: str) -> Figure:
    solution, figure = run(name), Figure((8, 2.5), layout="constrained")
    data, (left, right) = (
        solution.to_xarray(200 if name != "kinetic" else 64),
        figure.subplots(1, 2),
    )
    names = [f"density_{own}" for own in solution.summary.get("populations", ())] or ["density"]
    if "y" in data.coords:
        for axes, field in ((left, data.density.isel(t=-1)), (right, data.value.isel(t=0))):
            field.T.plot(ax=axes, cmap="magma" if axes is left else "viridis")
        return figure
    if "t" not in data.coords:
        for own in names:  # The first point may hold all who are at the limit of debt.
            data[own][1:].plot(ax=left, label=own.removeprefix("density_"))
            data[own.replace("density", "value")].plot(ax=right)
        left.set(ylabel="density", xlim=(None, 1.0 if names[1:] else None))
        right.set(ylabel="value")
        left.legend() if names[1:] else None
        return figure
    data[names[0]].plot(ax=left, cmap="magma", vmin=0)
    if numbers := solution.summary.get("aggregates"):
        first = next(iter(numbers))
        right.plot(solution.times, numbers[first], label="equilibrium")
        right.set(xlabel="t", ylabel=first)
        if name == "linear_quadratic":
            planned = run(name, ("game.cooperative=true",)).summary["aggregates"][first]
            right.plot(solution.times, planned, label="planner")
            right.legend()
    elif name == "traffic":  # Its value is 0 everywhere.
        for step in (0, len(data.t) // 2, -1):
            data.density[step].plot(ax=right, label=f"t = {data.t[step]:.2f}")
        right.set(title="")
        right.legend()
    else:
        data[names[-1] if names[1:] else "value"].plot(
            ax=right, cmap="magma" if names[1:] else "viridis"
        )
    return figure


def _iteration(game: femfg.Game, space: femfg.Space, steps: int) -> float:
    """The least seconds of one policy iteration."""
    history = femfg.solve(game, space, femfg.Time(horizon=0.2, steps=steps), solver=_QUICK).summary[
        "history"
    ]
    return float(np.quantile(np.diff([record["seconds"] for record in history]), 0.25))


def aggregate_cost(folder: Path) -> Rows:
    """The time of an iteration on a periodic box of 256², over that of the local game."""
    local = femfg.Game(
        diffusion=0.2, coupling="m", obstacle="sin(2*pi*x)*cos(2*pi*y)", terminal_cost=0,
        initial_density="exp(cos(2*pi*x) + 0.5*sin(2*pi*y))",
    )  # fmt: skip
    games = {
        "an integral": {"aggregates": {"mean": "x*m"}, "coupling": "m + mean*x"},
        "one with a sine": {
            "aggregates": {"mean": "sin(2*pi*x)*m"},
            "coupling": "m + mean*sin(2*pi*x)",
        },
        "a kernel": {"aggregates": {"felt": {"kernel": "exp(-r^2/0.02)"}}, "coupling": "10*felt"},
    }
    for degree, steps in ((1, 16), (3, 8)):
        space = femfg.Space(cells=(256, 256), degree=degree)
        base = _iteration(local, space, steps)
        yield {"degree": degree} | {
            n: _iteration(local.replace(**keys), space, steps) / base for n, keys in games.items()
        }


def kernel_growth(folder: Path) -> Rows:
    """A kernel on the mesh of an L-shaped room, at ten times the nodes."""
    room = "POLYGON ((0 0, 1 0, 1 0.5, 0.5 0.5, 0.5 1, 0 1, 0 0))"
    game = femfg.Game(
        diffusion=0.1, aggregates={"felt": {"kernel": "exp(-r^2/0.02)"}}, coupling="10*felt",
        obstacle="x*y", terminal_cost=0, initial_density="exp(-4*x)",
    )  # fmt: skip
    first = None
    for size in (0.03, 0.03, 0.03 / 10**0.5):  # The first run compiles.
        tracemalloc.start()
        start, space = time.perf_counter(), femfg.Space(polygon=room, cell_size=size, degree=2)
        solution = femfg.solve(game, space, femfg.Time(horizon=0.5, steps=16), solver=_QUICK)
        row = np.array(
            [
                solution.summary["dofs"],
                time.perf_counter() - start,
                tracemalloc.get_traced_memory()[1],
            ]
        )
        tracemalloc.stop()
        first = row if size == 0.03 else first
    yield dict(zip(("nodes", "time", "memory of arrays"), row / first, strict=True))


def warm_starts(folder: Path) -> Rows:
    """From the solution of a game whose diffusion, or whose discount, is 1 % larger."""
    for name in (name for name in GAMES if name != "traffic"):
        case, earlier = femfg.read_case(EXAMPLES / name / "case.toml"), run(name)
        key = "diffusion" if case.game.diffusion else "discount"
        value, row = getattr(case.game, key), {"game": name}
        smaller = [x / 1.01 for x in value] if isinstance(value, tuple) else f"({value})/1.01"
        game = case.game.replace(**{key: value / 1.01 if isinstance(value, float) else smaller})
        cold, warm = (
            femfg.solve(game, case.space, case.time, solver=_QUICK.replace(start=start)).summary
            for start in (case.solver.start, earlier)
        )
        row |= {"cold": cold["iterations"], "warm": warm["iterations"]}
        yield row | {"sweeps over cold": warm["pde_solves"] / cold["pde_solves"]}


BENCHMARKS = (gallery, warm_starts)
COSTS = (aggregate_cost, kernel_growth)
