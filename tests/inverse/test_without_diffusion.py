"""Fits of games with ε = 0. All data are from the same grid."""

import numpy as np
import pytest

import femfg
from femfg import Data, Game, InputError, Inverse, Parameter, Space, Time
from tests.game.test_walkers import CORRIDOR, QUEUE
from tests.support import GAME, grid, relative, simulate

LINE = (
    Space(cells=40, degree=1, stabilization="upwind"),
    Time(horizon=0.5, steps=16, scheme="euler"),
)
STILL = GAME.replace(diffusion=0, coupling="0.1*m", terminal_cost="0.05*sin(2*pi*x + 1)")


@pytest.mark.parametrize("kind", ["value", "terminal_rate"])
def test_the_papers_method_recovers_b(kind):
    found = femfg.invert(STILL, *LINE, Data(kind=kind))
    x = grid(40)[:, 0]
    true = np.sin(2 * np.pi * x + 0.3) + 0.4 * np.cos(4 * np.pi * x)
    assert relative(found.sample("obstacle", x), true) < 1e-6


def test_densities_and_velocities_recover_b():
    data = [Data(kind=kind, time=t) for kind in ("density", "velocity") for t in (0.125, 0.25)]
    assert femfg.invert(STILL, *LINE, data).summary["obstacle_error"] < 0.1


def test_smooth_tracks_have_a_likelihood_and_brownian_ones_have_none():
    game = STILL.replace(obstacle="0.2*sin(2*pi*x)")
    tracks = simulate(femfg.solve(game, *LINE)._contents, 300, 1 / 32, seed=0)
    data = Data(kind="tracks", values=tracks)
    assert femfg.invert(game, *LINE, data).summary["obstacle_error"] < 0.2
    with pytest.raises(InputError, match="Brownian, which needs diffusion"):
        femfg.invert(game, *LINE, data.replace(likelihood="brownian"))


@pytest.mark.parametrize("view", [False, True])
def test_simulated_walkers_give_their_law_back(view):
    game, time = QUEUE.replace(initial_density="1 + 0.3*x"), Time(horizon=20, steps=40)
    tracks = simulate(femfg.solve(game, CORRIDOR, time)._contents, 400, 0.5, seed=0)
    unknown = game.replace(
        speed="v*(1 - m/jam)",
        parameters={"v": Parameter(guess=1.0, lower=0.3), "jam": Parameter(guess=6.0, lower=4.2)},
    )
    data = Data(kind="tracks", values=tracks, **({"view": True} if view else {}))
    found = femfg.invert(unknown, CORRIDOR, time, data, inverse=Inverse(obstacle="given"))
    values = [entry["value"] for entry in found.summary["parameters"].values()]
    assert values == pytest.approx([1.2, 5], rel=0.06)
    forecast = femfg.forecast(found, unknown.replace(initial_density=3), CORRIDOR, time, draws=5)
    assert forecast.summary["egress"]["50"]["value"] == pytest.approx(10, rel=0.05)


def test_a_slow_zone_is_recovered_from_the_times_to_go():
    game = Game(
        speed="1.2*(1 - m/5)", obstacle="1 + exp(-(x - 5)^2)", initial_density=1, mass="as given",
        boundary=QUEUE.boundary,
    )  # fmt: skip
    found = femfg.invert(game, CORRIDOR, Time(horizon=12, steps=24), Data(kind="value"))
    assert found.summary["obstacle_error"] < 0.05
    time = Time(horizon=12, steps=24)
    errors = [
        solution.summary["solution_error"]["value"]
        for solution in (
            femfg.forecast(found, game.replace(obstacle=None), CORRIDOR, time, draws=0),
            femfg.solve(game, CORRIDOR, time),
        )
    ]
    assert errors[0] == pytest.approx(errors[1], rel=0.3)
