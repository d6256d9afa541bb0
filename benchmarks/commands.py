"""What a user waits for: the whole command, in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import error_bars
from benchmarks.games import REFERENCE, ROOT, Rows, example, invert

#: The last release.
RELEASE = "a2c4711"
HILLS, EXAMPLES = REFERENCE / "hills2d", ROOT / "femfg" / "examples"
#: An installed package has its bytecode.
_BYTECODE = {"PYTHONDONTWRITEBYTECODE": ""}


def command(
    case: Path, *overrides: str, source: Path = ROOT, ranks: int = 1,
    **env: str,
) -> dict:  # fmt: skip
    """The summary of `femfg invert` from this source tree, with the wall time as `wall`."""
    settings = [word for setting in overrides for word in ("--set", setting)]
    launcher = [str(Path(sys.executable).with_name("mpirun")), "-n", str(ranks)] * (ranks > 1)
    femfg = [*launcher, sys.executable, "-m", "femfg"]
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        subprocess.run(
            [*femfg, "invert", str(case), "-o", folder, *settings],
            cwd=source, env=os.environ | {"PYTHONPATH": str(source)} | _BYTECODE | env,
            stdin=subprocess.DEVNULL, capture_output=True, check=True,
        )  # fmt: skip
        wall = time.perf_counter() - start
        return json.loads(Path(folder, "summary.json").read_text()) | {"wall": wall}


def release(folder: Path) -> Path:
    """The source tree of the last release."""
    (tree := (folder / RELEASE).resolve()).mkdir(exist_ok=True)
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True)
    subprocess.run(["tar", "x"], cwd=tree, input=archive.stdout, check=True)
    return tree


def against_release(folder: Path) -> Rows:
    """The whole command beside the last release, with a warm cache; the best of four turns each."""
    old = release(folder)
    samples = error_bars.readings(300, 1e-3, 0).values
    np.savetxt(sensors := old / "sensors.csv", np.c_[samples.points, samples.values], "%.9f", ",")
    for name, run in {
        "hills2d, exact u(·,0)": (HILLS / "case.toml",),
        "300 noisy sensors": (HILLS / "case.toml", f"data.file={sensors}", "data.noise=1e-3"),
    }.items():
        turns = [[command(*run, source=source)["wall"] for source in (old, ROOT)] for _ in range(4)]
        then, now = np.min(turns, axis=0)
        yield {"run": name, f"{RELEASE} s": then, "now s": now, "ratio": then / now}


def first_run(folder: Path) -> Rows:
    """The whole command on an empty cache, and again."""
    for label, name, source in [
        (f"hills2d, {RELEASE}", "hills2d", release(folder)),
        ("hills2d", "hills2d", ROOT),
        ("bottleneck", "bottleneck", ROOT),
    ]:
        with tempfile.TemporaryDirectory() as cache:
            case = EXAMPLES / name / "case.toml"
            first, second = (command(case, source=source, FEMFG_CACHE=cache) for _ in range(2))
        yield {"example": label, "first s": first["wall"], "second s": second["wall"]}


def mesh_against_box(folder: Path) -> Rows:
    """`seconds` of hills2d from same-grid u(·, 0), on a Gmsh mesh with walls and on a torus."""
    plaza = f"space.mesh={ROOT / 'meshes' / 'plaza.msh'}"
    for degree in (1, 3):
        settings = f"space.degree={degree}", "inverse.estimate_error=false"
        mesh = _best(plaza, *settings)
        cells = round(mesh["dofs"] ** 0.5 / degree)
        box = _best(f"space.cells=[{cells},{cells}]", *settings)
        yield {
            "degree": degree,
            "unknowns": f"{mesh['dofs']} and {box['dofs']}",
            "mesh s": mesh["seconds"],
            "box s": box["seconds"],
            "ratio": mesh["seconds"] / box["seconds"],
        }


def _best(*overrides: str) -> dict:
    case = example("hills2d", *overrides)
    runs = [invert(case, case.data[0].replace(file=None)).summary for _ in range(2)]
    return min(runs, key=lambda summary: summary["seconds"])


BENCHMARKS = (against_release, first_run, mesh_against_box)
