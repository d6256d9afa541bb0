"""On a small mesh, the ranks share whole tasks, and the answer is that of one rank."""

import json
import pickle
import sys

import numpy as np
import pytest

import femfg
from femfg.cli.main import main
from tests.support import GAME, ROOT, SMALL, grid, relative, run

HELPED = {"FEMFG_SPLIT_MESH": ""}
CASE = """
[space]
cells = [12]
degree = 2
[time]
horizon = 0.5
steps = 16
[game]
diffusion = 0.3
initial_density = "exp(cos(2*pi*(x - {centre})))"
terminal_cost = "0.5*sin(2*pi*x + 1)"
obstacle = "sin(2*pi*x + 0.3)"
"""
CALIBRATION = """coupling = "c*m^2 + d*m"
[parameters]
c = {{ guess = 0.7 }}
d = {{ guess = 0.2 }}
[inverse]
obstacle = "given"
[[data]]
kind = "value"
file = "{centre}.csv"
noise = 0.01
"""
#: The command. Its second rank reports each task, or fails at the first.
WATCHED = """
import sys
from femfg.cli.main import main
from femfg.runtime import helpers, parallel

def attempt(tasks, real=helpers._attempt):
    print("helped", {fault})
    return real(tasks)

if parallel.WORLD.rank:
    helpers._attempt = attempt
sys.exit(main())
"""


def on_one_and_two(folder, *words):
    assert main([*map(str, words), "-o", str(folder / "one")]) == 0
    script = WATCHED.format(fault=0)
    done = run(sys.executable, "-c", script, *words, "-o", folder / "two", ranks=2, env=HELPED)
    assert "helped" in done.stdout
    one, two = (json.loads((folder / name / "summary.json").read_text()) for name in ("one", "two"))
    assert (one["ranks"], two["ranks"]) == (1, 2)
    return one, two


def experiment(folder, centre):
    game = GAME.replace(
        initial_density=f"exp(cos(2*pi*(x - {centre})))", obstacle="sin(2*pi*x + 0.3)"
    )
    values = femfg.solve(game, *SMALL).sample("value", grid(40))
    values += 0.01 * values.std() * np.random.default_rng(0).standard_normal(40)
    np.savetxt(folder / f"{centre}.csv", np.c_[grid(40), values], delimiter=",")
    (file := folder / f"at{centre * 10:.0f}.toml").write_text(
        (CASE + CALIBRATION).format(centre=centre)
    )
    return file


@pytest.mark.mpi
@pytest.mark.parametrize("centres", [[0.2], [0.2, 0.5, 0.8]], ids=["columns", "experiments"])
def test_a_calibration_is_shared(tmp_path, centres):
    one, two = on_one_and_two(tmp_path, "invert", *(experiment(tmp_path, x) for x in centres))
    for name, entry in one["parameters"].items():
        assert abs(two["parameters"][name]["value"] - entry["value"]) < 1e-3 * entry["std"]
        assert two["parameters"][name]["std"] == pytest.approx(entry["std"], rel=1e-3)


@pytest.fixture
def fit(tmp_path):
    text = CASE.format(centre=0.2) + 'coupling = "m^2"\n[[data]]\nkind = "value"\nnoise = 0.01\n'
    (file := tmp_path / "case.toml").write_text(text)
    assert main(["invert", str(file), "-o", str(tmp_path / "fit")]) == 0
    file.write_text(text.partition("[[data]]")[0])
    return tmp_path / "fit", file


@pytest.mark.mpi
def test_so_are_the_draws_of_a_band_and_a_helpers_fault_ends_the_job(tmp_path, fit):
    one, two = on_one_and_two(tmp_path, "forecast", *fit)
    assert one["forecast"] == two["forecast"]
    assert two["pde_solves"] == pytest.approx(one["pde_solves"], rel=0.1)
    bands = (femfg.load(tmp_path / name).sample("density_std", grid(20)) for name in ("one", "two"))
    assert relative(*bands) < 1e-6

    words = "-c", WATCHED.format(fault="1/0"), "forecast", *fit, "-o", tmp_path / "no"
    log = run(sys.executable, *words, ranks=2, env=HELPED, status=1).stderr
    assert log.count("error on") == 1 and "error on rank 1: ZeroDivisionError" in log


@pytest.mark.mpi
def test_bad_input_that_rank_0_finds_is_reported_once(case_file):
    words = "solve", case_file, "--set", "game.initial_density=x-0.1"
    log = run("femfg", *words, cwd=case_file.parent, ranks=2, env=HELPED, status=2).stderr
    assert log.count("error") == 1 and "error: game.initial_density" in log


def test_every_example_can_be_sent_to_a_helper():
    from femfg.data.inputs import load_problem

    files = sorted((ROOT / "femfg" / "examples").glob("*/case.toml"))
    assert len(files) > 10
    for case in map(femfg.read_case, files):
        problem = load_problem(case, inverting=bool(case.data))
        assert pickle.loads(pickle.dumps(problem)).moments() == problem.moments()
