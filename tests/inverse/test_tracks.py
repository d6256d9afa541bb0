"""Obstacles from agents that were simulated without femfg."""

import functools

import numpy as np
import pytest

import femfg
from benchmarks import agents, fourier
from femfg import Data, Game, Parameter, Space, Time, Tracks
from tests.support import relative

AGENTS, SAMPLES = 2000, 25
GAME = Game(diffusion=0.1, coupling="m", initial_density=1, terminal_cost=0)
GRIDS = Space(cells=16, degree=2), Time(horizon=0.5, steps=25)


@functools.cache
def independent():
    return fourier.solve(
        (48,),
        diffusion=0.1,
        horizon=0.5,
        steps=40,
        initial_density=lambda x: 1 + 0 * x[0],
        terminal_cost=lambda x, m0, m: 0 * x[0],
        obstacle=lambda x: np.sin(2 * np.pi * x[0] + 0.3) + 0.4 * np.cos(4 * np.pi * x[0]),
        coupling=lambda x, m, ms: m,
    )


@functools.cache
def simulated(seed):
    return agents.simulate(independent(), 0.1, 0.5, AGENTS, SAMPLES, seed)


def invert(tracks, game=GAME, **keys):
    return femfg.invert(game, *GRIDS, Data(kind="tracks", values=Tracks(*tracks), **keys))


def error(solution):
    """Tracks fix b only up to a constant, and the true one has mean zero."""
    found = solution.sample("obstacle", independent().points)
    return relative(found - found.mean(), independent().obstacle)


@pytest.mark.parametrize("seed", [0, 1])
def test_the_obstacle_lies_within_its_stated_error(seed):
    solution = invert(simulated(seed))
    assert error(solution) < 3 * solution.summary["stated_error"] < 0.6
    assert solution.summary["data"][0]["residual_diffusion"] == pytest.approx(0.1, rel=0.05)
    assert solution.summary["warnings"] == []


@pytest.fixture(params=[0.1, 1e-4])
def wandering(request, monkeypatch):
    """Step (ii) is made to have no fixed point."""
    from femfg.inverse.policy_iteration import LeastSquares

    step_two, random = LeastSquares.__call__, np.random.default_rng(0)

    def perturbed(self, *arguments):
        found = step_two(self, *arguments)
        # A draw for each step: a single one comes near zero now and then, and looks like progress.
        draws = random.standard_normal((len(found.value.stages), 1))
        found.value.stages[:] *= 1 + request.param * draws
        return found

    monkeypatch.setattr(LeastSquares, "__call__", perturbed)


def test_gauss_newton_takes_over_from_a_policy_iteration_that_wanders(wandering):
    summary = (solution := invert(simulated(0))).summary
    assert summary["method"] == "gauss-newton" and "took over" in " ".join(summary["notes"])
    assert not any("continuation" in record for record in summary["history"])
    assert error(solution) < 3 * summary["stated_error"] < 0.6


def test_a_method_that_the_case_names_is_never_changed(wandering):
    data = Data(kind="tracks", values=Tracks(*simulated(0)))
    settings = {
        "inverse": femfg.Inverse(method="policy"),
        "solver": femfg.Solver(max_iterations=80),
    }
    with pytest.raises(femfg.NotConvergedError) as caught:
        femfg.invert(GAME, *GRIDS, data, **settings)
    assert caught.value.solution.summary["method"] == "policy"


@pytest.mark.parametrize("positions", [3, 5, 8, 40])
def test_smooth_tracks_are_not_brownian_however_short(positions):
    from femfg.case.domain import Domain
    from femfg.inverse.observations.steps import take_steps

    random, times = np.random.default_rng(0), 0.02 * np.arange(positions)
    start, speed, bend = random.standard_normal((3, 200, 1))
    smooth = start + speed * times + bend * times**2
    rough = start + 0.01 * random.standard_normal(smooth.shape).cumsum(axis=1)
    ids, line = np.repeat(np.arange(200), positions), Domain.box(Space(cells=4, periodic=False))
    for points, brownian in ((smooth, False), (rough, positions > 3)):
        tracks = Tracks(ids, np.tile(times, 200), points.reshape(-1, 1))
        assert take_steps(tracks, line, None, "auto").brownian is brownian


def test_the_first_crowd_comes_from_every_block_of_tracks():
    ids, times, points = simulated(0)
    left = np.isin(ids, ids[(times == 0) & (points[:, 0] < 0.3)])
    blocks = [
        Data(kind="tracks", values=Tracks(ids[s], times[s], points[s])) for s in (left, ~left)
    ]
    game = Game(diffusion=0.1, coupling=f"m/{AGENTS}", terminal_cost=0)
    found = femfg.invert(game, *GRIDS, blocks)
    assert found.summary["population"][0] == pytest.approx(AGENTS)
    assert found.sample("density", [0.15, 0.65], 0.0) == pytest.approx([AGENTS] * 2, rel=0.2)


def test_the_diffusion_is_recovered_with_the_obstacle():
    game = GAME.replace(parameters={"eps": Parameter(guess=0.2)}, diffusion="eps")
    solution = invert(simulated(0), game)
    eps = solution.summary["parameters"]["eps"]
    assert abs(eps["value"] - 0.1) < 3 * eps["std"] < 0.01
    assert error(solution) < 3 * solution.summary["stated_error"] < 0.6


@pytest.mark.parametrize("stride", [1, 5])
def test_the_interval_sets_the_number_of_steps(stride):
    (block,) = invert(simulated(0), interval=0.02 * stride).summary["data"]
    assert (block["agents"], block["steps"]) == (AGENTS, AGENTS * SAMPLES // stride)
    assert block["interval"] == pytest.approx(0.02 * stride)
    assert block["left_out"] == {}


def test_steps_that_cannot_be_used_are_counted():
    """Ten agents lose their last position, and ten others are seen five samples late."""
    ids, times, points = (array.copy() for array in simulated(0))
    points[(ids < 10) & (times == 0.5)] = np.nan
    times[ids >= AGENTS - 10] += 0.1
    (block,) = invert((ids, times, points), interval=0.02).summary["data"]
    assert (block["missing"], sum(block["left_out"].values())) == (10, 50)
    assert block["steps"] == AGENTS * SAMPLES - 60
