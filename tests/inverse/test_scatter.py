"""ε from tracks of independent code, whose steps are long, noisy or interpolated."""

import numpy as np
import pytest

from benchmarks import diffusion
from femfg import Tracks


def assert_finds_the_diffusion(summary):
    found = summary["parameters"]["eps"]
    assert abs(found["value"] - diffusion.EPS) < 3 * found["std"] < 0.3 * diffusion.EPS
    assert summary["data"][0]["likelihood"] == "brownian"


@pytest.mark.parametrize(("has_exit", "interval"), [(False, 0.05), (True, 0.2)])
def test_walls_exits_and_long_steps_do_not_bias_it(has_exit, interval):
    summary = diffusion.fit(has_exit, interval).summary
    assert_finds_the_diffusion(summary)
    assert summary["data"][0]["position_noise"] == 0
    assert not any("tracks" in warning for warning in summary["warnings"])


def test_noise_in_the_positions_is_told_from_it():
    summary = diffusion.fit(False, 0.01, noise=0.05).summary
    assert_finds_the_diffusion(summary)
    assert summary["data"][0]["position_noise"] == pytest.approx(0.05, rel=0.1)


def test_interpolated_positions_are_set_aside(monkeypatch):
    keys = diffusion.tracks(False, 0.05, 0.0, 0)
    times = np.linspace(0, 2, 161)
    paths = keys.points.reshape(41, -1)
    filled = np.array([np.interp(times, times[::4], column) for column in paths.T]).T
    agents = paths.shape[1] // 2
    dense = Tracks(
        np.tile(range(agents), 161), times.repeat(agents), filled.reshape(-1, 2).round(4)
    )
    monkeypatch.setattr(diffusion, "tracks", lambda *_: dense)
    summary = diffusion.fit(False, 0.05).summary
    assert_finds_the_diffusion(summary)
    assert summary["data"][0]["left_out"]["interpolated"] == pytest.approx(120 * agents, rel=0.01)
