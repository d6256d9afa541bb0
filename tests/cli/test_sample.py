import numpy as np
import pytest

import femfg
from femfg.cli.main import main
from tests.made_up import hall
from tests.support import DATA, run


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    from femfg.results.folder import save

    save(hall(), folder := tmp_path_factory.mktemp("hall"))
    return folder


def sample(folder, target, *words):
    assert main(["sample", str(folder), *map(str, words), "-o", str(target)]) == 0
    return np.genfromtxt(target, delimiter=",", names=True)


def test_the_velocity_and_the_error_bar_are_written_with_their_columns(folder, tmp_path):
    table = sample(folder, tmp_path / "v.csv", "velocity", "--grid", 3, "--time", 0.3)
    assert table.dtype.names == ("x", "y", "vx", "vy")
    np.testing.assert_allclose([table["vx"], table["vy"]], np.outer([1, -0.2], [1] * 9), rtol=1e-6)
    table = sample(folder, tmp_path / "s.csv", "obstacle_std", "--grid", 3)
    np.testing.assert_allclose(table["obstacle_std"], 0.1)


def test_agents_are_simulated_in_a_result_of_format_1(tmp_path):
    result = DATA / "format1" / "mesh"
    table = sample(result, tmp_path / "t.csv", "tracks", "--agents", 30, "--interval", 0.05)
    assert table.dtype.names == ("id", "t", "x", "y") and len(set(table["id"])) == 30
    points = np.column_stack([table["x"], table["y"]])
    assert np.isfinite(femfg.load(result).sample("density", points)).all()  # None is in a hole.


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("tracks --agents 5", "--agents N and --interval DT"),
        ("tracks --agents 5 --interval nan", "both positive"),
        ("tracks --agents 5 --interval 0.1 --grid 4", "not for tracks"),
        ("density --grid 4 --agents 5", "are for tracks"),
        ("density", "--grid or --points"),
    ],
)
def test_options_that_do_not_fit_are_refused(folder, tmp_path, capsys, words, message):
    assert main(["sample", str(folder), *words.split(), "-o", str(tmp_path / "out.csv")]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.mpi
def test_a_seed_gives_the_same_tracks_on_any_number_of_ranks(folder, tmp_path):
    words = "tracks", "--agents", 50, "--interval", 0.1, "--seed", 4
    sample(folder, tmp_path / "one.csv", *words)
    run("femfg", "sample", folder, *words, "-o", tmp_path / "two.csv", ranks=2)
    assert (tmp_path / "two.csv").read_text() == (tmp_path / "one.csv").read_text()
