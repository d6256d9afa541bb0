"""These folders were written on two ranks. Never write them again: a change needs a migration."""

import json
import shutil

import numpy as np
import pytest

import femfg
from femfg.cli.main import main
from tests.support import DATA

FORMAT3 = DATA / "format3"
EXPECTED = json.loads((FORMAT3 / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_results_give_the_values_that_they_gave_when_they_were_new(name):
    solution, expected = femfg.load(FORMAT3 / name), EXPECTED[name]
    for field, values in expected["fields"].items():
        found = solution.sample(field, expected["points"], expected["time"])
        np.testing.assert_allclose(found, values, rtol=1e-10, atol=1e-14, err_msg=field)
    for parameter, values in (expected["draws"] or {}).items():
        np.testing.assert_allclose(solution.draw_parameters(2)[parameter], values, rtol=1e-10)


def test_a_forecast_keeps_its_view_and_its_speeds():
    contents = femfg.load(FORMAT3 / "forecast")._contents
    (tracks,), (speeds,) = contents.tracks, contents.speeds
    assert tracks.modelled.shape == tracks.counts.shape
    assert speeds.speeds == pytest.approx(1)
    assert contents.law.speeds == pytest.approx(contents.summary["parameters"]["v"]["value"])


@pytest.mark.parametrize(
    ("population", "expected"),
    [("east", [1.95974960762, 0.653079853969]), ("west", [1.9533962447, 0.367457122454])],
)
def test_each_population_keeps_its_fields(population, expected):
    solution = femfg.load(FORMAT3 / "populations" / "fit")
    found = [
        solution.sample(f, [[1.2]], 1.0, population=population)[0] for f in ("value", "density")
    ]
    assert found == pytest.approx(expected, rel=1e-10)


def test_a_checkpoint_resumes(tmp_path, capsys):
    shutil.copytree(FORMAT3 / "stopped", tmp_path, dirs_exist_ok=True)
    assert main(["invert", str(tmp_path / "case.toml"), "-o", str(tmp_path), "--resume"]) == 0
    assert "Resuming after iteration 1" in capsys.readouterr().err
    found = femfg.load(tmp_path).summary["parameters"]["c"]
    assert abs(found["value"] - 1) < 3 * found["std"] < 0.3
