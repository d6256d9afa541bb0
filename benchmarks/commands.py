"""What a user waits for: the whole command, in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.games import REFERENCE, ROOT, Rows, example, invert

#: The last release.
RELEASE = "662e782"
HILLS, EXAMPLES = REFERENCE / "hills2d", ROOT / "femfg" / "examples"
#: An installed package has its bytecode.
_BYTECODE = {"PYTHONDONTWRITEBYTECODE": ""}


def run(*words: object, source: Path = ROOT, ranks: int = 1, **env: str) -> dict:
    """The summary of a command from this source tree, with the wall time as `wall`."""
    launcher = [str(Path(sys.executable).with_name("mpirun")), "-n", str(ranks)] * (ranks > 1)
    with tempfile.TemporaryDirectory() as scratch:
        folder = words[words.index("-o") + 1] if "-o" in words else scratch
        start = time.perf_counter()
        subprocess.run(
            [*launcher, sys.executable, "-m", "femfg", *map(str, words), "-o", str(folder)],
            cwd=source, env=os.environ | {"PYTHONPATH": str(source)} | _BYTECODE | env,
            stdin=subprocess.DEVNULL, capture_output=True, check=True,
        )  # fmt: skip
        wall = time.perf_counter() - start
        return json.loads(Path(str(folder), "summary.json").read_text()) | {"wall": wall}


def command(case: Path, *overrides: str, verb: str = "invert", **keys: object) -> dict:
    return run(verb, case, *(word for key in overrides for word in ("--set", key)), **keys)


def release(folder: Path) -> Path:
    """The source tree of the last release."""
    (tree := (folder / RELEASE).resolve()).mkdir(exist_ok=True)
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True)
    subprocess.run(["tar", "x"], cwd=tree, input=archive.stdout, check=True)
    return tree


def against_release(folder: Path) -> Rows:
    """The whole command beside the last release, with a warm cache. Short runs take two turns."""
    old = release(folder)
    gates, hills = old / "femfg" / "examples" / "gates", HILLS / "case.toml"
    for name, words in {
        "hills2d, exact u(·,0)": lambda _: ("invert", hills),
        "with 0.1 % noise": lambda fit: (
            "invert",
            hills,
            "--set",
            "data.noise=1e-3",
            "-o",
            fit,
        ),
        "its forecast, with a band": lambda fit: ("forecast", fit, hills),
        "the release's gates": lambda fit: ("invert", gates / "case.toml", "-o", fit),
        "their forecast": lambda fit: ("forecast", fit, gates / "wider.toml"),
    }.items():
        sources = {old: old / "then", ROOT: old / "now"}
        turns = [
            [run(*words(fit), source=source)["wall"] for source, fit in sources.items()]
            for _ in range(1 if "gates" in name else 2)
        ]
        then, now = np.min(turns, axis=0)
        yield {"run": name, f"{RELEASE} s": then, "now s": now, "ratio": then / now}


def against_petsc(folder: Path) -> Rows:
    """`seconds` with femfg's step solvers, and with solver.linear = "petsc"."""
    for name, case, *overrides in [
        ("paper1d", EXAMPLES / "paper1d"),
        ("paper2d", EXAMPLES / "paper2d"),
        ("hills2d", EXAMPLES / "hills2d"),
        ("paper2d on 128² cells", EXAMPLES / "paper2d", "space.cells=[128,128]"),
    ]:
        settings = case / "case.toml", *overrides, "solver.estimate_error=false"
        ours, plain = (
            command(*settings, f"solver.linear={linear}", verb="solve")["seconds"]
            for linear in ("auto", "petsc")
        )
        yield {"solve": name, "PETSc s": plain, "femfg s": ours, "ratio": plain / ours}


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


BENCHMARKS = (against_release, against_petsc, first_run, mesh_against_box)
