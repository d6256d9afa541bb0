import numpy as np
import pytest

from femfg import InputError
from femfg.data.records import Door
from tests.made_up import box, made_up
from tests.support import simulate

AGENTS = 8000
#: Four standard deviations of a share of so many agents.
SLACK = 2 / np.sqrt(AGENTS)


def at(tracks, time):
    return tracks.points[np.isclose(tracks.times, time)]


@pytest.mark.parametrize("cells", [(5,), (4, 3), (3, 3, 3)])
def test_steps_on_a_torus_have_the_mean_of_the_drift_and_the_variance_of_the_diffusion(cells):
    drift = np.array([0.4, -0.2, 0.1])[: len(cells)]
    result = made_up(box(cells), velocity=lambda x, t: drift * t, summary={"diffusion": 0.002})
    tracks = simulate(result, AGENTS, 1.0, seed=0)
    steps = (at(tracks, 1) - at(tracks, 0) + 0.5) % 1 - 0.5
    assert tracks.points.min() >= 0 and tracks.points.max() < 1
    np.testing.assert_allclose(steps.mean(axis=0), drift / 2, atol=3e-3)
    np.testing.assert_allclose(steps.var(axis=0), 2 * 0.002, rtol=0.06)


def test_agents_start_from_the_density_and_settle_against_a_wall():
    space = box((6, 3), degree=2, periodic=False)
    density = np.tile(3 * space.points[:, 1] ** 2, (2, 1))
    result = made_up(
        space, (0, 1.5), lambda x, t: [-1, 0], {"density": density}, {"diffusion": 0.1}
    )
    tracks = simulate(result, AGENTS // 4, 1.5, seed=0)
    assert at(tracks, 0)[:, 1].mean() == pytest.approx(0.75, abs=0.015)
    assert len(at(tracks, 1.5)) == AGENTS // 4 and tracks.points.min() >= 0
    assert at(tracks, 1.5)[:, 0].mean() == pytest.approx(0.1, rel=0.08)  # m ∝ exp(−x/ε)


def test_agents_leave_as_the_heat_equation_says():
    doors = [Door("exit", np.array([[[0.0]], [[1.0]]]))]
    result = made_up(box(10, periodic=False), (0, 0.4), doors=doors)
    tracks, waves = simulate(result, AGENTS, 0.2, seed=0), np.pi * np.arange(1, 99, 2)
    for time in (0.2, 0.4):
        left = np.sum(8 / waves**2 * np.exp(-0.1 * waves**2 * time))
        assert len(at(tracks, time)) / AGENTS == pytest.approx(left, abs=SLACK / 2)


def test_entrances_supply_their_share_at_the_times_and_places_of_their_inflow():
    facets = np.array([[[0, 0], [0, 0.5]], [[0, 0.5], [0, 1]]])
    doors = [Door("entrance", facets, np.array([[0, 0], [0, 6.0]]))]  # 3 agents for each inside.
    result = made_up(
        box((4, 2), periodic=False), velocity=lambda x, t: [0.5, 0], summary={"diffusion": 1e-9},
        doors=doors,
    )  # fmt: skip
    tracks = simulate(result, AGENTS, 0.5, seed=0)
    shares = [len(at(tracks, time)) / AGENTS for time in (0, 0.5, 1)]
    np.testing.assert_allclose(shares, [1 / 4, (1 + 3 / 4) / 4, 1], atol=SLACK)
    newcomers = at(tracks, 1)[len(at(tracks, 0)) :]
    np.testing.assert_allclose(newcomers.mean(axis=0), [0.5 / 3, 0.75], atol=0.01)


def test_a_stationary_crowd_is_followed_for_fifty_intervals():
    tracks = simulate(made_up(box(4), times=[0.0]), 3, 0.01, seed=0)
    np.testing.assert_allclose(tracks.times, np.tile(0.01 * np.arange(51), 3))
    np.testing.assert_array_equal(tracks.ids, np.repeat([1, 2, 3], 51))


@pytest.mark.parametrize(
    ("interval", "message"), [(2, "longer than"), (1e-300, "exceed the limit")]
)
def test_an_impossible_interval_is_refused(interval, message):
    with pytest.raises(InputError, match=message):
        simulate(made_up(box(4)), 10, interval, seed=0)
