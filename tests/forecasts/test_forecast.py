"""A fit, carried to its own case and to others."""

import functools
import json
import tomllib

import numpy as np
import pytest
import tomli_w
from pydantic import TypeAdapter

import femfg
from femfg import Boundary, Data, Game, InputError, Inverse, Parameter, Samples, Space, Time
from femfg.cli.main import main
from femfg.results.summary import Summary
from tests.support import DATA, relative, warned

EXIT = Boundary(kind="exit", where="x > 0.999")
TRUE = Game(
    parameters={"k": 0.3}, diffusion=0.1, hamiltonian="p^2/(2*(1 + k*m))", coupling=0, mass=2,
    initial_density="1 - x^2", terminal_cost="distance", obstacle="0.6 + 0.3*cos(4*x)",
    boundary=EXIT,
)  # fmt: skip
GAME = TRUE.replace(parameters={"k": Parameter(guess=0.6, lower=0)})
GRIDS = Space(cells=16, degree=2, periodic=False), Time(horizon=2, steps=24)
X = np.linspace(0.02, 0.95, 25)


@functools.cache
def readings():
    """With noise, from a finer grid."""
    fine, random = (
        femfg.solve(TRUE, GRIDS[0].replace(cells=40), GRIDS[1].replace(steps=100)),
        np.random.default_rng(0),
    )
    return [
        Data(
            kind=kind,
            time=t,
            sigma=0.02,
            values=Samples(X, fine.sample(kind, X, t) + random.normal(0, 0.02, 25)),
        )
        for kind, t in (("value", 0.0), ("density", 0.5))
    ]


@functools.cache
def fitted(obstacle="unknown"):
    return femfg.invert(GAME, *GRIDS, readings(), inverse=Inverse(obstacle=obstacle))


@pytest.mark.parametrize("obstacle", ["unknown", "given"])
def test_the_forecast_of_the_fits_own_case_is_the_fit(obstacle):
    found = fitted(obstacle)
    again = femfg.forecast(found, GAME, *GRIDS, readings(), draws=0)
    for field, time in (("obstacle", 0), ("value", 0), ("density", 1)):
        assert relative(again.sample(field, X, time), found.sample(field, X, time)) < 1e-4
    misfits = [[block["misfit"] for block in run.summary["data"]] for run in (again, found)]
    assert misfits[0] == pytest.approx(misfits[1], rel=1e-2)
    assert again.summary["warnings"] == [] and "population_std" not in again.summary


@pytest.mark.parametrize("obstacle", ["unknown", "given"])
def test_the_band_is_the_scatter_of_games_solved_for_the_draws(obstacle):
    found, game, fine = fitted(obstacle), GAME.replace(mass=1.5), np.linspace(0, 1, 33)
    forecast = femfg.forecast(found, game, *GRIDS, draws=12, seed=3)
    obstacles = [TRUE.obstacle] * 12
    if obstacle == "unknown":
        obstacles = [Samples(fine, row) for row in found.draw(12, fine, seed=3)]
    solved = [
        femfg.solve(game.replace(parameters={"k": k}, obstacle=b), *GRIDS)
        for k, b in zip(found.draw_parameters(12, seed=3)["k"], obstacles, strict=True)
    ]

    def spread(read):
        return np.sqrt(
            np.mean([np.square(np.subtract(read(s), read(forecast))) for s in solved], 0)
        )

    summary = forecast.summary
    assert relative(summary["population_std"], spread(lambda s: s.summary["population"])) < 0.1
    egress = spread(lambda s: s.summary["egress"]["90"]["value"])
    assert summary["egress"]["90"]["std"] == pytest.approx(egress, rel=0.1)
    densities = spread(lambda s: s.sample("density", X, 1.0))
    assert relative(forecast.sample("density_std", X, 1.0), densities) < 0.15
    assert "leaves out any error of the game" in " ".join(summary["notes"])


def test_a_game_that_is_far_from_linear_is_solved_for_a_few_draws(monkeypatch):
    linear = femfg.forecast(fitted(), GAME, *GRIDS, draws=12).summary
    monkeypatch.setattr("femfg.forecasts.band._MISS", 0.0)
    full = femfg.forecast(fitted(), GAME, *GRIDS, draws=40).summary
    assert (full["forecast"]["draws"], full["forecast"]["linearized"]) == (12, False)
    assert relative(full["population_std"], np.array(linear["population_std"])) < 0.1
    assert "in full for 12 draws" in " ".join(full["notes"])


def test_a_draw_is_one_function_and_is_correlated_with_the_parameters():
    found = fitted()
    twice, alone = found.draw(500, [0.3, 0.3, 0.7]), found.draw(500, [0.7])
    assert (twice[:, 0] == twice[:, 1]).all() and twice[:, 2] == pytest.approx(alone[:, 0])
    k, obstacles = found.draw_parameters(500)["k"], np.c_[found.draw(500, X[::2]), np.ones(500)]
    assert k.std() == pytest.approx(found.summary["parameters"]["k"]["std"], rel=0.12)
    for values, share in ((k, (0, 0.6)), (found.draw_parameters(500, seed=1)["k"], (0.9, 1))):
        unexplained = np.linalg.lstsq(obstacles, values)[1][0] / (500 * values.var())
        assert share[0] < unexplained < share[1]


