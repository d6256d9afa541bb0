"""start, scale and offset put data into the frame of the case."""

import numpy as np
import pytest

from femfg import InputError, Samples, Space, Tracks

ROOM = Space(cells=(4, 4), size=(4, 3), periodic=(False, False))
IDS, TIMES = np.repeat([1, 2], 5), np.tile(np.arange(5) / 10, 2)
POINTS = np.c_[np.linspace(0.5, 3.5, 10), np.linspace(2.5, 0.5, 10)]


def test_tracks_may_be_scaled_by_axis_mirrored_and_shifted(load):
    filed = Tracks(IDS, TIMES, (POINTS - [0, 3]) / [0.01, -0.01])
    (tracks,) = load(ROOM, kind="tracks", values=filed, scale=[0.01, -0.01], offset=[0, 3]).data
    assert tracks.points == pytest.approx(POINTS)
    with pytest.raises(InputError, match="offset"):
        load(ROOM, kind="tracks", values=filed, scale=[0.01, -0.01])


@pytest.mark.parametrize(("start", "skipped"), [(12.1, 0), ("first", 0), (12.3, 2)])
def test_start_is_the_time_of_tracks_that_is_zero(load, start, skipped):
    filed = Tracks(IDS, TIMES + 12.1, POINTS)
    (tracks,) = load(ROOM, kind="tracks", values=filed, start=start).data
    assert tracks.times == pytest.approx(np.tile(TIMES[: 5 - skipped], 2))
    assert tracks.points[0] == pytest.approx(POINTS[skipped])


def test_readings_from_before_the_start_are_left_out(load):
    samples = Samples(POINTS, np.linspace(1, 2, 10), times=100 + TIMES)
    problem = load(ROOM, values=samples, start=100.15)
    assert np.unique(problem.data[0].samples.times) == pytest.approx([0.05, 0.15, 0.25])
    assert "4 readings from before the start" in " ".join(problem.notes)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"scale": 0}, "other than 0"),
        ({"scale": [1, 1, 1]}, "each of the 2 axes"),
        ({"offset": [1]}, "each of the 2 axes"),
        ({"start": "noon"}, 'a number, a date .* or "first"'),
        ({"view": "z > 0"}, r"data\[1\].view"),
        ({"view": 3}, "should be a condition"),
    ],
)
def test_bad_keys_are_named(load, keys, message):
    with pytest.raises(InputError, match=message):
        load(ROOM, kind="tracks", values=Tracks(IDS, TIMES, POINTS), **keys)
