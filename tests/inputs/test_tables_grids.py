import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from femfg.data.tables import read_samples
from femfg.errors import InputError

X, Y = np.arange(5) / 5, np.arange(4) / 4


def field(x, y):
    return np.exp(x) + 3 * np.sin(5 * y)


U = field(X[:, None], Y)


@pytest.fixture
def read(tmp_path):
    def read(rows, dimension=2, separator=",", **keys):
        path = tmp_path / "u.csv"
        path.write_text("".join(separator.join(map(str, row)) + "\n" for row in rows))
        return read_samples(path, dimension, **keys)

    return read


def grid_samples(values, **keys):
    return read_samples(values, values.ndim, **keys)


def bordered(corner, left, top, values):
    return [[corner, *top], *np.column_stack([left, values])]


def assert_is_field(samples, relative):
    assert (samples.relative, len(samples.values)) == (relative, U.size)
    assert_allclose(samples.values, field(*samples.points.T))


def test_axes_orient_a_bare_matrix(read):
    assert_is_field(read(U, axes="xy"), relative=True)
    assert_is_field(read(U.T, axes="yx"), relative=True)


@pytest.mark.parametrize("matrix", [U, U[:3, :3]])
@pytest.mark.parametrize("axes", [None, "xx", "xyz"])
def test_the_orientation_is_never_guessed(read, matrix, axes):
    with pytest.raises(InputError, match="axes"):
        read(matrix, axes=axes)


@pytest.mark.parametrize(
    "rows", [[[0.5], [0.25], [1.5]], [[0.5, 0.25, 1.5]], [["u"], ["0,5"], ["0,25"], ["1,5"]]]
)
def test_a_vector_needs_no_axes(read, rows):
    samples = read(rows, 1, centered=True)
    assert_allclose(samples.points[:, 0], [1 / 6, 3 / 6, 5 / 6])
    assert_array_equal(samples.values, [0.5, 0.25, 1.5])


@pytest.mark.parametrize("separator", [",", "\t", " "])
@pytest.mark.parametrize(
    ("corner", "axes"), [("", "yx"), ("NaN", "yx"), ("y\\x", None), ("y", None)]
)
def test_a_border_gives_real_coordinates(read, corner, axes, separator):
    samples = read(bordered(corner, Y, X, U.T), separator=separator, axes=axes)
    assert_is_field(samples, relative=False)
    assert list(samples.rows[::5]) == [2, 3, 4, 5]


@pytest.mark.filterwarnings("ignore:.*flat or missing")
@pytest.mark.parametrize("hole", [(1, 1), 0, 2, (slice(None), 0)])
def test_missing_readings_do_not_shift_a_bare_matrix(read, hole):
    values = U.copy()
    values[hole] = np.nan
    assert_array_equal(read(values, axes="xy").values, values.ravel())


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (bordered(0, X, Y, U), "coordinates or readings"),
        (bordered("", range(5), range(4), U), "row or column numbers"),
        ([["", *U[0, 1:]], *U[1:]], "coordinates or readings"),
        ([["", *"abcd"], *np.column_stack([X, U])], "headings are not numbers"),
        ([range(4), *U], "row or column numbers"),
        (bordered("y\\x", X, Y, U), "coordinates in the file say"),
        ([*U[:2], [""] * 4, *U[2:]], "row 3: an empty row"),
        ([U[0, :3], *U[1:]], "row 1: the row has 3 cells"),
    ],
)
def test_a_matrix_that_reads_two_ways_is_refused(read, rows, message):
    with pytest.raises(InputError, match=message):
        read(rows, axes="xy")


@pytest.mark.parametrize("size", [8, 50, 4096])
@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.sin(2 * np.pi * x),
        lambda x: np.cos(2 * np.pi * x),
        lambda x: np.exp(-5 * (x - 0.5) ** 2),
    ],
)
def test_a_grid_is_placed_right_with_or_without_its_end_point(function, size):
    for x in (np.linspace(0, 1, size + 1), np.arange(size) / size):
        assert_allclose(grid_samples(function(x)).points[:, 0], x)


@pytest.mark.filterwarnings("error")
def test_each_axis_is_judged_alone_and_a_constant_one_is_no_repeat():
    values = np.sin(np.linspace(0, 2 * np.pi, 9))[:, None] * np.ones(4)
    assert_allclose(grid_samples(values).points.max(axis=0), [1, 0.75])


@pytest.mark.parametrize("size", [8, 50, 1000])
def test_symmetry_about_cell_centres_is_not_taken_for_a_repeat(size):
    x = (np.arange(size) + 0.5) / size
    assert_allclose(grid_samples(np.cos(2 * np.pi * x), centered=True).points[:, 0], x)
    with pytest.raises(InputError, match="centered"):
        grid_samples(np.cos(2 * np.pi * x))


def test_flat_ends_are_not_placed_silently():
    with pytest.warns(UserWarning, match="i/6"):
        assert grid_samples(np.array([0, 0, 1, 1, 0, 0])).points.max() == 5 / 6


def test_empty_edges_of_a_bare_matrix_are_not_dropped_silently(read):
    with pytest.warns(UserWarning, match="5 × 4"):
        assert_is_field(read([[*row, ""] for row in U], axes="xy"), relative=True)
