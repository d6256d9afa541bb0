"""Data that cannot be those of the game are named, with a remedy that works. Clean ones are not."""

import functools
import re

import numpy as np
import pytest

import femfg
from benchmarks import diffusion
from femfg import Boundary, Data, Game, Samples, Space, Time, Tracks
from femfg.activity import alerting
from femfg.plots.report.findings import verdict
from femfg.plots.report.page import opening
from tests.support import grid

HALL = Space(polygon="POLYGON ((0 0, 6 0, 6 4, 0 4, 0 0))", cell_size=0.5)
EXIT = Boundary(kind="exit", where="x > 5.99 and 2.6 < y < 3.6")
ENTRANCE = Boundary(kind="entrance", where="x < 0.01")
WALK = Game(
    diffusion=0.3, coupling=0, obstacle=0.5, terminal_cost="distance", boundary=[EXIT]
)  # fmt: skip


def walkers(late=0.0, start=(0.5, 2.0), jump=1):
    """They go straight to the exit at about 1.2, filmed at 10 frames a second."""
    random, rows = np.random.default_rng(0), []
    for agent in range(60):
        here = np.array([random.uniform(*start), random.uniform(0.3, 3.7)])
        way = [6, random.uniform(2.7, 3.5)] - here
        frames = np.arange(0, np.linalg.norm(way) / random.uniform(0.11, 0.13), jump)
        first = round(random.uniform(0, 10 * late)) * (agent > 9)
        points = here + np.outer(frames / (frames[-1] + 0.5 * jump), way)
        rows.append(np.c_[0 * frames + agent, first + frames, points])
    table = np.concatenate(rows)
    return table[:, 0], table[:, 1], table[:, 2:]


def early_warnings(ids, frames, points, game=WALK, **keys):
    """What is said before the first iteration."""
    data = Data(kind="tracks", values=Tracks(ids, frames, points), **{"frame_rate": 10} | keys)
    said = []

    def stop(record):
        raise StopIteration

    with alerting(said.append), pytest.raises(StopIteration):
        femfg.invert(game, HALL, Time(horizon=10, steps=10), data, progress=stop)
    return said


def test_clean_tracks_get_no_warning_even_if_they_break_up_or_leave_the_view():
    ids, frames, points = walkers()
    assert early_warnings(ids, frames, points) == []
    pieces = 100 * ids + (frames + 3 * ids) // 12
    assert early_warnings(pieces, frames, points) == []
    seen = points[:, 0] < 4
    assert early_warnings(ids[seen], frames[seen], points[seen]) == []


@pytest.mark.parametrize("signs", [(1, -1), (-1, 1), (-1, -1)])
def test_a_mirror_is_named_with_the_keys_that_undo_it(signs):
    ids, frames, points = walkers()
    image = 100 * (np.less(signs, 0) * [6, 4] + signs * points)
    (warning,) = early_warnings(ids, frames, image, scale=0.01)
    scale, offset = (
        np.array(found.split(","), float) for found in re.findall(r"\[(.*?)]", warning)
    )
    np.testing.assert_allclose(scale * image + offset, points, atol=1e-9)


def test_tracks_that_end_at_a_wall_are_named():
    game = WALK.replace(boundary=[Boundary(kind="exit", where="y < 0.01 and 2.5 < x < 3.5")])
    (warning,) = early_warnings(*walkers(), game)
    assert re.search(r"end at a wall that has no exit, .* at \(5.9", warning)


@pytest.mark.parametrize("start", [(0.0, 0.1), (1.5, 2.0)], ids=["at a wall", "by the stairs"])
def test_a_missing_entrance_is_named(start):
    (warning,) = early_warnings(*walkers(late=5, start=start))
    assert "begin late where there is no entrance" in warning


def test_an_entrance_mends_that():
    game = WALK.replace(boundary=[EXIT, ENTRANCE])
    assert early_warnings(*walkers(late=5, start=(0.0, 0.1)), game) == []


def test_a_late_clock_is_named_until_start_is_set():
    ids, frames, points = walkers()
    (warning,) = early_warnings(ids, frames + 24, points)
    assert "start late, at t = 2.4" in warning and 'start = "first"' in warning
    with pytest.raises(femfg.InputError, match="set start"):
        early_warnings(ids, frames + 500, points)
    assert early_warnings(ids, frames + 500, points, start="first") == []


def test_the_rate_of_the_positions_is_not_that_of_the_frames():
    (warning,) = early_warnings(*walkers(jump=5), frame_rate=2)
    assert "set frame_rate = 10." in warning
    (warning,) = early_warnings(*walkers(), frame_rate=100)
    assert "the agents go at 12" in warning


@functools.cache
def leaving():
    return diffusion.tracks(has_exit=True, interval=0.1, noise=0, seed=0)


def fit_one_number(**terms):
    """The true b is given, so only the terms can be wrong."""
    door = Boundary(kind="exit", where="x > 1.999")
    terms = {"initial_density": 1, "coupling": 0, "boundary": [door]} | terms
    game = Game(
        parameters={"eps": femfg.Parameter(guess=0.2)}, diffusion="eps",
        obstacle="(pi/4)^2*(sin(pi*x/4)^2/2 + 0.2*cos(pi*x/4))", terminal_cost="cos(pi*x/4)",
        **terms,
    )  # fmt: skip
    space = Space(cells=(12, 6), size=(2, 1), periodic=False, degree=2)
    data, inverse = Data(kind="tracks", values=leaving()), femfg.Inverse(obstacle="given")
    summary = femfg.invert(game, space, Time(horizon=2, steps=16), data, inverse=inverse).summary
    return " ".join(summary["warnings"])


def test_a_crowd_that_contradicts_the_tracks_is_named():
    assert fit_one_number() == ""
    assert "head count contradicts" in fit_one_number(initial_density="0.05 + x^4")
    assert "density contradicts" in fit_one_number(coupling="3*y")


FLOW = Game(diffusion=0.3, coupling="m", initial_density=1, terminal_cost=0)
TORUS = Space(cells=(8, 8), degree=2), Time(horizon=0.5, steps=8)


@functools.cache
def flow():
    game = FLOW.replace(obstacle="2*sin(2*pi*x)*sin(2*pi*y) + sin(2*pi*x) + cos(2*pi*(x + y))")
    velocities = femfg.solve(game, *TORUS).sample("velocity", grid(16, 16), time=0)
    return velocities + np.random.default_rng(0).normal(0, 0.015, velocities.shape)


def fit_flow(velocities, **keys):
    data = Data(kind="velocity", time=0, values=Samples(grid(16, 16), velocities), **keys)
    return femfg.invert(FLOW, *TORUS, data).summary


@pytest.mark.parametrize(
    ("matrix", "keys", "cause"),
    [([[1, 0], [0, -1]], {}, "sign of vy"), ([[0, 1], [1, 0]], {"sigma": 0.015}, "vy swapped.")],
)
def test_a_misread_velocity_is_named_and_no_error_is_stated(matrix, keys, cause):
    summary = fit_flow(flow() @ matrix, **keys)
    assert cause in " ".join(summary["warnings"])
    assert summary["bad_fit"] and summary["stated_error"] is None
    assert "do not rely on it" in verdict(summary) and "verdict failed" in opening(summary)


def test_noise_that_was_not_stated_is_no_bad_fit():
    summary = fit_flow(flow())
    assert summary["misfit"] > 0.05
    assert not summary["bad_fit"] and summary["stated_error"] < 0.5
