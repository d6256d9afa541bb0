import fcntl
import zipfile
from itertools import permutations
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from femfg.data.tables import limits, read_points, read_samples
from femfg.errors import InputError

X, Y, Z = np.arange(5) / 5, np.arange(4) / 4, np.arange(3) / 3


def field(x, y, z=0):
    return np.exp(x) + 3 * np.sin(5 * y) + 7 * z


def assert_is_field(samples):
    assert_allclose(samples.values, field(*samples.points.T))


def save_mat73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.atleast_2d(array).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


SAVERS = {
    "u.npz": lambda path, arrays: np.savez(path, **arrays),
    "v4.mat": lambda path, arrays: scipy.io.savemat(path, arrays, format="4"),
    "v7.mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "v73.mat": save_mat73,
}


@pytest.fixture(params=SAVERS)
def save(request, tmp_path, in_process):
    def save(**arrays):
        SAVERS[request.param](tmp_path / request.param, arrays)
        return tmp_path / request.param

    return save


def test_coordinates_beside_the_values_tell_the_orientation(save):
    x, y = np.meshgrid(X, Y)
    assert_is_field(read_samples(save(x=X, y=Y, u=field(x, y), t=0.2), 2))
    assert_is_field(read_samples(save(x=X, y=Y, u=field(x, y).T), 2))
    assert_is_field(read_samples(save(x=X, y=Y, X=x, Y=y, Z=field(x, y)), 2))
    assert_is_field(read_samples(save(x=X, y=X**2, u=field(X, X**2)), 2))


def test_square_and_bare_matrices_need_axes(save):
    for arrays in ({"x": X, "y": X, "u": field(X, X[:, None])}, {"u": field(X, Y[:, None])}):
        assert_is_field(read_samples(save(**arrays), 2, axes="yx"))
        with pytest.raises(InputError, match="axes"):
            read_samples(save(**arrays), 2)


def test_variable_picks_one_of_several_arrays(save):
    path = save(x=X, u=2 * X, m=3 * X)
    assert_array_equal(read_samples(path, 1, variable="m").values, 3 * X)
    for variable in (None, "b"):
        with pytest.raises(InputError, match=r'variable.*"u"|"u".*variable'):
            read_samples(path, 1, variable=variable)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"u": X + 1j}, "complex"),
        ({"x": X, "u": Y}, "do not fit"),
        ({"x": X, "y": X, "u": X}, "case is 1D"),
        ({"t": 0.2}, "no array"),
    ],
)
def test_unusable_arrays_are_refused(save, arrays, message):
    with pytest.raises(InputError, match=message):
        read_samples(save(**arrays), 1)


def test_a_truncated_file_is_refused(save):
    path = save(u=np.random.default_rng(0).random(100))
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="damaged"):
        read_samples(path, 1)


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_axes_orient_a_3d_array(tmp_path, order):
    np.save(tmp_path / "u.npy", field(*np.ix_(X, Y, Z)).transpose(order))
    assert_is_field(read_samples(tmp_path / "u.npy", 3, axes="".join("xyz"[i] for i in order)))


def test_an_array_may_be_a_long_table(tmp_path):
    columns = [X, X**2, field(X, X**2)]
    for array in (np.column_stack(columns), np.rec.fromarrays(columns[::-1], names="u,y,x")):
        np.save(tmp_path / "u.npy", array)
        assert_is_field(read_samples(tmp_path / "u.npy", 2))
        assert_array_equal(read_points(tmp_path / "u.npy", 2), np.column_stack(columns[:2]))


def test_pickles_are_refused(tmp_path):
    np.save(tmp_path / "u.npy", np.array([{}, {}]))
    np.savez(tmp_path / "u.npz", u=np.array([{}, {}]))
    for name in ("u.npy", "u.npz"):
        with pytest.raises(InputError, match="pickled"):
            read_samples(tmp_path / name, 1)


def test_a_small_file_that_declares_a_huge_array_is_refused(tmp_path):
    shape = (10**5, 10**5)
    with (tmp_path / "u.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
    with zipfile.ZipFile(tmp_path / "u.npz", "w") as archive:
        archive.write(tmp_path / "u.npy", "u.npy")
    with h5py.File(tmp_path / "u.mat", "w") as file:
        file.create_dataset("u", shape, "f8", chunks=True)
    for name in ("u.npy", "u.npz", "u.mat"):
        with pytest.raises(InputError, match="over the limit"):
            read_samples(tmp_path / name, 2, axes="xy")


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "u.xlsx")
        return tmp_path / "u.xlsx"

    return workbook


def test_a_sheet_may_have_titles_margins_and_gaps(workbook):
    rows = [["Run 3"], [], [None, "X", "u"], [None, 0, "1.5"], [None, 0.25], [None, 0.5, "#N/A"]]
    samples = read_samples(workbook(notes=[["Read me"]], data=rows), 1)
    assert_array_equal(samples.values, [1.5, np.nan, np.nan])
    assert list(samples.rows) == [4, 5, 6]


def test_a_sheet_may_be_a_matrix_with_coordinates(workbook):
    rows = [[None, *X], *np.column_stack([Y, field(X, Y[:, None])]).tolist()]
    assert_is_field(read_samples(workbook(data=rows), 2, axes="yx"))


def test_variable_picks_a_sheet_and_a_column(workbook):
    path = workbook(early=[["x", "u"], [0, 1]], late=[["x", "u", "m"], [0, 2, 3]])
    assert read_samples(path, 1, variable="early").values == [1]
    assert read_samples(path, 1, variable="late!m").values == [3]
    with pytest.raises(InputError, match='"early", "late"'):
        read_samples(path, 1)


def test_an_uncalculated_formula_is_not_a_missing_reading(workbook):
    with pytest.raises(InputError, match="formula in B3"):
        read_samples(workbook(data=[["x", "u"], [0, 1], [0.5, "=B2"]]), 1)


def test_a_workbook_is_limited_by_its_unpacked_size(workbook, monkeypatch):
    path = workbook(data=[[0, 1]] * 500)
    monkeypatch.setattr(limits, "MAX_BYTES", path.stat().st_size)
    with pytest.raises(InputError, match="unpacked"):
        read_samples(path, 1)


def test_an_hdf5_file_is_read_without_locking_it(tmp_path):
    save_mat73(tmp_path / "u.mat", {"x": X, "y": Y, "u": field(X[:, None], Y)})
    with (tmp_path / "u.mat").open("r+b") as file:
        fcntl.flock(file, fcntl.LOCK_EX)  # HDF5's own lock would now fail.
        assert_is_field(read_samples(tmp_path / "u.mat", 2))


@pytest.mark.parametrize("name", ["testfunc_7.4_GLNX86", "sqr", "testobject_7.4_GLNX86"])
def test_handles_and_objects_beside_an_array_are_passed_over(tmp_path, name):
    """SciPy cannot write such variables, but ships some that MATLAB wrote."""
    source = Path(scipy.io.matlab.__file__).parent / "tests" / "data" / f"{name}.mat"
    if not source.exists():
        pytest.skip("this SciPy comes without its test data")
    with pytest.raises(InputError, match="no array"):
        read_samples(source, 1)
    scipy.io.savemat(path := tmp_path / "u.mat", {"U": X})
    path.write_bytes(path.read_bytes() + source.read_bytes()[128:])
    assert_array_equal(read_samples(path, 1).values, X)
