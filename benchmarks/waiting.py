"""Queues, forecasts and large rooms, each beside a run that sets its scale."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import femfg
from benchmarks import newton_baseline
from benchmarks.commands import EXAMPLES
from benchmarks.games import REFERENCE, Rows, example, invert, solve
from benchmarks.queues import LAWS
from benchmarks.scale import measure
from femfg.case.case_file import write_case

_GATE = "POLYGON ((-.25 -1, .25 -1, .25 0, 2.75 0, 2.75 6.5, -2.75 6.5, -2.75 0, -.25 0, -.25 -1))"
#: The baseline takes NumPy's functions.
_SPEEDS = {
    "Greenshields": lambda m: np.maximum(1.2 * (1 - m / 8), 0.02),
    "exponential": LAWS["exponential"].speed,
}
_SQUARE = "POLYGON ((0 0, 1 0, 1 1, 0 1, 0 0))"


def queue(law: str, cell_size: float) -> femfg.Case:
    """75 people leave through a gate of 0.5 m."""
    game = femfg.Game(
        diffusion=0.02, hamiltonian=f"({LAWS[law].formula})^2 * p^2/2", coupling=0, obstacle=0.5,
        initial_density="0.3 < y < 5.5", mass=75, terminal_cost="0.5*sqrt(x^2 + (y + 1)^2)",
        boundary=[femfg.Boundary(kind="exit", where="y < -0.99")],
    )  # fmt: skip
    space = femfg.Space(polygon=_GATE, cell_size=cell_size, degree=1, stabilization="upwind")
    return femfg.Case(game, space, femfg.Time(horizon=90, steps=45, scheme="euler"))


def _baseline(law: str) -> tuple[int, int]:
    """Its unknowns in space, and its Newton steps."""
    room = newton_baseline.Room(
        (-2.75, -1), (2.75, 6.5), 0.25,
        lambda x, y: (abs(x) < np.where(y > 0, 2.75, 0.25)) & (y > -1) & (y < 6.5),
        lambda x, y: y < -1,
    )  # fmt: skip
    start = 1.0 * ((room.y > 0.3) & (room.y < 5.5))
    start *= 75 / (start.sum() * room.h**2)
    cost = 0.5 * np.hypot(room.x, room.y + 1)
    return room.n, newton_baseline.Game(room, _SPEEDS[law], 0.5, start, cost, 90, 45).solve(0.02)[2]


def timed[T](run: Callable[..., T], *arguments: object, **keys: object) -> tuple[float, T]:
    start, result = time.perf_counter(), run(*arguments, **keys)
    return time.perf_counter() - start, result


def against_newton(folder: Path) -> Rows:
    """A queue beside Newton's method in SciPy, with 45 steps; the best of three turns each."""
    for law in _SPEEDS:
        turns = [(timed(_baseline, law), solve(queue(law, 0.275)).summary) for _ in range(3)]
        theirs, (unknowns, steps) = min(turn[0] for turn in turns)
        ours = min((turn[1] for turn in turns), key=lambda summary: summary["seconds"])
        yield {
            "law": law,
            "unknowns": f"{unknowns} and {ours['dofs']}",
            "iterations": f"{steps} and {ours['iterations']}",
            "baseline s": theirs,
            "femfg s": ours["seconds"],
            "ratio": theirs / ours["seconds"],
        }


def band_cost(folder: Path) -> Rows:
    """A forecast with the band of 50 draws, over one without; the best of two turns each."""
    gates, room = example("gates"), example("bottleneck")
    wider = femfg.read_case(Path(femfg.__file__).parent / "examples" / "gates" / "wider.toml")
    hills = example("hills2d", "data.noise=0.001")
    for name, fit, case in [
        ("a speed law, at a wider gate", gates, wider),
        ("b and two parameters, in the bottleneck", room, room),
        ("b, in hills2d", hills, hills),
    ]:
        game = case.game if fit is gates else case.game.replace(obstacle=None)
        run = invert(fit), game, case.space, case.time, case.data if fit is room else ()
        turns = [
            [timed(femfg.forecast, *run, solver=case.solver, draws=draws) for draws in (0, 50)]
            for _ in range(2)
        ]
        alone, with_band = np.min([[seconds for seconds, _ in turn] for turn in turns], axis=0)
        yield {
            "unknowns": name,
            "linearised": turns[0][1][1].summary["forecast"]["linearized"],
            "solve s": alone,
            "with the band s": with_band,
            "ratio": with_band / alone,
        }


