"""Kernels, ends, sightings and series are recovered from data that femfg did not make."""

import numpy as np
import pytest

import femfg
from benchmarks import wider_fits
from femfg import Boundary, Data, Game, InputError, Inverse, Parameter, Space, Time
from tests.support import GAME, SMALL, warned

GIVEN = Inverse(obstacle="given", estimate_error=False)
#: Its stationary density is exp(−2x), up to a factor.
SLOPE = Game(
    diffusion=0.5, hamiltonian="px^2/2 + c*px", coupling=0, obstacle=0,
    parameters={"c": Parameter(guess=0.5)},
)  # fmt: skip
STEADY = Space(cells=8, periodic=False), Time(stationary=True)


def downhill(count, seed=0):
    return -np.log(1 - np.random.default_rng(seed).random(count) * (1 - np.exp(-2))) / 2


def drift(values, **keys):
    data = Data(kind="positions", values=values, **keys)
    return femfg.invert(SLOPE, *STEADY, data, inverse=GIVEN)


@pytest.mark.parametrize("key", ["terminal_cost", "initial_density"])
def test_an_unknown_end_is_found_within_its_error_bar(key):
    errors, stds = wider_fits.unknown_end(key, seed=0)
    assert 0.3 < np.linalg.norm(errors) / np.linalg.norm(stds) < 1.5
    assert stds.max() < 0.05


def test_sightings_give_the_obstacle():
    ((errors, stds),) = wider_fits.obstacle_from_sightings(seed=1)
    assert 0.4 < np.linalg.norm(errors) / np.linalg.norm(stds) < 1.6
    assert stds.max() < 0.2


@pytest.mark.parametrize("view", [1.0, 0.6])
def test_the_error_bar_of_sightings_is_fishers(view):
    x = downhill(4000)
    found = drift(x[:, None], view=f"x < {view}").summary["parameters"]["c"]
    seen = x[x < view]
    assert found["std"] == pytest.approx(0.5 / np.sqrt(len(seen) * seen.var()), rel=0.03)
    assert abs(found["value"] - 1) < 3 * found["std"]


def test_frames_that_show_the_same_agents_do_not_count_again():
    snapshots = downhill(40 * 100).reshape(40, 100)
    stds = []
    for repeats in (1, 9):
        x = np.repeat(snapshots, repeats, axis=0)
        table = np.column_stack([np.repeat(np.arange(len(x)), 100), x.ravel()])
        stds.append(drift(table).summary["parameters"]["c"]["std"])
    assert stds[1] == pytest.approx(stds[0], rel=0.25)


def test_sightings_that_no_such_game_makes_are_named():
    assert warned(drift(np.random.default_rng(0).beta(8, 8, (2000, 1))), "by far more than chance")


def test_a_noisy_flow_gives_the_cost():
    (row,) = wider_fits.cost_from_flow(None, range(2))
    assert row["within 1.96 std, of 2"] == 2 and row["mean std"] < 0.01


def test_a_head_count_gives_the_flux_of_an_entrance(tmp_path):
    times = np.linspace(0, 0.5, 6)
    np.savetxt(
        tmp_path / "heads.csv",
        np.c_[times, 1 + 3 * times],
        delimiter=",",
        header="t,heads",
        comments="",
    )
    game = GAME.replace(
        parameters={"c": Parameter(guess=1)},
        boundary=Boundary(kind="entrance", where="x < 0.01", flux="c"),
    )
    data = Data(kind="aggregate", name="population", file=tmp_path / "heads.csv", sigma=0.1)
    found = femfg.invert(game, SMALL[0].replace(periodic=False), SMALL[1], data, inverse=GIVEN)
    found.save(tmp_path / "out")
    assert found.summary["parameters"]["c"] == pytest.approx(
        {"value": 3, "std": 0.1 / np.linalg.norm(times)}, rel=1e-2
    )


def test_a_game_without_diffusion_gives_its_jumps_back():
    """The data are synthetic, from the same grid."""
    game = Game(
        diffusion=0, coupling="0.1*log(m)", obstacle="0.2*(abs(x - 0.5) < 0.11 and y < 0.6)",
        initial_density="exp(-4*x)", terminal_cost="log(m) - 2*x",
    )  # fmt: skip
    space = Space(cells=(14, 14), periodic=False, degree=1, stabilization="upwind")
    data = [Data(kind=kind, time=0.5) for kind in ("density", "velocity")]
    found = femfg.invert(game, space, Time(horizon=1, steps=8, scheme="euler"), data)
    assert found.summary["regularization_criterion"] == "none"
    assert found.summary["obstacle_error"] < 0.3


@pytest.mark.parametrize(
    ("block", "message"),
    [
        ({"kind": "aggregate", "name": "price", "values": np.ones((3, 2))}, '"price" is no series'),
        ({"kind": "aggregate", "name": "population", "values": np.ones((3, 1))}, "needs a time"),
        ({"kind": "aggregate", "name": "population", "values": np.ones((3, 2))}, "lies outside"),
        ({"kind": "aggregate", "name": "population"}, "needs a file"),
        ({"kind": "value", "name": "population"}, "no other kind takes one"),
        ({"kind": "positions", "values": np.full((9, 2), 0.7)}, "all times lie outside"),
        (
            {"kind": "positions", "values": np.full((9, 2), 0.3), "view": "x > 0.5"},
            "outside the room or the view",
        ),
    ],
)
def test_series_and_sightings_that_cannot_be_used_are_refused(block, message):
    with pytest.raises(InputError, match=message):
        femfg.invert(GAME, *SMALL, Data(**block))
