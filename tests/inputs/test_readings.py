import numpy as np
import pytest

from benchmarks.games import table
from femfg import InputError, Samples, Space
from femfg.case.domain import Domain
from femfg.data.noise import apparent_noise
from femfg.data.readings import tidy
from tests.support import grid

BOX = Domain.box(Space(cells=(4, 4)))
POINTS, VALUES = table("hills2d", "value_t0")


def assert_is_the_clean_grid(points, values):
    found, clean = tidy(Samples(points, values), BOX), tidy(Samples(POINTS, VALUES), BOX)
    np.testing.assert_array_equal(found.table, VALUES.reshape(48, 40))
    np.testing.assert_array_equal(found.samples.points, clean.samples.points)


def test_row_order_does_not_matter():
    order = np.random.default_rng(0).permutation(len(VALUES))
    assert_is_the_clean_grid(POINTS[order], VALUES[order])


def test_coordinates_rounded_to_four_digits_are_restored():
    assert_is_the_clean_grid(POINTS.round(4), VALUES)


def test_a_repeated_end_point_does_not_lengthen_the_torus():
    first = POINTS[:, 0] == 0
    assert_is_the_clean_grid(np.r_[POINTS, POINTS[first] + [1, 0]], np.r_[VALUES, VALUES[first]])


@pytest.mark.parametrize("count", [9, 30, 333, 1500])
@pytest.mark.parametrize("offset", [0, 0.5])
@pytest.mark.parametrize("size", [1.0, 2 * np.pi])
def test_rounded_lattices_of_any_size_are_restored(count, offset, size):
    x = size * (np.arange(count) + offset) / count
    found = tidy(Samples(x.round(4), np.sin(x)), Domain.box(Space(cells=4, size=size)))
    np.testing.assert_allclose(found.axes[0], x, atol=1e-13)


def test_sensors_are_not_moved():
    points = np.random.default_rng(0).random((3000, 2))
    found = tidy(Samples(points, points[:, 0]), BOX)
    assert found.axes is None
    np.testing.assert_allclose(found.samples.points[:, 0], found.samples.values, atol=1e-12)


def test_gaps_are_counted_and_many_make_a_grid_incomplete():
    few, many = (
        tidy(Samples(POINTS, np.where(np.arange(len(VALUES)) % every, VALUES, np.nan)), BOX)
        for every in (100, 12)
    )
    assert (few.missing, len(few.samples.values)) == (20, 1900) and few.axes is not None
    assert (many.missing, many.axes, len(many.samples.values)) == (160, None, 1760)


def test_a_grid_over_part_of_the_domain_is_not_complete():
    assert tidy(Samples(POINTS * [0.5, 1], VALUES), BOX).axes is None


@pytest.mark.parametrize(
    ("points", "values", "message"),
    [
        ([[0.1, 0.1], [1.2, 0.3]], [1, 2], r"row 8.*\(1.2, 0.3\) lies outside"),
        ([[0.0, 0.1], [1.0, 0.1]], [1, 2], "periodic image"),
        ([[0.1], [0.2]], [1, 2], "1 coordinate"),
        ([[0.1, 0.1], [0.2, 0.2]], [np.nan, np.nan], "every reading is missing"),
        ([[0.1, 0.1], [0.2, 0.2]], [1, np.inf], "row 8: the value is infinite"),
    ],
)
def test_faults_name_their_row(points, values, message):
    with pytest.raises(InputError, match=message):
        tidy(Samples(points, values, rows=np.array([7, 8])), BOX)


def test_readings_that_differ_at_one_point_are_kept_and_named():
    samples = Samples([[0.1, 0.1]] * 3, [1, 2, 1], rows=np.array([7, 8, 9]))
    with pytest.warns(UserWarning, match="row 8 and row 9: two values"):
        assert list(tidy(samples, BOX).samples.values) == [1, 2]


@pytest.mark.parametrize("sigma", [1e-6, 1e-2])
def test_white_noise_is_measured(sigma):
    values = VALUES + sigma * np.random.default_rng(0).standard_normal(len(VALUES))
    assert apparent_noise(tidy(Samples(POINTS, values), BOX)) == pytest.approx(sigma, rel=0.15)


def test_a_kink_is_not_taken_for_noise():
    points = grid(50, 50)
    values = np.exp(-5 * ((points - 0.5) ** 2).sum(axis=1))
    assert apparent_noise(tidy(Samples(points, values), BOX)) == 0
