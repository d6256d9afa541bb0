"""Entrances that take their flux from tracks, and the count of those who leave."""

import numpy as np
import pytest

import femfg
from femfg import Boundary, Data, Game, InputError, Inverse, Parameter, Space, Time, Tracks

SPACE = Space(cells=(12, 8), size=(3, 2), periodic=(False, False), degree=1, stabilization="upwind")
TIME = Time(horizon=12, steps=24, scheme="euler")
GAME = Game(
    parameters={"v": Parameter(guess=0.7, lower=0.1)}, diffusion=0.01, hamiltonian="v^2*p^2/2",
    coupling=0, obstacle=0.5, terminal_cost="0.5*distance",
    boundary=[Boundary(kind="entrance", where="x < 0.01"), Boundary(kind="exit", where="x > 2.99")],
)  # fmt: skip


def walkers(first_x):
    """30 come in between t = 2 and 5, at y = 1.5, and walk at 1 m/s."""
    x = np.arange(first_x, 3.2, 0.1)
    ids, way = np.repeat(np.arange(30), len(x)), np.tile(x, 30)
    return Tracks(ids, 2.05 + ids / 10 + way, np.c_[way, 1.5 + 0 * way])


@pytest.mark.parametrize("first_x", [-0.45, 0.35], ids=["seen outside", "first seen inside"])
def test_agents_enter_when_and_where_the_tracks_do(first_x):
    tracks = walkers(first_x)
    early = Tracks(np.r_[tracks.ids, 99], np.r_[tracks.times, 0], np.r_[tracks.points, [[-1, 1]]])
    data = Data(kind="tracks", values=early, interval=0.5, likelihood="smooth")
    found = femfg.invert(GAME, SPACE, TIME, data, inverse=Inverse(obstacle="given"))
    summary = found.summary
    entered = np.add(summary["population"], summary["outflow"][0])
    assert np.interp([1.5, 3.5, 12], found.times, entered) == pytest.approx([0, 15, 30], abs=0.6)
    assert entered[-1] == pytest.approx(30, rel=1e-6)
    low, high = found.sample("density", [[0.2, 0.5], [0.2, 1.5]], 4.0)
    assert high > 20 * low
    assert summary["data"][0]["likelihood"] == "smooth"
    assert summary["parameters"]["v"]["value"] == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("terms", [{}, {"initial_density": 0, "mass": "as given"}, {"mass": 2}])
def test_those_who_are_seen_at_the_start_count_once(terms):
    data = Data(kind="tracks", values=walkers(-0.05), start=2.0, interval=0.5, likelihood="smooth")
    inverse = Inverse(obstacle="given", estimate_error=False)
    summary = femfg.invert(GAME.replace(**terms), SPACE, TIME, data, inverse=inverse).summary
    expected = 60 if terms.get("mass") == 2 else 30
    assert summary["population"][-1] + summary["outflow"][0][-1] == pytest.approx(expected)


def test_somebody_who_gets_a_new_id_at_the_entrance_comes_in_once():
    tracks = walkers(-0.45)
    x, broken = tracks.points[:, 0], tracks.ids % 2 == 1
    points = np.c_[x, 0.2 + tracks.ids % 5 * 0.4]
    tracks = Tracks(tracks.ids + 100 * (broken & (x > 0.3)), tracks.times, points)
    data = Data(kind="tracks", values=tracks, interval=0.5, likelihood="smooth")
    game = GAME.replace(initial_density=0, mass="as given")
    inverse = Inverse(obstacle="given", estimate_error=False)
    summary = femfg.invert(game, SPACE, TIME, data, inverse=inverse).summary
    assert summary["population"][-1] + summary["outflow"][0][-1] == pytest.approx(30)


def test_an_entrance_without_flux_needs_tracks_that_use_it():
    with pytest.raises(InputError, match="an entrance needs flux"):
        femfg.solve(GAME.replace(initial_density=1), SPACE, TIME)
    game = GAME.replace(boundary=[*GAME.boundary, Boundary(kind="entrance", where="y < 0.01")])
    data = Data(kind="tracks", values=walkers(-0.45))
    with pytest.raises(InputError, match=r"boundary\[3\]: no track comes in"):
        femfg.invert(game, SPACE, TIME, data, inverse=Inverse(obstacle="given"))


def test_each_exit_counts_its_own_and_egress_follows_the_heat_equation():
    """With no drift, the mass of sin(πx) decays as exp(−επ²t)."""
    exits = Boundary(kind="exit", where="x < 0.01"), Boundary(kind="exit", where="x > 0.99")
    game = Game(
        diffusion=0.1, coupling=0, obstacle=0, terminal_cost=0, initial_density="sin(pi*x)",
        mass=10, boundary=exits,
    )  # fmt: skip
    summary = femfg.solve(game, Space(cells=16, periodic=False), Time(horizon=2, steps=100)).summary
    left, right = summary["outflow"]
    assert left == pytest.approx(right, abs=1e-7)
    assert np.add(summary["population"], np.add(left, right)) == pytest.approx(10)
    assert summary["egress"]["50"] == {
        "value": pytest.approx(np.log(2) / 0.98696, rel=1e-3),
        "std": None,
        "error": pytest.approx(0, abs=1e-3),
    }
    assert summary["egress"]["90"]["value"] is None


def test_a_door_has_the_length_that_the_mesh_gives_it():
    game = GAME.replace(
        initial_density=1, boundary=Boundary(kind="exit", where="x > 2.99 and y < 0.8")
    )
    assert femfg.solve(game, SPACE, TIME).summary["doors"] == [{"kind": "exit", "length": 0.75}]
