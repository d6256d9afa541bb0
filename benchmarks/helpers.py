"""Small meshes on two ranks, which share whole tasks."""

from pathlib import Path

import numpy as np

import femfg
from benchmarks.commands import EXAMPLES, run
from benchmarks.games import Rows, example, solve
from femfg.case.case_file import write_case


def _experiments(folder: Path) -> list[Path]:
    """Four crowds on the hills, with F = c m² + d m unknown. The readings are from a finer grid."""
    base, files, random = example("hills2d", "space.cells=[12,12]"), [], np.random.default_rng(0)
    for number, (x, y) in enumerate(random.random((4, 2))):
        game = base.game.replace(
            initial_density=f"exp(0.8*cos(2*pi*(x - {x:.2f})) + 0.6*cos(2*pi*(y - {y:.2f})))"
        )
        points, finer = random.random((200, 2)), base.space.replace(cells=(16, 16))
        values = solve(femfg.Case(game, finer, base.time)).sample("value", points)
        values += 0.01 * random.standard_normal(len(values))
        np.savetxt(table := folder / f"crowd{number}.csv", np.c_[points, values], delimiter=",")
        unknown = {"c": {"guess": 0.5}, "d": {"guess": 0.3}}
        case = femfg.Case(
            game.replace(coupling="c*m^2 + d*m", parameters=unknown), base.space, base.time,
            (femfg.Data(kind="value", file=table, sigma=0.01),), femfg.Inverse(obstacle="given"),
        )  # fmt: skip
        files.append(table.with_suffix(".toml"))
        files[-1].write_text(write_case(case, folder))
    return files


def small_meshes(folder: Path) -> Rows:
    """The whole command on one rank, over that on two; and the same for its `seconds`."""
    (folder := (folder / "helpers").resolve()).mkdir(exist_ok=True)
    hills, coarse = EXAMPLES / "hills2d" / "case.toml", ("--set", "space.cells=[6,6]")
    run("invert", hills, *coarse, "--set", "data.noise=1e-3", "-o", fit := folder / "fit")
    for name, words in {
        "a band of 2,000 draws": ("forecast", fit, hills, *coarse, "--draws", 2000),
        "four experiments": ("invert", *_experiments(folder)),
        **{
            name: ("invert", EXAMPLES / name / "case.toml")
            for name in ("gates", "bottleneck", "hills2d", "paper1d", "paper2d")
        },
    }.items():
        one, two = (run(*words, ranks=ranks) for ranks in (1, 2))
        shifts = [
            abs(two["parameters"][key]["value"] - entry["value"]) / entry["std"]
            for key, entry in (one.get("parameters") or {}).items()
        ]
        yield {
            "run": name,
            "one rank s": one["wall"],
            "speed-up": one["wall"] / two["wall"],
            "of seconds": one["seconds"] / two["seconds"],
            "parameters move by std": max(shifts, default=""),
        }


BENCHMARKS = (small_meshes,)
