"""pandas, xarray, NetCDF and Parquet."""

import sys

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from femfg import InputError, Space
from femfg.data.tables import read_points, read_samples, write_samples
from tests.inputs.test_inputs import POINTS, assert_is_the_wave, wave

pytestmark = pytest.mark.usefixtures("in_process")

X, Y = np.arange(24) / 24, np.arange(20) / 20
ARRAY = xr.DataArray(wave(POINTS).reshape(24, 20), {"x": X, "y": Y}, name="u")
NORTH_UP = ARRAY.T.isel(y=slice(None, None, -1))
FRAME = pd.DataFrame({"u": wave(POINTS), "Y (m)": POINTS[:, 1], "x": POINTS[:, 0], "site": "A"})
OBJECTS = {
    "frame": FRAME,
    "nullable": FRAME.convert_dtypes(),
    "series": ARRAY.to_series(),
    "matrix": NORTH_UP.to_pandas(),
    "unnamed": pd.DataFrame(np.column_stack([POINTS, wave(POINTS)])),
    "array": NORTH_UP,
    "dataset": NORTH_UP.to_dataset().assign(crs=0),
    "level": ARRAY.assign_coords(z=1.7).expand_dims(band=[1]),
    "sensors": ARRAY.stack(sensor=["y", "x"]).reset_index("sensor"),
    "no coordinates": ARRAY.T.drop_vars(["x", "y"]),
    "packed": ((ARRAY - 1) / 2).assign_attrs(scale_factor=2, add_offset=1),
    "axis": ARRAY.assign_coords(x=ARRAY.x.assign_attrs(axis="X")).rename(x="easting"),
}


@pytest.mark.parametrize("name", OBJECTS)
def test_an_object_serves_as_data_and_as_a_field(load, name):
    problem = load(game={"initial_density": OBJECTS[name]}, values=OBJECTS[name])
    assert_is_the_wave(problem, 480)
    assert_array_equal(problem.fields["initial_density"].table, problem.data[0].table)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_is_unpacked(load, tmp_path, kind):
    packing = {"dtype": "int32", "scale_factor": 1e-7, "add_offset": 2.0, "_FillValue": -1}
    gapped = NORTH_UP.where(NORTH_UP.x > 0).to_dataset().assign(other=2 * ARRAY)
    gapped.to_netcdf(tmp_path / "u.nc", format=kind, encoding={"u": packing})
    assert_is_the_wave(load(file=tmp_path / "u.nc", variable="u"), 460)
    with pytest.raises(InputError, match='"u", "other"'):
        load(file=tmp_path / "u.nc")
    raw = xr.load_dataset(tmp_path / "u.nc", decode_cf=False)
    assert_is_the_wave(load(values=raw.u), 460)


def test_a_dimension_of_time_gives_frames_and_one_of_components_a_velocity(load):
    moving = ARRAY + xr.DataArray([0.1, 0.2], {"time": [0.1, 0.2]})
    flow = moving * xr.DataArray([1, 2], {"component": ["x", "y"]})
    for values in (flow, xr.Dataset({"vy": 2 * moving, "vx": moving})):
        samples = load(kind="velocity", values=values).data[0].samples
        assert_allclose(samples.values, (wave(samples.points) + samples.times)[:, None] * [1, 2])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (ARRAY.rename(x="lon", y="lat"), "no coordinates named x, y"),
        (ARRAY.expand_dims(run=2), 'dimension "run"'),
        (
            ARRAY.expand_dims(time=pd.date_range("2020", periods=2)),
            "are dates, from 2020-01-01.*Set start",
        ),
        (ARRAY.to_pandas().rename_axis(index=None), "rename_axis"),
        (FRAME.assign(u="high"), "not a number"),
    ],
)
def test_a_faulty_object_is_named(load, values, message):
    with pytest.raises(InputError, match=rf"data\[1\].*{message}"):
        load(values=values)


@pytest.mark.parametrize("suffix", [".csv", ".nc", ".parquet"])
@pytest.mark.parametrize("points", [POINTS, POINTS[::-7]])
def test_written_fields_read_back_exactly(tmp_path, suffix, points):
    path = tmp_path / f"b{suffix}"
    for kind, values in (("field", wave(points)), ("velocity", np.sin(points))):
        write_samples(path, points, values, "obstacle")
        samples = read_samples(path, 2, kind=kind)
        assert_array_equal(np.c_[samples.points, samples.values], np.c_[points, values])
        assert_array_equal(read_points(path, 2), points)


def test_a_written_grid_is_a_grid_for_xarray(tmp_path):
    write_samples(tmp_path / "u.nc", POINTS, wave(POINTS), "u")
    xr.testing.assert_identical(xr.load_dataarray(tmp_path / "u.nc"), ARRAY)


@pytest.mark.parametrize(
    ("name", "library"), [("b.nc", "netCDF4"), ("b.parquet", "pyarrow.parquet")]
)
def test_a_missing_library_is_named_with_its_command(tmp_path, monkeypatch, name, library):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=f"{name}: .* pip install {library[:7]}"):
        write_samples(tmp_path / name, POINTS, wave(POINTS), "b")


def test_a_shapely_polygon_keeps_every_digit():
    room = shapely.Point(365_000.123456789, 1e-7).buffer(np.pi)
    assert shapely.from_wkt(Space(polygon=room, cell_size=1).polygon).equals_exact(room, 1e-14)
