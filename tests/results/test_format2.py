"""These folders were written on two ranks. Never write them again: a change needs a migration."""

import json
import shutil

import numpy as np
import pytest

import femfg
from benchmarks.games import solve
from femfg.cli.main import main
from tests.support import DATA

FORMAT2 = DATA / "format2"
EXPECTED = json.loads((FORMAT2 / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_results_give_the_values_that_they_gave_when_they_were_new(name):
    solution, expected = femfg.load(FORMAT2 / name), EXPECTED[name]
    for field, values in expected["fields"].items():
        found = solution.sample(field, expected["points"], expected["time"])
        np.testing.assert_allclose(found, values, rtol=1e-10, atol=1e-14, err_msg=field)


def test_draws_at_a_knot_have_the_stored_error_bar():
    solution, points = femfg.load(FORMAT2 / "knots"), [0.25, 0.75]
    for time in (0, 0.5):
        spread = solution.draw(4000, points, seed=0, time=time).std(axis=0)
        np.testing.assert_allclose(spread, solution.sample("obstacle_std", points, time), rtol=0.05)


def test_a_room_keeps_its_doors_and_tracks():
    contents = femfg.load(FORMAT2 / "room")._contents
    (entrance, way_out), (tracks,) = contents.doors, contents.tracks
    np.testing.assert_allclose(entrance.inflow.sum(axis=1), 2 * (1 + contents.times))
    assert way_out.kind == "exit" and (way_out.facets[..., 0] == 3).all()
    assert tracks.counts[0] == np.sum(tracks.times == 0) > 0


def test_a_checkpoint_resumes(tmp_path, capsys):
    shutil.copytree(FORMAT2 / "stopped", tmp_path, dirs_exist_ok=True)
    assert main(["solve", str(tmp_path / "case.toml"), "-o", str(tmp_path), "--resume"]) == 0
    resumed, fresh = femfg.load(tmp_path), solve(femfg.read_case(tmp_path / "case.toml"))
    assert "Resuming after iteration 6" in capsys.readouterr().err
    # That release upwinded in another way, so its iterate is off by the error of these six cells.
    assert resumed.summary["history"][6]["change"] < 0.1 * fresh.summary["history"][0]["change"]
    assert resumed.summary["population"] == pytest.approx(fresh.summary["population"], rel=1e-6)