def polygon_against_box(folder: Path) -> Rows:
    """The paper's 2D inversion with walls, on 65,000 nodes."""
    space = femfg.Space(polygon=_SQUARE, cell_size=0.00422, degree=1)
    case, bare = (
        femfg.Case(**vars(example("paper2d")) | {"space": space}),
        "inverse.estimate_error=false",
    )
    for ranks in (1, 2):
        box = measure("space.cells=[256,256]", "space.periodic=[false,false]", bare, ranks=ranks)
        with tempfile.TemporaryDirectory() as scratch:
            room = measure(bare, case=write(case, Path(scratch)), ranks=ranks)
        yield {
            "ranks": ranks,
            "unknowns": f"{room['dofs']} and {box['dofs']}",
            "polygon s": room["seconds"],
            "box s": box["seconds"],
            "ratio": room["seconds"] / box["seconds"],
            "peak GB": max(room["peaks"]),
            "modelled GB": room["model"],
        }


def write(case: femfg.Case, folder: Path) -> Path:
    (file := folder / "case.toml").write_text(write_case(case, folder))
    return file


def tenfold(folder: Path) -> Rows:
    """The whole command with ten times the nodes, or the steps."""
    with tempfile.TemporaryDirectory() as scratch:
        jam = write(queue("Greenshields", 0.29), Path(scratch))
        room = EXAMPLES / "bottleneck" / "case.toml"
        size = example("bottleneck").space.cell_size
        for name, verb, case, finer, longer in [
            ("a queue", "solve", jam, "space.cell_size=0.087", "time.steps=450"),
            ("a fit to tracks", "invert", room, f"space.cell_size=0.31*{size}", "time.steps=660"),
        ]:
            runs = [measure(*more, case=case, verb=verb) for more in ([], [], [finer], [longer])]
            for run in runs[1:]:
                yield {
                    "run": name,
                    **{key: run[key] for key in ("dofs", "steps", "iterations", "pde_solves")},
                    "seconds": run["seconds"],
                    "over the first": run["seconds"] / runs[1]["seconds"],
                    "peak GB": run["peaks"][0],
                    "modelled GB": run["model"],
                }


def memory(folder: Path) -> Rows:
    """The peak of the whole command, beside the estimate by which a run is refused."""
    hills = "space.cells=[96,96]", "space.degree=1", "time.steps=100"
    paper, streams = EXAMPLES / "paper2d" / "case.toml", REFERENCE / "counterflow1d" / "case.toml"
    unknown = "parameters.c={guess=2.0}", "game.coupling=c*m^2", "data.noise=0.001"
    with tempfile.TemporaryDirectory() as scratch:
        each = {name: {"coupling": "0.3*m + 0.1*m_all"} for name in "abcd"}
        four = example("paper2d").game.replace(populations=each)
        many = write(
            femfg.Case(**vars(example("paper2d")) | {"game": four, "data": ()}), Path(scratch)
        )
        for name, verb, case, settings in [
            ("Newton", "solve", paper, [*hills, "solver.method=newton"]),
            ("congestion", "solve", paper, [*hills, "game.hamiltonian=p^2/(2 + m)"]),
            ("four populations", "solve", many, hills),
            ("two, in 1D", "invert", streams, ["space.cells=[600]", "time.steps=400"]),
            ("a parameter", "invert", EXAMPLES / "hills2d" / "case.toml", [*hills, *unknown]),
            ("a speed law", "invert", EXAMPLES / "gates" / "case.toml", []),
        ]:
            run = measure(*settings, case=case, verb=verb)
            peak = run["peaks"][0]
            yield {
                "run": name,
                "peak GB": peak,
                "modelled GB": run["model"],
                "ratio": run["model"] / peak,
            }


BENCHMARKS = (against_newton, band_cost, polygon_against_box, tenfold, memory)
