import errno
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import femfg
from femfg import InputError, Output, Space, Time
from tests.support import DATA, GAME, MESHES, SMALL, grid, relative

TIME = Time(horizon=0.2, steps=6)
PLANE = GAME.replace(
    obstacle="sin(2*pi*(x+y)) + cos(2*pi*y+1)", terminal_cost="0.3*sin(2*pi*(x-y))"
)


@pytest.fixture(scope="module")
def solution():
    return femfg.solve(GAME, *SMALL)


def test_a_result_reloads_to_the_last_bit(solution, tmp_path):
    solution.save(tmp_path / "first")
    femfg.load(tmp_path / "first").save(tmp_path / "second")
    again = femfg.load(tmp_path / "second")
    for field in ("obstacle", "value", "density", "terminal_rate"):
        np.testing.assert_array_equal(
            again.sample(field, grid(17), 0.123), solution.sample(field, grid(17), 0.123)
        )
    assert again.summary == solution.summary


@pytest.mark.parametrize(
    "space",
    [
        Space(cells=5, degree=4),
        Space(cells=(4, 3), degree=1, size=(2, 1)),
        Space(cells=(4, 3), degree=4),
        Space(cells=(3, 3, 3), degree=3),
    ],
)
def test_paraview_files_hold_the_fields_unwrapped(space, tmp_path):
    import pyvista

    solution = femfg.solve(GAME if len(space.cells) == 1 else PLANE, space, TIME)
    solution.save(tmp_path)
    reader = pyvista.PVDReader(tmp_path / "solution.pvd")
    np.testing.assert_array_equal(reader.time_values, solution.times)
    reader.set_active_time_point(2)
    mesh, dimension = reader.read()[0], len(space.cells)
    assert set(mesh.point_data) == {"value", "density", "obstacle", "velocity"}
    sizes = mesh.compute_cell_sizes()[("Length", "Area", "Volume")[dimension - 1]]
    np.testing.assert_allclose(sizes, np.prod(space.size or 1) / mesh.n_cells, rtol=1e-6)
    # VTK interpolates with its own basis, so this checks the order of the nodes.
    points = np.random.default_rng(0).random((40, dimension))
    probed = pyvista.PolyData(np.pad(points, ((0, 0), (0, 3 - dimension)))).sample(mesh)
    assert relative(probed["value"], solution.sample("value", points, solution.times[2])) < 1e-3


def test_the_velocity_is_minus_the_gradient_of_the_value():
    mesh = femfg.solve(GAME, Space(cells=30), TIME).grid(time=0.2)
    assert (
        relative(mesh["velocity"][:, 0], -np.pi * np.cos(2 * np.pi * mesh.points[:, 0] + 1)) < 1e-3
    )


def test_thinning_keeps_the_ends_and_the_times_of_the_data():
    found = femfg.invert(GAME, *SMALL, femfg.Data(kind="value", time=0.07), output=Output(every=7))
    assert len(found.times) == 5 and {0, 0.07, 0.5} <= set(found.times)
    with pytest.raises(InputError, match=r"nearest stored time is 0\.07"):
        found.sample("density", grid(5), time=0.08)


def test_samples_wrap_around_and_are_nan_in_holes():
    plaza = femfg.solve(PLANE, Space(mesh=MESHES / "plaza.msh", degree=1), TIME)
    inside, image, hole = plaza.sample("density", [[0.1, 0.9], [1.1, -0.1], [0.27, 0.3]])
    assert inside == pytest.approx(image) and np.isnan(hole)


@pytest.mark.parametrize("fails_at", ["value.0.npy", "solution_00003.vtu", "summary.json"])
def test_a_full_disk_leaves_the_earlier_result_whole(solution, tmp_path, monkeypatch, fails_at):
    solution.save(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    real = Path.open

    def full(path, mode="r", *arguments, **keys):
        fails = fails_at in path.name and "r" not in mode
        return real(Path("/dev/full") if fails else path, mode, *arguments, **keys)

    with monkeypatch.context() as patch, pytest.raises(OSError, match=fails_at) as caught:
        patch.setattr(Path, "open", full)
        femfg.solve(GAME.replace(diffusion=1), *SMALL).save(tmp_path)
    assert caught.value.errno == errno.ENOSPC
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


@pytest.mark.parametrize("renames", range(6))
def test_a_crash_while_replacing_a_result_leaves_one_of_the_two(
    solution, tmp_path, monkeypatch, renames
):
    solution.save(tmp_path)
    newer, real, allowed = (
        femfg.solve(GAME.replace(diffusion=1), *SMALL),
        Path.rename,
        [None] * renames,
    )
    with monkeypatch.context() as patch, pytest.raises(IndexError):
        patch.setattr(Path, "rename", lambda path, target: allowed.pop() or real(path, target))
        newer.save(tmp_path)
    found, expected = femfg.load(tmp_path), newer if renames else solution
    assert found.summary == expected.summary
    np.testing.assert_array_equal(found.sample("value", grid(5)), expected.sample("value", grid(5)))


@pytest.mark.parametrize(
    "name", ["summary.json", "solution-data/mine.csv", "case-as-run.toml", "fit.png"]
)
def test_only_a_result_is_ever_replaced(solution, tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="which femfg did not write"):
        solution.save(tmp_path)
    assert (tmp_path / name).read_text() == "mine"


def test_a_new_result_removes_stale_pictures_and_spares_other_files(solution, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    solution.save(tmp_path)
    solution.plot(tmp_path)
    solution.save(tmp_path)
    assert (tmp_path / "notes.txt").read_text() == "mine" and not (tmp_path / "crowd.gif").exists()


def test_damaged_and_future_results_are_refused(solution, tmp_path):
    solution.save(tmp_path)
    (tmp_path / "solution-data" / "value.0.npy").write_bytes(b"\x93NUMPY")
    with pytest.raises(InputError, match=r"value\.0\.npy: the file is missing or damaged"):
        femfg.load(tmp_path)
    (tmp_path / "summary.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(InputError, match="Upgrade femfg"):
        femfg.load(tmp_path)


@pytest.mark.parametrize("name", ["box", "mesh"])
def test_results_of_format_1_still_open(name):
    """They were written on two ranks. Never write them again: a change needs a migration."""
    rows = np.loadtxt(DATA / "format1" / f"{name}.csv", delimiter=",", skiprows=1)
    found = femfg.load(DATA / "format1" / name).sample("density", rows[:, :-1], 0.1)
    np.testing.assert_allclose(found, rows[:, -1], rtol=1e-12)


def test_checkpoints_of_format_1_still_resume(tmp_path, capsys):
    from femfg.cli.main import main

    shutil.copytree(DATA / "format1" / "stopped", tmp_path, dirs_exist_ok=True)
    assert main(["solve", str(tmp_path / "case.toml"), "-o", str(tmp_path), "--resume"]) == 0
    history = femfg.load(tmp_path).summary["history"]
    assert "Resuming after iteration 4" in capsys.readouterr().err
    assert history[4]["change"] == pytest.approx(history[3]["change"], rel=0.1)


@pytest.mark.parametrize("space", [Space(cells=(4, 3), degree=1), Space(cells=(3, 3, 3), degree=1)])
def test_pictures_are_drawn_without_opengl(space, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.executable", "false")  # The renderer's process fails.
    found = femfg.invert(PLANE, space, TIME, femfg.Data(kind="value"))
    assert {"obstacle.png", "convergence.png"} <= {
        path.name for path in found.plot(tmp_path, animation=False)
    }
    assert (tmp_path / "obstacle.png").stat().st_size > 20_000
