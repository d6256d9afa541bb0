import json
import os
import pty
import subprocess
import sys

import numpy as np
import pytest

from benchmarks.gallery import GAMES
from femfg.cli.main import main
from tests.support import ENV, relative, run


def femfg(*words):
    return main([str(word) for word in words])


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_solve_sample_and_invert_make_a_round_trip(case_file, tmp_path, capsys):
    forward, inverse, data = tmp_path / "forward", tmp_path / "inverse", tmp_path / "u.csv"
    assert femfg("solve", case_file, "-o", forward) == 0
    assert femfg("sample", forward, "value", "--time", 0, "--grid", 50, "-o", data) == 0
    assert data.read_text().startswith("x,value\n0.0,")
    assert (
        femfg(
            "invert",
            case_file,
            "-o",
            inverse,
            "--set",
            "data.file=u.csv",
            "--set",
            "output.iterates=true",
        )
        == 0
    )

    found = summary(inverse)
    assert found["converged"] and found["obstacle_error"] < 1e-6 and not found["synthetic_data"]
    assert len(found["history"]) == found["iterations"]
    promised = (
        "format_version seconds dofs ranks mass_error min_density pde_solves warnings versions"
    )
    assert {*promised.split(), "regularization", "misfit", "discretization_error"} <= found.keys()
    output = capsys.readouterr()
    assert output.out == "" and "iteration   3" in output.err

    (inverse / "obstacle.png").unlink()
    assert femfg("plot", inverse) == 0
    for name in (
        "obstacle.png",
        "convergence.png",
        "fit.png",
        "solution.png",
        "iterates.png",
        "crowd.gif",
    ):
        assert (inverse / name).stat().st_size > 5000


def test_sample_keeps_the_order_of_points_and_seeds_its_noise(case_file, tmp_path):
    femfg("solve", case_file, "-o", tmp_path / "out")
    x = np.random.default_rng(0).random(2000)
    np.savetxt(tmp_path / "points.csv", x)

    def sample(*options):
        target = tmp_path / "m.csv"
        assert (
            femfg(
                "sample",
                tmp_path / "out",
                "density",
                "--points",
                tmp_path / "points.csv",
                *options,
                "-o",
                target,
            )
            == 0
        )
        return np.loadtxt(target, delimiter=",", skiprows=1).T

    (points, clean), (_, noisy) = sample(), sample("--noise", 0.1, "--seed", 3)
    np.testing.assert_array_equal(points, x)
    assert relative(noisy, clean) == pytest.approx(0.1, rel=0.1)
    np.testing.assert_array_equal(sample("--noise", 0.1, "--seed", 3)[1], noisy)
    assert (
        femfg(
            "sample", tmp_path / "out", "value", "--time", 2, "--grid", 5, "-o", tmp_path / "x.csv"
        )
        == 2
    )
    assert (
        femfg("sample", tmp_path / "out", "value", "--grid", "5,5", "-o", tmp_path / "x.csv") == 2
    )


