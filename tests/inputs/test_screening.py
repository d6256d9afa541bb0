"""What a tracker invents is set aside, and what agents do is not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from femfg import Space, Tracks

ROOM = Space(cells=(4, 4), size=(20, 20), periodic=False)
AGENTS, FRAMES = 60, 50
IDS, TIMES = np.arange(AGENTS).repeat(FRAMES), np.tile(np.arange(FRAMES) / 50, AGENTS)


def walks(seed=0, sway=0.05):
    random = np.random.default_rng(seed)
    steps = [0.05, 0] + sway * random.standard_normal((AGENTS, FRAMES, 2))
    return random.uniform(4, 14, (AGENTS, 1, 2)) + steps.cumsum(axis=1)


@pytest.fixture
def read(load):
    def read(points, ids=IDS, times=TIMES):
        problem = load(ROOM, kind="tracks", values=Tracks(ids, times, points.reshape(-1, 2)))
        return problem.data[0], " ".join(problem.warnings + problem.notes)

    return read


@pytest.mark.parametrize("digits", [1, 2, 12])
@pytest.mark.parametrize("seed", range(5))
def test_clean_tracks_are_left_alone_however_they_are_rounded(read, seed, digits):
    found, said = read(points := walks(seed).round(digits))
    assert_array_equal(found.points, points.reshape(-1, 2))
    assert said == ""


@pytest.mark.parametrize("marker", [0.0, -1.0, np.inf, -np.inf])
def test_a_marker_of_lost_points_is_set_aside(read, marker):
    points, lost = walks().reshape(-1, 2), np.random.default_rng(1).random(len(IDS)) < 0.01
    found, said = read(np.where(lost[:, None], marker, points))
    assert_array_equal(found.points, points[~lost])
    assert f"{lost.sum()} " in said and "such as agent" in said


def test_held_positions_are_set_aside_with_or_without_a_column(load, read):
    points, lost = walks(), np.zeros((AGENTS, FRAMES), bool)
    points[::4, 20:26], lost[::4, 20:26] = points[::4, 19:20], True
    columns = {"id": IDS, "t": TIMES, "x": points[..., 0].ravel(), "y": points[..., 1].ravel()}
    flagged = load(ROOM, kind="tracks", values=pd.DataFrame(columns | {"lost": lost.ravel()}))
    for found in (flagged.data[0], read(points)[0]):
        assert_array_equal(found.points, points[~lost])


def test_those_who_slow_down_and_stand_are_kept(read):
    pace = np.abs(np.linspace(-1, 1, FRAMES)).clip(0.3) - 0.3
    points = walks()[:, :1] + 0.1 * (pace**2).cumsum()[:, None]
    assert len(read(points.round(3))[0].times) == len(IDS)


def test_swapped_ids_are_swapped_back(read):
    swapped = (points := walks()).copy()
    for one, frame in zip(range(0, 12, 2), range(10, 40, 5), strict=True):
        swapped[[one, one + 1], frame:] = points[[one + 1, one], frame:]
    found, said = read(swapped)
    assert_array_equal(found.points, points.reshape(-1, 2))
    assert found.set_aside == {"onto another track": 12} and "swapped" in said


def test_a_reused_id_is_two_agents(read):
    points = walks()
    points[7, 30:] += 3
    assert len(np.unique(read(points)[0].ids)) == AGENTS + 1
