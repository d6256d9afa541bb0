"""Fits and forecasts with several populations, and what users get of them."""

import json

import numpy as np
import pandas as pd
import pytest
import pyvista

import femfg
from benchmarks.games import REFERENCE, invert, table
from benchmarks.populations import passing_streams
from femfg import Boundary, Data, Game, InputError, Parameter, Samples, Space, Time, Tracks
from femfg.data.inputs import load_problem
from tests.support import grid, relative, run

X, TRUE = table("counterflow1d", "obstacle")
COARSE = "space.cells=[20]", "time.steps=30"


@pytest.mark.parametrize(
    ("override", "method"),
    [("parameters.k=1.5", "policy"), ("parameters.k={guess=3.0}", "gauss-newton")],
)
def test_b_and_the_friction_are_recovered_from_an_independent_solver(override, method):
    found = invert(passing_streams(override))
    assert found.summary["method"] == method
    assert relative(found.sample("obstacle", X), TRUE) < 0.01
    assert all(abs(k["value"] - 1.5) < 0.03 for k in found.summary["parameters"].values())


def test_each_has_its_own_b_with_its_error_bar_and_its_forecast(tmp_path):
    case, random = passing_streams(*COARSE, "inverse.obstacle=each"), np.random.default_rng(0)
    truths = {"east": 0.8 + 0.3 * np.cos(X[:, 0]), "west": 0.5 - 0.2 * np.cos(X[:, 0])}
    own = {"east": "0.8 + 0.3*cos(x)", "west": "0.5 - 0.2*cos(x)"}
    tables = {name: case.game.populations[name] | {"obstacle": b} for name, b in own.items()}
    made = femfg.solve(
        case.game.replace(populations=tables), case.space.replace(cells=33), case.time
    )
    data = []
    for name in own:
        u = made.sample("value", X, population=name) + random.normal(0, 1e-3, len(X))
        data.append(Data(kind="value", population=name, values=Samples(X, u), sigma=1e-3))
    invert(case, data).save(tmp_path)
    found = femfg.load(tmp_path)
    for name, true in truths.items():
        b, std = (found.sample(field, X, population=name) for field in ("obstacle", "obstacle_std"))
        assert relative(b, true) < 0.03 and np.mean(np.abs(b - true) < 3 * std) > 0.9
        assert found.draw(200, X, population=name).std(axis=0).mean() == pytest.approx(
            std.mean(), rel=0.2
        )
    with pytest.raises(InputError, match="Each population has its own obstacle"):
        found.sample("obstacle", X)
    swapped = case.game.replace(populations=dict(reversed(case.game.populations.items())))
    forecast = femfg.forecast(found, swapped, case.space, case.time, draws=4)
    for name in own:
        figures, true = forecast.summary["populations"][name], made.summary["populations"][name]
        assert figures["population"] == pytest.approx(true["population"], rel=0.01)
        assert 0 < figures["population_std"][-1] < 0.05


def test_experiments_share_a_friction_that_only_the_sum_of_the_densities_shows():
    cases = {}
    for name, friction in (("one", "k"), ("two", "0.5*k")):
        case = passing_streams(
            *COARSE, 'game.obstacle={file="obstacle.csv"}', "inverse.obstacle=given",
            f"populations.east.hamiltonian=p^2/(2*(1 + 0.5*m + {friction}*m_west))",
        )  # fmt: skip
        m = femfg.solve(case.game, case.space.replace(cells=33), case.time).sample("density", X, 1)
        data = Data(kind="density", time=1, values=Samples(X, m), noise=1e-3)
        game = case.game.replace(parameters={"k": Parameter(guess=3.0)})
        cases[name] = femfg.Case(game, case.space, case.time, (data,), case.inverse)
    found = femfg.invert_jointly(cases)["one"].summary["parameters"]["k"]
    assert found["value"] == pytest.approx(1.5, rel=0.01)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, sets = (
        tmp_path_factory.mktemp("streams"),
        (*COARSE, 'game.obstacle={file="obstacle.csv"}'),
    )
    case = REFERENCE / "counterflow1d" / "case.toml"
    run("femfg", "solve", case, "-o", folder, *(f"--set={text}" for text in sets))
    return folder


def test_the_folder_shows_each_population(folder):
    found, summary = femfg.load(folder), json.loads((folder / "summary.json").read_text())
    each = np.sum([own["population"] for own in summary["populations"].values()], axis=0)
    assert summary["population"] == pytest.approx(each)
    last, data = pyvista.get_reader(folder / "solution.pvd"), found.to_xarray(10)
    last.set_active_time_value(2.0)
    mesh = last.read()[0]
    for name in ("east", "west"):
        for field in ("density", "value", "velocity"):
            expected = found.sample(field, mesh.points[:, 0], 2.0, population=name)
            stored = mesh[f"{field}_{name}"].reshape(len(expected), -1)[:, 0]
            np.testing.assert_allclose(stored, expected.ravel(), atol=1e-5)
            assert f"{field}_{name}" in data and f"{field}_{name}" in found.grid().point_data
    np.testing.assert_allclose(data.density, data.density_east + data.density_west)
    assert (folder / "populations.png").exists() and "east" in (folder / "report.html").read_text()
    again = femfg.read_case(folder / "case-as-run.toml")
    assert again.game.populations == passing_streams().game.populations
    with pytest.raises(InputError, match="The populations are east, west"):
        found.sample("density", X, population="north")


