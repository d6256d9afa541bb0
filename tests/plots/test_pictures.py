from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image
from scipy.stats import lognorm

from femfg import InputError, Solution
from femfg.data.records import TrackFit
from femfg.plots.pool import RenderPool
from femfg.plots.sampling import sample_views
from femfg.plots.tasks import figure
from tests.made_up import box, hall, made_up


def panels(contents, name):
    return {axes.get_title(): axes for axes in figure(sample_views(contents), name).panels}


def test_the_room_shows_the_flow_and_both_head_counts():
    result = hall()
    sheet = Solution(result).plot()
    assert isinstance(sheet, Figure)
    room, flow, count = sheet.panels
    assert [text.get_text() for text in room.get_legend().get_texts()] == ["exit"]
    arrows = flow.collections[-1]
    np.testing.assert_allclose([arrows.U.mean(), arrows.V.mean()], [1, -0.2])
    modelled, measured = count.lines
    np.testing.assert_array_equal(modelled.get_ydata(), [40, 20, 0])
    np.testing.assert_array_equal(measured.get_ydata(), result.tracks[0].counts)


def test_tracks_are_cut_at_periodic_sides_and_a_count_in_other_units_says_so():
    points = np.array([[0.8, 0.5], [0.95, 0.5], [0.1, 0.5], [0.2, 0.5]])
    tracks = TrackFit(np.zeros(4), np.arange(4), points, np.arange(2), np.array([500, 500]))
    result = made_up(box((3, 3)), summary={"population": [1, 1]}, tracks=[tracks])
    _, flow, count = panels(result, "room").values()
    np.testing.assert_array_equal(flow.collections[0].get_segments(), [points[:2], points[2:]])
    assert count.lines[1].get_label() == "measured × 0.002"


def test_the_credible_regions_are_where_the_interval_excludes_the_mean():
    signs = panels(hall(), "obstacle")["b against its mean, at 95 %"].images[0].get_array()[0]
    x = (np.arange(len(signs)) + 0.5) / len(signs)
    np.testing.assert_array_equal(signs, np.sign(x - 0.5) * (np.abs(x - 0.5) > 0.196))


def test_the_band_of_a_positive_obstacle_is_log_normal_and_keeps_the_bounds():
    result = hall(1)
    result.summary["prior"] |= {"positive": True, "upper": 3.0}
    result.fields["obstacle_std"] = result.fields["obstacle"] * lognorm(0.5).std()
    (obstacle,) = sample_views(result).obstacles
    spread = np.exp(1.96 * 0.5)
    np.testing.assert_allclose(obstacle.error_bar.lower, obstacle.found / spread)
    np.testing.assert_allclose(obstacle.error_bar.upper, np.minimum(obstacle.found * spread, 3))


def test_an_obstacle_that_moves_is_drawn_at_its_knots_and_animated(tmp_path):
    result = hall(1, knots=[0, 1.0])
    late = panels(result, "obstacle")["Recovered obstacle, t = 1"].lines[0]
    np.testing.assert_allclose(late.get_ydata(), 1 + 2 * late.get_xdata())
    assert tmp_path / "obstacle.gif" in Solution(result).plot(tmp_path)
    with Image.open(tmp_path / "obstacle.gif") as film:
        assert film.n_frames == 41


def test_a_stationary_result_is_drawn_once(tmp_path):
    result = replace(hall(times=[0.0]), fits=[])
    assert list(panels(result, "solution")) == ["Density m", "Value u"]


def test_workers_draw_what_this_process_would_and_it_takes_over_if_they_die():
    task, views = "femfg.plots.tasks:picture", sample_views(hall(1))
    with RenderPool() as alone, RenderPool(workers=1) as pool:
        expected = alone.draw(task, views, "room")()
        assert pool.draw("os:getpid")() != alone.draw("os:getpid")()
        assert pool.draw(task, views, "room")() == expected
        with pytest.raises(KeyError, match="unknown"):
            pool.draw(task, views, "unknown")()
        assert pool.draw(task, views, "room")() == expected


def test_a_dataset_has_each_field_over_the_dimensions_that_it_depends_on():
    dataset = Solution(hall(knots=[0, 1.0])).to_xarray((4, 5))
    assert dict(dataset.velocity.sizes) == {"t": 3, "x": 4, "y": 5, "axis": 2}
    here = dataset.sel(t=0.5, x=0.25, y=0.4)
    found = [here.obstacle, here.obstacle_std, here.density, here.velocity.sel(axis="y")]
    np.testing.assert_allclose(found, [1.375, 0.1, 15, -0.2])
    assert Solution(hall(1, times=[0.0])).to_xarray(8).density.dims == ("x",)
    with pytest.raises(InputError, match="1 or 2 positive whole numbers"):
        Solution(hall()).to_xarray((4, 4, 4))
