import json
import sys
from pathlib import Path

import numpy as np
import pytest

import femfg
from tests.support import grid, run

pytestmark = pytest.mark.mpi
JOBS = Path(__file__).with_name("jobs.py")


def job(name, folder, ranks):
    run(sys.executable, JOBS, name, folder, ranks=ranks)
    return json.loads((folder / "job.json").read_text())


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=0, atol=1e-6, err_msg=name)


def test_one_two_and_three_ranks_find_the_same_obstacle(tmp_path):
    serial = job("inversions", tmp_path, 1)
    for ranks in (2, 3):
        assert_same(job("inversions", tmp_path, ranks), serial)


def test_the_kernels_for_large_boxes_agree_on_one_and_three_ranks(tmp_path):
    assert_same(job("large_boxes", tmp_path, 3), job("large_boxes", tmp_path, 1))


def test_the_factors_of_a_large_room_are_as_good_on_three_ranks(tmp_path):
    serial, found = (job("large_room", tmp_path, ranks) for ranks in (1, 3))
    assert_same(found["fields"], serial["fields"])
    assert found["krylov"] < 1.05 * serial["krylov"]


def test_doors_tracks_and_parameters_are_the_same_on_two_ranks(tmp_path):
    assert_same(job("crowd", tmp_path, 2), job("crowd", tmp_path, 1))


def test_a_queue_is_the_same_on_two_ranks(tmp_path):
    assert_same(job("queue", tmp_path, 2), job("queue", tmp_path, 1))


@pytest.mark.slow
def test_walkers_and_winds_are_the_same_on_three_ranks(tmp_path):
    serial, found = (job("walkers", tmp_path, ranks) for ranks in (1, 3))
    assert found.pop("errors") == pytest.approx(serial.pop("errors"), rel=0.02)
    assert_same(found, serial)


@pytest.mark.slow
def test_a_calibration_and_its_forecast_are_the_same_on_two_ranks(tmp_path):
    serial, found = (job("forecast", tmp_path, ranks) for ranks in (1, 2))
    for name, values in serial.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-3, err_msg=name)


@pytest.mark.slow
def test_a_joint_fit_is_the_same_on_two_ranks(tmp_path):
    serial, found = (job("series", tmp_path, ranks) for ranks in (1, 2))
    for name, (values, stds) in serial.items():
        assert np.all(np.abs(np.subtract(found[name][0], values)) < 0.3 * np.array(stds)), name
        np.testing.assert_allclose(
            found[name][1], stds, rtol=0.35 if name == "band" else 0.1, err_msg=name
        )


@pytest.mark.slow
def test_several_populations_are_the_same_on_two_ranks(tmp_path):
    serial, found = (job("populations", tmp_path, ranks) for ranks in (1, 2))
    for name, values in serial.items():
        np.testing.assert_allclose(found[name], values, rtol=2e-3, atol=1e-9, err_msg=name)


def test_the_wider_games_are_the_same_on_two_ranks(tmp_path):
    serial, found = (job("wider", tmp_path, ranks) for ranks in (1, 2))
    np.testing.assert_allclose(found.pop("std"), serial.pop("std"), rtol=1e-2)
    assert_same(found, serial)


@pytest.mark.slow
def test_gradients_and_designs_are_the_same_on_two_ranks(tmp_path):
    serial, found = (job("designs", tmp_path, ranks) for ranks in (1, 2))
    assert found.pop("errors") < 1e-4 and serial.pop("errors") < 1e-4
    assert_same(found, serial)


@pytest.mark.slow
def test_meshes_give_the_same_result_on_up_to_five_ranks(tmp_path):
    import pyvista

    serial = job("plaza", tmp_path, 1)
    area = pyvista.read(tmp_path / "plaza" / "solution.pvd")[0].area
    for ranks in (2, 3, 4, 5):
        found = job("plaza", tmp_path, ranks)
        assert_same(found, serial)
        assert found["mass_error"] < 1e-8
    assert pyvista.read(tmp_path / "plaza" / "solution.pvd")[0].area == pytest.approx(area)
    reloaded = femfg.load(tmp_path / "plaza").sample("density", grid(9, 9))
    np.testing.assert_allclose(reloaded, found["plaza"], rtol=1e-12)


def test_ranks_may_outnumber_cells(tmp_path):
    assert_same(job("three_cells", tmp_path, 4), job("three_cells", tmp_path, 1))


def test_gradients_are_exact_on_two_ranks(tmp_path):
    np.testing.assert_allclose(job("taylor", tmp_path, 2), np.full((8, 3), 2), atol=0.05)


def test_sub_communicators_solve_side_by_side(tmp_path):
    ranks, errors = np.transpose(job("sweep", tmp_path, 3))
    assert list(ranks) == [2, 2, 1] and errors.max() < 1e-6
    assert femfg.load(tmp_path / "group1").summary["ranks"] == 1


@pytest.mark.slow
def test_a_thousand_solves_leak_nothing(tmp_path):
    early, late = job("many", tmp_path, 2)
    assert late - early < 5  # Megabytes.


def errors(done):
    return [
        line
        for line in done.stderr.splitlines()
        if "error" in line.lower() and "error in b" not in line
    ]


def test_a_fault_on_one_rank_ends_the_job_with_one_message(case_file):
    (message,) = errors(run(sys.executable, JOBS, "failing", case_file.parent, ranks=2, status=1))
    assert message.startswith("error on rank 1: ZeroDivisionError")


@pytest.mark.parametrize(
    "callback",
    [
        "fem.linear.krylov:_Shell._guarded solver.method=newton",
        "fem.linear.algebra:_Borrowed.apply",
        "fem.linear.algebra:_Borrowed.mult solver.method=newton",
        "inverse.least_squares.tao:_Run.objective",
        "inverse.least_squares.tao:_Run.test",
        "inverse.least_squares.tao:_Run.apply",
    ],
)
def test_so_does_a_fault_in_any_function_that_petsc_calls(case_file, callback):
    words = JOBS, "failing_callback", case_file.parent, *f"femfg.{callback}".split()
    (message,) = errors(run(sys.executable, *words, ranks=2, status=1))
    assert message.startswith("error on rank 1: ZeroDivisionError")


@pytest.mark.parametrize("override", ["time.steps=0", "game.initial_density=x-0.1"])
def test_bad_input_is_reported_once(case_file, override):
    done = run(
        "femfg", "solve", case_file, "--set", override, cwd=case_file.parent, ranks=2, status=2
    )
    assert len(errors(done)) == 1


def test_an_uncaught_exception_on_one_rank_ends_a_script(tmp_path):
    assert (
        "ZeroDivisionError"
        in run(sys.executable, JOBS, "raising", tmp_path, ranks=2, status=1).stderr
    )