def test_simulated_agents_keep_their_population(folder, tmp_path):
    path = tmp_path / "tracks.csv"
    run("femfg", "sample", folder, "tracks", "--agents=600", "--interval=0.05", "-o", path)
    run(
        "femfg",
        "sample",
        folder,
        "value",
        "--population=west",
        "--grid=5",
        "-o",
        tmp_path / "u.csv",
    )
    rows, west = (
        pd.read_csv(path),
        femfg.load(folder).sample("value", 3 * grid(5), population="west"),
    )
    np.testing.assert_allclose(pd.read_csv(tmp_path / "u.csv").value, west)
    case = passing_streams(
        *COARSE, "parameters.eps={guess=0.4}", "populations.west.diffusion=eps"
    )  # fmt: skip
    found = invert(case, Data(kind="tracks", file=path)).summary
    counts = rows.groupby("population").id.nunique()
    assert [block["population"] for block in found["data"]] == ["east", "west"]
    assert [block["agents"] for block in found["data"]] == pytest.approx(counts.tolist(), rel=0.1)
    assert found["parameters"]["eps"]["value"] == pytest.approx(0.2, abs=0.015)
    assert not any("tracks.csv" in warning for warning in found["warnings"])


def streams(keeping):
    """Two streams in a corridor of 4 by 2. Those who go east keep to this side."""
    random, rows = np.random.default_rng(0), []
    for agent in range(60):
        way, times = (-1) ** agent, np.arange(0, 4, 0.25)
        y = 1 + way * keeping * random.uniform(0.3, 0.8) + random.normal(0, 0.01, 16).cumsum()
        x = 2 + way * (times + random.normal(0, 0.02, 16).cumsum() - 1.9)
        rows.append(np.c_[0 * x + agent, times + random.uniform(0, 8), x, y])
    rows = np.concatenate(rows)
    ends = {"east": ("x < 0.01", "x > 3.99"), "west": ("x > 3.99", "x < 0.01")}
    game = Game(
        populations={
            "east": {"coupling": "0.05*m + 1.5*m_west"},
            "west": {"coupling": "0.05*m + 1.5*m_east"},
        },
        diffusion=0.1,
        boundary=[
            Boundary(
                population=name, kind=kind, where=where, flux=0.3 if kind == "entrance" else None
            )
            for name, pair in ends.items()
            for kind, where in zip(("entrance", "exit"), pair, strict=True)
        ],
    )
    space = Space(cells=(12, 8), size=(4, 2), periodic=False, degree=1, stabilization="upwind")
    data = Data(kind="tracks", values=Tracks(rows[:, 0], rows[:, 1], rows[:, 2:]))
    return femfg.Case(game, space, Time(stationary=True), (data,))


def test_tracks_are_sorted_by_their_doors_or_by_a_column(tmp_path):
    case = streams(1)
    tracks = case.data[0].values
    labels = np.where(tracks.ids % 2, "west", "east")
    frame = pd.DataFrame({"id": tracks.ids // 2, "t": tracks.times, "population": labels})
    frame[["x", "y"]] = tracks.points
    frame.to_csv(tmp_path / "a.csv", index=False)
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_xarray().to_netcdf(tmp_path / "a.nc")
    files = ({"file": tmp_path / f"a.{kind}"} for kind in ("csv", "parquet", "nc"))
    for source in ({"values": tracks}, {"values": frame}, *files):
        blocks = (Data(kind="tracks", **source),)
        problem = load_problem(femfg.Case(case.game, case.space, case.time, blocks), True)
        for block, own in zip(problem.case.data, problem.data, strict=True):
            np.testing.assert_allclose(own.points, tracks.points[labels == block.population])
        assert len(problem.data) == 2
    shared = case.game.replace(
        boundary=[door.replace(population=None) for door in case.game.boundary[:2]]
    )
    with pytest.raises(InputError, match="doors do not tell the populations apart"):
        femfg.invert(shared, case.space, case.time, case.data)


@pytest.mark.parametrize("keeping", [1, -1])
def test_a_fit_finds_the_lanes_that_the_data_show(keeping):
    case = streams(keeping)
    game = case.game.replace(parameters={"b": Parameter(guess=0.4)}, obstacle="b")
    inverse = femfg.Inverse(obstacle="given", estimate_error=False)
    found = femfg.invert(game, case.space, case.time, case.data, inverse=inverse)
    own, other = found.sample(
        "density", [[2, 1 + 0.7 * keeping], [2, 1 - 0.7 * keeping]], population="east"
    )
    assert own > 3 * other
