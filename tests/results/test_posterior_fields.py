import numpy as np
import pytest
from scipy.stats import lognorm

import femfg
from femfg import InputError, Solution
from femfg.data.records import Door, TrackFit
from tests.made_up import box, made_up

POINTS = np.array([0.25, 0.75])


def posterior(std=0.5, **prior):
    """b = 2 + ξ₁ 0.3 + ξ₂ 0.4 x at t = 0, and twice that at t = 1."""
    space = box(4, periodic=False)
    ones, x = np.ones(space.size), space.points[:, 0]
    fields = {
        "obstacle": np.outer([2, 4], ones),
        "obstacle_std": np.outer([std, 2 * std], ones),
        "deviations": np.array([0.3 * ones, 0.6 * ones, 0.4 * x, 0.8 * x]),
    }
    summary = {"method": "policy", "statistical_error": 0.1, "prior": prior}
    return made_up(space, fields=fields, summary=summary, obstacle_times=np.array([0.0, 1.0]))


def test_draws_have_the_stated_variance_and_the_stored_correlation():
    draws = Solution(posterior()).draw(20_000, POINTS, seed=1)
    shared = 0.3**2 + 0.4**2 * 0.25 * 0.75
    np.testing.assert_allclose(draws.mean(axis=0), 2, atol=0.015)
    np.testing.assert_allclose(np.cov(draws.T), [[0.25, shared], [shared, 0.25]], atol=0.008)


def test_a_draw_is_one_obstacle_at_all_times():
    solution = Solution(posterior(std=0))
    first, middle = solution.draw(5, POINTS, 3), solution.draw(5, POINTS, 3, time=0.5)
    np.testing.assert_allclose(middle, 1.5 * first)
    np.testing.assert_allclose(solution.sample("obstacle", POINTS, 0.25), 2.5)


def test_draws_of_a_positive_obstacle_are_log_normal_and_keep_the_bounds():
    positive = posterior(std=2 * lognorm(0.6).std(), positive=True)  # The rows hold 0.5 of the 0.6.
    logs = np.log(Solution(positive).draw(20_000, [1.0], seed=1) / 2)
    assert abs(logs.mean()) < 0.015 and logs.std() == pytest.approx(0.6, rel=0.02)
    draws = Solution(posterior(lower=1.9, upper=2.2)).draw(100, [0.5, 7.0])
    assert (draws[:, 0].min(), draws[:, 0].max()) == (1.9, 2.2) and np.isnan(draws[:, 1]).all()


def test_exact_data_have_no_spread_and_a_missing_error_bar_is_explained():
    exact = Solution(made_up(box(4), summary={"method": "policy", "statistical_error": 0}))
    assert not exact.sample("obstacle_std", POINTS).any()
    np.testing.assert_allclose(exact.draw(3, POINTS), np.ones((3, 2)))
    with pytest.raises(InputError, match=r"no error bar.*forward solve"):
        Solution(made_up(box(4))).draw(3, POINTS)
    with pytest.raises(InputError, match="count must be a whole number"):
        exact.draw(0, POINTS)


def test_the_velocity_has_a_column_for_each_axis_at_any_time():
    space = box((3, 3), degree=3, periodic=False)
    solution = Solution(made_up(space, velocity=lambda x, t: [t * x[1] ** 2, -x[0]]))
    np.testing.assert_allclose(solution.sample("velocity", [0.2, 0.5], 0.4), [[0.1, -0.2]])
    function = solution.function("velocity", 0.4)
    x = function.function_space.tabulate_dof_coordinates().T
    np.testing.assert_allclose(
        function.x.array.reshape(-1, 2).T, [0.4 * x[1] ** 2, -x[0]], atol=1e-12
    )


def test_a_stationary_result_ignores_the_time():
    solution = Solution(made_up(box(4), times=[0.0]))
    np.testing.assert_allclose(solution.sample("density", POINTS, time=7), 1)
    with pytest.raises(InputError, match="stationary result has no terminal_rate"):
        solution.sample("terminal_rate", POINTS)


def test_doors_tracks_knots_and_the_error_bar_are_stored(tmp_path):
    import pyvista

    result = posterior()
    result.doors.append(Door("exit", np.zeros((1, 1, 1))))
    result.doors.append(Door("entrance", np.ones((1, 1, 1)), np.array([[1.0], [2.0]])))
    result.tracks.append(TrackFit(np.array([7, 7]), POINTS, POINTS[:, None], POINTS, 4 * POINTS))
    Solution(result).save(tmp_path)
    again = femfg.load(tmp_path)
    for name in ("doors", "tracks"):
        stored = [vars(record) for record in getattr(again._contents, name)]
        np.testing.assert_equal(stored, [vars(record) for record in getattr(result, name)])
    np.testing.assert_allclose(
        again.draw(9, POINTS, 2, 0.3), Solution(result).draw(9, POINTS, 2, 0.3), rtol=1e-6
    )
    reader = pyvista.PVDReader(tmp_path / "solution.pvd")
    reader.set_active_time_point(1)
    mesh = reader.read()[0]
    np.testing.assert_allclose([mesh["obstacle"], mesh["obstacle_std"]], np.outer([4, 1], [1] * 5))
