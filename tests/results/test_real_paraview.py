"""Results open in real ParaView, which sees in them what femfg computed.

FEMFG_ALL_PARAVIEW=1 runs every domain and degree on one and two ranks, in place of a few.
"""

import itertools
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pytest

import femfg
from tests import support

pytestmark = [
    pytest.mark.mpi,
    pytest.mark.skipif(not shutil.which("pvpython"), reason="needs ParaView's pvpython"),
]

DOMAINS: dict[str, dict[str, Any]] = {
    "line": {"cells": (7,)},
    "square": {"cells": (5, 4)},
    "plaza": {"mesh": support.MESHES / "plaza.msh"},
    "cube": {"cells": (3, 3, 3)},
}
DIMENSIONS = {"line": 1, "square": 2, "plaza": 2, "cube": 3}
type Run = tuple[str, int, int]  # Domain, degree and ranks.
RUNS: list[Run] = (
    list(itertools.product(DOMAINS, (1, 2, 3, 4), (1, 2)))
    if os.environ.get("FEMFG_ALL_PARAVIEW")
    else [("square", 3, 1), ("plaza", 3, 2), ("cube", 4, 2)]
)


def folder_of(base: Path, run: Run) -> Path:
    return base / "-".join(map(str, run))


def inverts(run: Run) -> bool:
    return run[0] in ("line", "square")


def write_result(base: Path, run: Run) -> None:
    domain, degree, _ = run
    # No symmetry, which would hide a wrong order of the nodes.
    waves = ["sin(2*pi*(x-0.1))", "0.7*cos(2*pi*(y-0.2))", "0.4*sin(2*pi*(z-0.3))"]
    wave = " + ".join(waves[: DIMENSIONS[domain]])
    game = femfg.Game(
        diffusion=0.5,
        coupling="m",
        initial_density=f"3 + {wave}",
        terminal_cost=f"0.1*({wave})",
        obstacle=wave,
    )
    space = femfg.Space(degree=degree, **DOMAINS[domain])
    time = femfg.Time(horizon=0.1, steps=4, scheme="euler")
    options = {
        "solver": femfg.Solver(tolerance=1e-4),
        "output": femfg.Output(every=3, iterates=True),
    }
    if inverts(run):
        data, inverse = femfg.Data(kind="value"), femfg.Inverse(estimate_error=False)
        solution = femfg.invert(game, space, time, data, inverse=inverse, **options)
    else:
        solution = femfg.solve(game, space, time, **options)
    solution.save(folder_of(base, run))


def execute(*command: object) -> None:
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    # VTK reports a fault and carries on.
    assert "ERR|" not in done.stderr, done.stderr


def probe_points(run: Run) -> np.ndarray:
    dimension = DIMENSIONS[run[0]]
    points = np.random.default_rng(0).random((100, dimension))
    if run[0] == "cube":
        # VTK extrapolates from a linear tetrahedron to points just outside it, so avoid the faces.
        barycentric = np.diff(np.sort(3 * points % 1), prepend=0, append=1)
        points = points[barycentric.min(axis=1) > 2e-3]
    return np.pad(points, ((0, 0), (0, 3 - dimension)))


def cells_and_volume(domain: str) -> tuple[int, float]:
    if domain != "plaza":
        return {"line": 7, "square": 2 * 20, "cube": 6 * 27}[domain], 1.0
    from femfg.mesh.gmsh import read_mesh

    mesh = read_mesh(DOMAINS[domain]["mesh"], None)
    corners = mesh.points[mesh.cells]
    return len(corners), np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2


def check_solution(base: Path, run: Run, report: dict[str, Any]) -> None:
    solution, dimension = femfg.load(folder_of(base, run)), DIMENSIONS[run[0]]
    assert solution.summary["ranks"] == run[2]
    assert report["times"] == pytest.approx([0, 0.075, 0.1])
    assert set(report["fields"]) == {"value", "density", "obstacle", "velocity"}

    cells, volume = cells_and_volume(run[0])
    assert report["cells"] == cells
    assert report["volume"] == pytest.approx(volume)
    assert report["integrated_volume"] == pytest.approx(volume)

    # Copies of a point, across a periodic side or between ranks, agree.
    wrapped = np.round(np.array(report["points"]) * 1e7 + 0.1234) % 1e7
    _, first, copies = np.unique(wrapped, axis=0, return_index=True, return_inverse=True)
    assert len(first) == solution.summary["dofs"]
    for name, values in report["fields"].items():
        field = np.array(values)
        np.testing.assert_allclose(field, field[first][copies.ravel()], atol=1e-10, err_msg=name)

    found = np.array(report["probed"]["vtkValidPointMask"], bool)
    for name in ("value", "density", "obstacle"):
        expected = solution.sample(name, probe_points(run)[:, :dimension], 0.1)
        np.testing.assert_array_equal(found, np.isfinite(expected))
        probed = np.array(report["probed"][name])
        np.testing.assert_allclose(probed[found], expected[found], atol=1e-6, err_msg=name)


def check_iterates(base: Path, run: Run, report: dict[str, Any]) -> None:
    solution = femfg.load(folder_of(base, run))
    assert report["times"] == list(range(1, solution.summary["iterations"] + 1))
    assert set(report["fields"]) == {"obstacle"}
    expected = solution.sample("obstacle", probe_points(run)[:, : DIMENSIONS[run[0]]])
    np.testing.assert_allclose(report["probed"]["obstacle"], expected, atol=1e-6)


# One test, so that parallel test workers do not each repeat the runs.
def test_paraview_sees_what_femfg_computed(tmp_path: Path, subtests: pytest.Subtests) -> None:
    for run in RUNS:
        if run[2] == 1:
            write_result(tmp_path, run)
    assert "ERR|" not in support.run(sys.executable, __file__, tmp_path, ranks=2).stderr

    series = {
        str(folder_of(tmp_path, run) / name): (run, check)
        for run in RUNS
        for name, check in (("solution.pvd", check_solution), ("iterates.pvd", check_iterates))
        if check is check_solution or inverts(run)
    }
    request, answer = tmp_path / "request.json", tmp_path / "report.json"
    request.write_text(
        json.dumps({p: probe_points(run).tolist() for p, (run, _) in series.items()})
    )
    execute("pvpython", Path(__file__).with_name("paraview_probe.py"), request, answer)
    reports = json.loads(answer.read_text())
    for path, (run, check) in series.items():
        with subtests.test(str(Path(path).relative_to(tmp_path))):
            check(tmp_path, run, reports[path])


@pytest.mark.skipif(not shutil.which("xvfb-run"), reason="needs xvfb-run")
def test_the_scene_is_drawn_and_saved(tmp_path: Path) -> None:
    from matplotlib.image import imread

    run = ("square", 3, 1)
    write_result(tmp_path, run)
    picture, state = tmp_path / "scene.png", tmp_path / "scene.pvsm"
    script = ("xvfb-run", "--auto-servernum", "pvpython", support.ROOT / "demos/paraview_scene.py")
    execute(*script, folder_of(tmp_path, run), "--screenshot", picture, "--state", state)
    colored = np.ptp(imread(picture)[..., :3], axis=-1) > 0.1
    assert 0.15 < colored.mean() < 0.8
    assert all(f'name="{name}"' in state.read_text() for name in ("relief", "velocity"))


if __name__ == "__main__":
    for parallel_run in RUNS:
        if parallel_run[2] == 2:
            write_result(Path(sys.argv[1]), parallel_run)