def test_new_floor_and_a_denser_crowd_are_warned_of():
    longer = GRIDS[0].replace(origin=[-0.5], size=[1.5], cells=24)
    moved = femfg.forecast(
        fitted(), GAME.replace(initial_density="1 - x"), longer, GRIDS[1], draws=0
    )
    assert warned(moved, "of this room is new floor") and not warned(moved, "well above that")
    assert moved.sample("obstacle", [-0.4]) == pytest.approx(
        fitted().sample("obstacle", [0.0]), rel=0.02
    )
    assert warned(
        femfg.forecast(fitted(), GAME.replace(mass=6), *GRIDS, draws=0), "well above that"
    )


def test_a_level_that_the_data_left_open_is_warned_of_once_there_is_an_exit():
    closed = TRUE.replace(boundary=(), terminal_cost=0)
    found = femfg.invert(closed, *GRIDS, Data(kind="density", time=0.5, noise=0.01))
    assert warned(femfg.forecast(found, TRUE, *GRIDS, draws=0), "only up to a constant")
    assert not warned(femfg.forecast(found, closed, *GRIDS, draws=0), "only up to a constant")


def test_what_cannot_be_forecast_is_refused():
    stranger = GAME.replace(parameters={"k": 0.3, "c": Parameter(guess=1)}, coupling="c*m")
    for found, game, keys, message in (
        (femfg.solve(TRUE, *GRIDS), GAME, {}, "result of femfg invert"),
        (fitted(), stranger, {}, "no such unknown"),
        (fitted("given"), GAME.replace(obstacle=None), {}, "took b as given"),
        (fitted(), GAME, {"draws": -1}, "draws must be"),
        (fitted(), GAME, {"data": Data(kind="value")}, "scored on data from a file"),
    ):
        with pytest.raises(InputError, match=message):
            femfg.forecast(found, game, *GRIDS, **keys)


def test_the_command_forecasts_from_a_folder_of_format_2(tmp_path, capsys):
    old, case = DATA / "format2" / "room", tmp_path / "case.toml"
    stored = tomllib.loads((old / "case-as-run.toml").read_text())
    case.write_text(tomli_w.dumps({key: table for key, table in stored.items() if key != "data"}))
    words = ["forecast", str(old), str(case), "--draws", "4", "--set", "game.mass=10"]
    assert main([*words, "-o", str(old)]) == 2 and "replace its fit" in capsys.readouterr().err
    assert main([*words, "-o", str(tmp_path / "out")]) == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["population"][0] == pytest.approx(10) and max(summary["population_std"]) > 0
    assert (tmp_path / "out" / "forecast.png").exists()
    assert "The forecast" in (tmp_path / "out" / "report.html").read_text()
    assert femfg.load(tmp_path / "out").to_xarray(8).density_std.max() > 0


@pytest.mark.parametrize("place", ["flux", "initial_density"])
def test_the_band_counts_an_unknown_in_a_door_or_in_the_first_crowd(place):
    found, entrance = fitted("given"), Boundary(kind="entrance", where="x < 0.001", flux="3*k")
    game = GAME.replace(boundary=[EXIT, entrance])
    if place == "initial_density":
        game = GAME.replace(initial_density="9*k*(1 - x^2)", mass="as given")
    solver = femfg.Solver(estimate_error=False)
    summary = femfg.forecast(found, game, *GRIDS, draws=4, seed=1, solver=solver).summary
    heads = [
        femfg.solve(game.replace(parameters={"k": k}), *GRIDS, solver=solver).summary["population"]
        for k in found.draw_parameters(4, seed=1)["k"]
    ]
    spread = np.sqrt(np.mean(np.subtract(heads, summary["population"]) ** 2, axis=0))
    assert summary["population_std"] == pytest.approx(spread, rel=0.03, abs=1e-3 * spread.max())


def test_the_order_of_the_data_does_not_change_the_band_of_a_seed():
    first, second = (
        femfg.forecast(found, GAME, *GRIDS, draws=4).summary["population_std"]
        for found in (fitted(), femfg.invert(GAME, *GRIDS, readings()[::-1]))
    )
    assert second == pytest.approx(first, rel=0.02, abs=1e-9)


def test_a_summary_has_only_the_keys_and_types_that_are_declared():
    adapter = TypeAdapter(Summary)
    for solution in (fitted(), fitted("given"), femfg.forecast(fitted(), GAME, *GRIDS, draws=2)):
        assert adapter.validate_python(solution.summary, strict=True) == solution.summary
