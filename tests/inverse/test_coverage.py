"""How often error bars hold the truth. The data are independent unless a test says otherwise."""

import numpy as np
import pytest

import femfg
from benchmarks import fourier
from benchmarks.random_fits import RandomFit, judge
from femfg import Data, Game, Inverse, Samples, Space, Time
from tests.support import GAME, SMALL, grid, relative, warned

#: Those of three groups of readings in 1D, in turn with b given and unknown.
SEEDS = [2000 + 8 * turn + group for turn in range(6) for group in (0, 1, 2)]


@pytest.mark.slow
def test_the_error_bars_of_random_fits_are_neither_half_nor_twice_what_they_should_be():
    verdicts = [judge(RandomFit(seed).trial()) for seed in SEEDS]
    assert all(verdict.summary["converged"] for verdict in verdicts)
    for kind in ("b", "parameters", "bands"):
        scores = [verdict.scores[kind] for verdict in verdicts if kind in verdict.scores]
        # It is 1 for normal errors. The range is too narrow to hold its half or its double too.
        size = np.mean([np.abs(z).mean() for z in scores]) / np.sqrt(2 / np.pi)
        assert 0.6 < size < 1.2, kind


def test_sensors_on_the_walls_state_the_error_of_a_hill_that_they_hardly_see():
    def hill(x):
        offsets = np.minimum(x, 1 - x) * 2 - np.array([[0.6], [0.45]])
        return 1.5 * np.exp(-(offsets**2).sum(axis=0) / 0.04)

    solved = fourier.solve(
        (48, 48), diffusion=0.025, horizon=1, steps=10, obstacle=hill, mobility=lambda m: 0.25,
        initial_density=lambda x: 1.0, terminal_cost=lambda x, m0, m: 0.0,
        coupling=lambda x, m, ms: 0.0, tolerance=1e-5,
    )  # fmt: skip
    points, random = grid(17, 17) * 17 / 16, np.random.default_rng(0)
    walls = points[np.isin(points.round(9), (0, 1)).any(axis=1)]
    data = [
        Data(
            kind="density", time=t, sigma=0.003,
            values=Samples(walls, random.normal(solved.at(solved.density(t), walls / 2), 0.003)),
        )
        for t in (0.2, 0.5, 0.8)
    ]  # fmt: skip
    game = Game(diffusion=0.1, coupling=0, initial_density=1, terminal_cost=0)
    found = femfg.invert(game, Space(cells=(8, 8), periodic=False), Time(horizon=1, steps=20), data)
    b, true = found.sample("obstacle", points), hill(points.T / 2)
    error = relative(b - b.mean(), true - true.mean())
    assert 0.5 < found.summary["stated_error"] / error < 2 and not warned(found, "game.mass")


def test_more_knots_than_the_data_can_tell_apart_leave_b_as_good():
    """From the same grid."""
    data = [Data(kind="value", noise=0.01), Data(kind="density", time=0.25, noise=0.01)]
    few, many = (
        femfg.invert(GAME, *SMALL, data, inverse=Inverse(knots=np.linspace(0, 0.5, n).tolist()))
        for n in (2, 11)
    )
    assert many.summary["obstacle_error"] < 1.5 * few.summary["obstacle_error"]


def test_a_view_of_independent_agents_in_a_stationary_game_does_no_harm():
    trial = RandomFit(29).trial()
    case, (viewed,) = trial.case, trial.case.data
    assert viewed.view and case.time.stationary and trial.obstacle
    errors = []
    for data in (viewed, viewed.replace(view=False)):
        trial.case = femfg.Case(case.game, case.space, case.time, (data,), case.inverse)
        errors.append(judge(trial).error)
    assert errors[0] < 1.2 * errors[1]


def test_data_that_stand_twice_are_named():
    u = Samples(grid(20), femfg.solve(GAME, *SMALL).sample("value", grid(20), 0))
    twice = [Data(kind="value", sigma=0.01, values=u)] * 2
    found = femfg.invert(GAME, *SMALL, twice, inverse=Inverse(estimate_error=False))
    assert warned(found, "data[2] repeats data[1]")
