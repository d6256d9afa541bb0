"""Whether fits to measured crowds converge.

The tracks are not part of femfg. `--measured FOLDER` holds the archive's files, and in `runs` a
folder with a case.toml for each run. One of those must be called `gate`.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import femfg
from benchmarks.commands import command, release
from benchmarks.games import Rows, invert
from femfg.data.inputs import load_problem


def measured_runs(folder: Path, measured: Path) -> Rows:
    """The whole command with a warm cache, over the time that `gate` took in the last release."""
    runs = measured / "runs"
    old, gate = release(folder), (runs / "gate" / "case.toml").resolve()
    unit = min(command(gate, source=old)["wall"] for _ in range(2))
    for case in sorted(runs.resolve().glob("*/case.toml")):
        one, two = min((command(case) for _ in range(2)), key=_wall), command(case, ranks=2)
        yield {
            "run": case.parent.name,
            "steps": one["iterations"],
            "seconds": one["wall"],
            f"over {unit:.0f} s": one["wall"] / unit,
            "two ranks": two["wall"] / unit,
        }


def measured_variants(folder: Path, measured: Path) -> Rows:
    """Each run with other settings. The distance is that of b, in its standard deviations."""
    for file in sorted(measured.glob("runs/*/case.toml")):
        yield from variants(file)


def variants(file: Path) -> Rows:
    first = None
    for name, case in _changed(femfg.read_case(file)):
        try:
            found = invert(case)
        except femfg.NotConvergedError as error:
            found = error.solution
        first = first or found
        yield {
            "run": file.parent.name,
            "change": name,
            **{key: found.summary[key] for key in ("stop", "iterations", "seconds")},
            "distance": _distance(found, first) if "guesses" in name else "",
        }


def _changed(case: femfg.Case) -> Iterator[tuple[str, femfg.Case]]:
    def but(**parts: object) -> femfg.Case:
        return femfg.Case(**vars(case) | parts)

    space, game, (block,) = case.space, case.game, case.data
    yield "none", case
    for factor in (0.7, 1.4):
        if space.polygon:
            sized = space.replace(cell_size=f"{factor}*({space.cell_size})")
        else:
            sized = space.replace(cells=[round(count / factor) for count in space.cells])
        yield f"cells × {factor}", but(space=sized)
    for factor in (0.2, 5) if game.parameters else ():
        guesses = {name: p.replace(guess=factor * p.guess) for name, p in game.parameters.items()}
        yield f"guesses × {factor}", but(game=game.replace(parameters=guesses))
    (tracks,) = load_problem(case, inverting=True).data
    for name, rest in (("odd ids", 1), ("even ids", 0)):
        kept = tracks.ids % 2 == rest
        half = femfg.Tracks(tracks.ids[kept], tracks.times[kept], tracks.points[kept])
        yield name, but(data=(block.replace(file=None, values=half),))


def _distance(found: femfg.Solution, first: femfg.Solution) -> float:
    b, other, std = (
        run.function(name).x.array
        for run, name in ((found, "obstacle"), (first, "obstacle"), (first, "obstacle_std"))
    )
    return float(np.linalg.norm(b - other) / np.linalg.norm(std))


def _wall(summary: dict) -> float:
    return summary["wall"]


BENCHMARKS = (measured_runs, measured_variants)