@pytest.mark.parametrize(
    ("content", "override", "message"),
    [
        ("", "data.file=absent.csv", "there is no file"),
        ("\0\1\2", "data.file=in.csv", "binary"),
        ("x,u\n0.1,nan\n0.2,nan\n", "data.file=in.csv", "in.csv"),
        ("x,u\n0.1,1\nnan,2\n", "data.file=in.csv", "3"),
        ("x,u\n0.1,1\n1.5,2\n", "data.file=in.csv", "row 3: the point (1.5) lies outside"),
        (
            "x,m\n0.1,1\n0.5,-2\n",
            "game.initial_density.file=in.csv",
            "row 3: game.initial_density cannot be negative",
        ),
        ("x,b\n0.1,1\n0.5,nan\n", "game.obstacle.file=in.csv", "must be known everywhere"),
        ("", "game.initial_density=x-0.5", "cannot be negative"),
        ("", "game.difusion=1", "Did you mean diffusion?"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(case_file, capsys, content, override, message):
    (case_file.parent / "in.csv").write_text(content)
    assert femfg("invert", case_file, "-o", case_file.parent / "out", "--set", override) == 2
    assert message in capsys.readouterr().err
    assert not (case_file.parent / "out" / "summary.json").exists()


def test_non_convergence_exits_with_3_and_can_be_resumed(case_file, tmp_path, capsys):
    words = "invert", case_file, "-o", tmp_path / "out"
    assert femfg(*words, "--set", "solver.max_iterations=5") == 3
    assert (
        not summary(tmp_path / "out")["converged"] and (tmp_path / "out" / "obstacle.png").exists()
    )
    first = summary(tmp_path / "out")["history"]

    assert femfg(*words, "--resume", "--set", "game.diffusion=0.4") == 2
    assert "different case (game changed)" in capsys.readouterr().err
    assert femfg(*words, "--resume") == 0
    assert summary(tmp_path / "out")["history"][:5] == first
    assert summary(tmp_path / "out")["obstacle_error"] < 1e-6
    assert not (tmp_path / "out" / "femfg-checkpoint").exists()


def test_an_unwritable_folder_is_reported_before_the_solve(case_file, capsys):
    assert femfg("solve", case_file, "-o", case_file / "out") == 2
    message = capsys.readouterr().err
    assert "cannot be written" in message and "iteration" not in message


def test_a_market_resumes_from_its_checkpoint(tmp_path, capsys):
    assert femfg("example", "price", tmp_path) == 0
    words = (
        "solve",
        tmp_path / "case.toml",
        "-o",
        tmp_path / "out",
        "--set",
        "solver.estimate_error=false",
    )
    assert femfg(*words, "--set", "solver.max_iterations=10") == 3
    assert femfg(*words, "--resume", "--set", "aggregates.price.equals=0") == 2
    assert femfg(*words, "--resume") == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["history"][10]["change"] < 0.1 * summary["history"][0]["change"]


def test_examples_are_listed_and_never_overwrite_edits(tmp_path, capsys):
    assert femfg("example") == 0
    listed = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert listed == sorted(["bottleneck", "gates", "hills2d", "paper1d", "paper2d", *GAMES])
    assert femfg("example", "huggett", tmp_path / "huggett") == 0
    assert "femfg solve" in capsys.readouterr().err
    assert femfg("example", "hills2d", tmp_path) == 0 and (tmp_path / "value_t0.csv").exists()
    (tmp_path / "case.toml").write_text("mine")
    assert femfg("example", "hills2d", tmp_path) == 2
    assert (tmp_path / "case.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("name", "file", "doi"),
    [("bottleneck", "040_c_56_h-.txt", "ped.2018.1"), ("gates", "b140.txt", "ped.2006.2")],
)
def test_an_example_says_whether_its_tracks_are_simulated(tmp_path, capsys, name, file, doi):
    from femfg import read_case

    assert femfg("example", name, tmp_path / "own") == 0
    assert "simulated" in capsys.readouterr().err
    assert "simulated" in (tmp_path / "own" / "case.toml").read_text()
    (archive := tmp_path / "archive").mkdir()
    assert femfg("example", name, tmp_path / "real", "--measured", archive) == 2
    message = capsys.readouterr().err
    assert file in message and doi in message and not (tmp_path / "real").exists()
    (archive / file).write_text("1 0 0.0 1.0\n")
    assert femfg("example", name, tmp_path / "real", "--measured", archive) == 0
    own, real = (read_case(tmp_path / folder / "case.toml") for folder in ("own", "real"))
    assert real.data[0].file.name == file and (real.game, real.space) == (own.game, own.space)
    assert "simulated" not in (tmp_path / "real" / "case.toml").read_text()
    assert not (tmp_path / "real" / "tracks.csv").exists()


@pytest.mark.parametrize("words", [["--help"], ["invert", "case.toml", "--set", "time.steps=0"]])
def test_help_and_bad_cases_import_no_solver(case_file, words):
    status = 0 if "--help" in words else 2
    imports = run(
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "femfg",
        *words,
        cwd=case_file.parent,
        status=status,
    ).stderr
    assert "femfg.cli.main" in imports
    assert not [
        name for name in ("dolfinx", "petsc4py", "mpi4py", "scipy", "matplotlib") if name in imports
    ]


def test_a_terminal_gets_a_live_display_and_petsc_its_log_stages(case_file):
    ours, theirs = pty.openpty()
    words = ["femfg", "solve", "case.toml", "--set", "petsc.log_view=:log.txt"]
    with subprocess.Popen(
        words, cwd=case_file.parent, env=ENV | {"TERM": "xterm"}, stderr=theirs
    ) as process:
        os.close(theirs)
        screen = b""
        try:
            while chunk := os.read(ours, 4096):
                screen += chunk
        except OSError:  # Linux ends a terminal this way.
            os.close(ours)
    assert process.returncode == 0 and b"\x1b[2K" in screen and b"Converged in" in screen
    assert "Backward sweeps" in (case_file.parent / "log.txt").read_text()


def test_a_diverged_run_leaves_no_checkpoint_to_resume_from(case_file, tmp_path):
    words = "solve", case_file, "-o", tmp_path / "out", "--set", "game.diffusion=0.05"
    assert femfg(*words, "--set", "solver.acceleration=none") == 3
    assert femfg(*words, "--resume") == 0


def test_the_bottleneck_folder_is_not_taken_for_the_library_of_that_name(tmp_path):
    assert femfg("example", "bottleneck", tmp_path / "bottleneck") == 0
    code = "import xarray; print(xarray.DataArray([1.0, 3.0]).mean().item())"
    assert run(sys.executable, "-c", code, cwd=tmp_path).stdout == "2.0\n"
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "bottleneck.py").write_text("real = True")
    code = "import sys; sys.path.insert(1, 'site'); import bottleneck; assert bottleneck.real"
    run(sys.executable, "-c", code, cwd=tmp_path)
