"""femfg invert with several cases."""

import json
import shutil

import numpy as np
import pytest

import femfg
from femfg.cli.main import main
from tests.support import DATA, grid

SERIES = DATA / "format3" / "series"
NAMES = "thin", "medium", "dense"


def invert(folder, *words, names=NAMES):
    return main(
        ["invert", *(str(folder / f"{n}.toml") for n in names), "-o", str(folder / "out"), *words]
    )


@pytest.fixture
def cases(tmp_path):
    for file in SERIES.glob("*.*"):
        shutil.copy(file, tmp_path)
    return tmp_path


def test_a_joint_folder_serves_every_command(cases, capsys):
    odd = "<b>a & b"
    (cases / "thin.toml").rename(cases / f"{odd}.toml")
    assert invert(cases, names=(odd, *NAMES[1:])) == 0
    out = cases / "out"
    summary = json.loads((out / "summary.json").read_text())
    assert list(summary["experiments"]) == [odd, *NAMES[1:]] and summary["converged"]
    assert summary["parameters"] == femfg.load(out / "dense").summary["parameters"]
    page = (out / "report.html").read_text()
    assert odd not in page and "The fit to &lt;b&gt;a &amp; b" in page and "Curve F" in page
    assert (out / odd / "functions.png").exists() and not (out / "femfg-checkpoint").exists()
    assert b'Name="g_std"' in next((out / "dense" / "solution-vtu").iterdir()).read_bytes()

    target = cases / "g.csv"
    assert main(["sample", str(out), "g_std", "--grid", "5", "-o", str(target)]) == 0
    written = np.loadtxt(target, delimiter=",", skiprows=1)[:, 1]
    assert written == pytest.approx(femfg.load(out / "dense").sample("g_std", grid(5)), rel=1e-6)
    capsys.readouterr()
    assert main(["sample", str(out), "density", "--grid", "5", "-o", str(target)]) == 2
    assert "Each experiment of this fit has its own density" in capsys.readouterr().err

    forecast = ["forecast", str(out), str(cases / "dense.toml"), "--draws", "5", "-o"]
    assert main([*forecast, str(out / "dense")]) == 2
    assert main([*forecast, str(cases / "again")]) == 0
    again = femfg.load(cases / "again")
    assert again.summary["misfit"] == pytest.approx(
        summary["experiments"]["dense"]["misfit"], rel=1e-3
    )
    assert any(
        "3 experiments is predicted from the others" in note for note in again.summary["notes"]
    )
    assert (
        femfg.read_case(out / "dense" / "case-as-run.toml").game
        == femfg.read_case(cases / "dense.toml").game
    )
    assert main(["invert", str(cases / "dense.toml"), "-o", str(out)]) == 2
    assert "holds a joint fit" in capsys.readouterr().err


def test_a_joint_fit_that_stops_short_resumes(cases, capsys):
    assert invert(cases, "--set", "solver.max_iterations=3") == 3
    assert not femfg.load(cases / "out").summary["converged"]
    assert invert(cases, "--resume", names=NAMES[:2]) == 2
    assert invert(cases, "--resume") == 0
    assert "Resuming after iteration 3" in capsys.readouterr().err
    found, whole = femfg.load(cases / "out"), femfg.load(SERIES / "fit")
    unbroken = femfg.invert_jointly({n: femfg.read_case(cases / f"{n}.toml") for n in NAMES})
    for name in ("g", "obstacle"):
        first, second = (s.sample(name, grid(9)) for s in (found, unbroken["dense"]))
        stds = [s.sample(f"{name}_std", grid(9)) for s in (found, unbroken["dense"])]
        assert np.all(np.abs(first - second) < 0.1 * stds[1])
        assert stds[0] == pytest.approx(stds[1], rel=0.1)
    for name in ("g", "obstacle"):
        gap = found.sample(name, grid(9)) - whole.sample(name, grid(9))
        assert np.all(np.abs(gap) < 0.5 * whole.sample(f"{name}_std", grid(9)))


def test_cases_need_names_of_their_own_and_a_folder_of_their_own(cases, capsys):
    assert invert(cases, names=("thin", "thin")) == 2
    assert "Give each case once" in capsys.readouterr().err
    (cases / "out").mkdir()
    (cases / "out" / "summary.json").write_text("mine")
    assert invert(cases) == 2 and (cases / "out" / "summary.json").read_text() == "mine"
