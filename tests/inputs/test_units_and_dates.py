"""A unit, a calendar, a zone, a flag or a coordinate system is used or named."""

import json

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from femfg import File, InputError
from femfg.data.tables import read_samples, read_tracks
from femfg.data.tables.timing import Timing
from femfg.mesh.polygon import mesh_polygon
from tests.inputs.test_what_files_say import save_archive

pytestmark = [
    pytest.mark.usefixtures("in_process"),
    pytest.mark.filterwarnings("ignore::femfg.case.remarks.Note"),
]
X = np.arange(4) / 4


def velocities(write, header, rows=("0,1", "0.5,2"), **keys):
    return read_samples(write("\n".join([header, *rows])), 1, kind="velocity", **keys)


@pytest.mark.parametrize(
    "unit", ["cm/s", "cm s-1", "cm s**-1", "cm s^-1", "cm·s⁻¹", "cm.s-1", "cm per second"]
)
def test_a_velocity_and_its_error_are_converted_alike(write, unit):
    for heading, sigma in ((f"s [{unit}]", 0.03), ("s", 0.03), ("s [mm/s]", 0.003)):
        found = velocities(write, f"x [m],u [{unit}],{heading}", ["0,1,3", "0.5,2,3"], sigma="s")
        assert_allclose(found.values.ravel(), [0.01, 0.02])
        assert_allclose(found.sigma, sigma)


def test_the_error_of_a_field_gets_the_unit_of_its_values(write):
    found = read_samples(write("x,u (m),s (cm)\n0,1,3\n0.5,2,3"), 1, sigma="s")
    assert_allclose(found.sigma, 0.03)
    with pytest.warns(UserWarning, match='sigma is in "%"'):
        read_samples(write("x,u (m),s (%)\n0,1,3\n0.5,2,3"), 1, sigma="s")


def test_a_marker_is_found_before_the_conversion(write):
    rows = "0,1", "0.2,-999", "0.5,2"
    for header, keys in (("", {"nodata": -999}), ("# nodata: -999\n", {})):
        found = velocities(write, f"{header}x (m),u (mm/s)", rows, **keys)
        assert_allclose(found.values.ravel(), [0.001, np.nan, 0.002])
    with pytest.raises(InputError, match="set nodata = -999"):
        velocities(write, "x (m),u (mm/s)", rows)


def test_a_velocity_for_a_frame_needs_the_rate(write):
    header, rows = "x [m],u [m/frame],Vector type [-]", ["0,1,1", "0.2,5,2", "0.4,0,0", "0.5,2,1"]
    found = velocities(write, header, rows, frame_rate=25)
    assert_allclose(found.values.ravel(), [25, np.nan, np.nan, 50])
    timed = velocities(write, "t,x [m],u [m/frame]", ["1,0,1", "2,0.5,2"], frame_rate=25)
    assert_allclose([timed.times, timed.values.ravel()], [[1, 2], [25, 50]])
    with pytest.warns(UserWarning, match="Set frame_rate"):
        velocities(write, header, rows)


@pytest.mark.parametrize(
    "header", ["t,x (m),u (cubit/s)", "t,x (m),u (m/cubit)", "t,x (cubit),u", "t (cubit),x,u"]
)
def test_an_unknown_unit_is_named(write, header):
    with pytest.warns(UserWarning, match="cubit"):
        velocities(write, header, ["0,0,1", "1,0.5,2"])


def test_davis_has_its_units_in_a_line_and_zeros_for_masked_vectors(write):
    head = '#DaVis 8.1.2 2D-vector 8 3 1 "position" "mm" "position" "mm" "velocity" "m/s"\n'
    path = write(head + "100\t0\t1\t0\n500\t0\t-0\t0\n900\t0\t2\t3\n")
    for extent, unit in ((1, 1), (1000, 1000)):
        found = read_samples(path, 2, kind="velocity", extent=extent)
        assert_allclose(found.points[:, 0] / unit, [0.1, 0.5, 0.9])
        assert_allclose(found.values / unit, [[1, 0], [np.nan, np.nan], [2, 3]])


def test_trackmate_without_a_clock_counts_frames(write):
    names = "TRACK_ID,POSITION_X,POSITION_Y,POSITION_T,FRAME\nTrack ID,X,Y,T,Frame\n"
    path = write(f"{names},(micron),(micron),(frame),\n0,1,1,0.0,0\n0,2,1,1.0,1\n")
    with pytest.raises(InputError, match="Set frame_rate"):
        read_tracks(path, 2)
    found = read_tracks(path, 2, frame_rate=4)
    assert found.unit == 1e-6 and found.tracks.times.tolist() == [0, 0.25]


@pytest.mark.parametrize(
    ("units", "calendar", "first"),
    [
        ("days since 2000-01-01", "standard", 8887),
        ("days since 2000-01-01", "noleap", 8880),
        ("days since 2000-01-01", "360_day", 8760),
        ("days since 0001-01-01 00:00:00", "standard", 739008),
        ("days since 0001-01-01", "proleptic_gregorian", 739006),
        ("days since 2024-5-1 0:0:0", "standard", 0),
        ("days since 2024-05-01 00:00:0.0", "gregorian", 0),
        ("days since 2024-05-01 02:00:00 +2", "standard", 0),
        ("days since 2024-04-30T18:30-0530", "standard", 0),
    ],
)
@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
def test_start_is_found_in_the_calendar_of_the_file(tmp_path, units, calendar, first):
    time = "time", first + np.arange(2.0), {"units": units, "calendar": calendar}
    data = xr.Dataset({"m": (("time", "x"), np.ones((2, 4)))}, {"time": time, "x": X})
    data.to_netcdf(path := tmp_path / "m.nc")
    for source in (path, data, xr.decode_cf(data))[: 2 if "+2" in units else 3]:
        found = read_samples(source, 1, timing=Timing("d", start="2024-05-01"))
        assert_allclose(np.unique(found.times), [0, 1], atol=1e-9)


@pytest.mark.parametrize("units", ["months since 2024-01-01", "days since the flood"])
def test_a_date_cannot_be_placed_on_a_clock_that_is_unclear(units):
    with pytest.raises(InputError, match="start cannot be found"):
        Timing(start="2024-05-01").of_game(X, units, "m.nc")


@pytest.mark.parametrize("form", ["object", "a.csv", "a.parquet"])
def test_a_start_without_a_zone_is_in_that_of_the_data(tmp_path, form):
    def times(first, start):
        dates = pd.date_range(first, periods=4, freq="h", tz="Europe/Berlin")
        frame, path = pd.DataFrame({"time": dates, "x": X, "m": 1.0}), tmp_path / form
        {".csv": frame.to_csv, ".parquet": frame.to_parquet}.get(path.suffix, str)(path)
        return read_samples(
            path if path.suffix else frame, 1, timing=Timing("h", start=start)
        ).times

    for start in ("2024-05-01 12:00:00", "2024-05-01 10:00:00+00:00", "2024-05-01T10:00Z"):
        assert_allclose(times("2024-05-01 12:00", start), [0, 1, 2, 3], atol=1e-9)
    with pytest.raises(InputError, match="several time zones"):
        times("2024-03-31 00:00", "2024-03-31 00:00:00")


@pytest.mark.parametrize(
    "flag",
    [
        {"flag_values": [0, 1, 2], "flag_meanings": "quality_good sensor_nonfunctional no_data"},
        {"flag_masks": [1, 2], "flag_meanings": "not_valid interpolated"},
    ],
)
@pytest.mark.parametrize("coordinates", [{"x": X}, {}])
def test_readings_that_cf_flags_call_bad_are_missing(tmp_path, flag, coordinates):
    arrays = {"u": ("x", X + 1, {"ancillary_variables": "qc"}), "qc": ("x", [0, 1, 0, 2], flag)}
    (data := xr.Dataset(arrays, coordinates)).to_netcdf(path := tmp_path / "u.nc")
    for source in (data, path):
        assert_allclose(read_samples(source, 1, endpoint=(False,)).values, [1, np.nan, 1.5, np.nan])


def test_a_flag_is_named_if_it_is_unclear_and_ignored_if_it_is_anothers():
    flag = {"flag_values": [0, 1], "flag_meanings": "good ice"}
    data = xr.Dataset({"u": ("x", X), "qc": ("x", [0, 1, 0, 0], flag)}, {"x": X})
    with pytest.warns(UserWarning, match='"ice"'):
        assert_allclose(read_samples(data, 1).values, X)
    data["w"] = "x", X, {"ancillary_variables": "qc"}
    data.qc.attrs["flag_meanings"] = "good bad"
    assert_allclose(read_samples(data, 1, variable="u").values, X)


def test_parquet_may_have_long_durations_and_lists(tmp_path):
    times = pd.to_timedelta([0, 9.5, 10, 1e5], "s").as_unit("ns")
    frame = pd.DataFrame({"id": 1, "t": times, "x": X, "box": [[1.0, 2.0]] * 4})
    frame.to_parquet(path := tmp_path / "t.parquet")
    for source in (path, frame):
        assert_allclose(read_tracks(source, 1).tracks.times, [0, 9.5, 10, 1e5])


def test_an_index_that_no_longer_fits_the_rows_is_none(tmp_path):
    table = pa.Table.from_pandas(pd.DataFrame({"u": np.arange(8.0) ** 2}).rename_axis("x"))
    for rows, placed in ((table, False), (table.slice(2), True)):
        pq.write_table(rows, path := tmp_path / "u.parquet")
        assert read_samples(path, 1, endpoint=(False,)).relative == placed


@pytest.mark.parametrize("names", [("01", "1"), ("NA", "none"), ("true", "1"), ("nan", "1e3")])
@pytest.mark.parametrize("form", ["object", "a.csv", "a.parquet"])
def test_the_names_of_populations_stay_text(tmp_path, names, form):
    ids = np.arange(6000) // 2  # Long enough to be read in bulk.
    frame = pd.DataFrame({"id": ids, "t": 0.5, "x": 0.5, "population": np.take(names, ids % 2)})
    path = tmp_path / form
    {".csv": frame.to_csv, ".parquet": frame.to_parquet}.get(path.suffix, str)(path)
    members = read_tracks(path if path.suffix else frame, 1, populations=True).members
    assert {name: set(own % 2) for name, own in members.items()} == {names[0]: {0}, names[1]: {1}}


def geojson(system):
    ring = [[0, 0], [4, 0], [4, 3], [0, 0]]
    return json.dumps(
        {"crs": {"type": "name", "properties": system}, "type": "Polygon", "coordinates": [ring]}
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("SRID=4326;POLYGON ((6 50, 7 50, 7 51, 6 50))", "longitudes"),
        ("SRID=7844;POLYGON ((6 50, 6.001 50, 6 50.001, 6 50))", "longitudes"),
        ("SRID=3857;POLYGON ((0 0, 4 0, 4 3, 0 0))", "Mercator"),
        (geojson({"name": "urn:ogc:def:crs:EPSG::3857"}), "Mercator"),
        (geojson({"code": 900913}), "Mercator"),
        (geojson({"name": "urn:ogc:def:crs:OGC:1.3:CRS84"}), "longitudes"),
    ],
)
def test_a_plan_that_is_not_to_scale_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        mesh_polygon(text, 1.0)


def test_utm_is_to_scale_and_other_systems_are_named():
    assert len(mesh_polygon(geojson({"name": "EPSG:25832"}), 1.0).cells)
    with pytest.warns(UserWarning, match="system 2263"):
        mesh_polygon(geojson({"name": "EPSG:2263"}), 1.0)


def test_an_hdf5_file_with_several_rooms_is_refused(tmp_path):
    save_archive(path := tmp_path / "run.h5")
    with h5py.File(path, "a") as file:
        file["geometry/wkt"] = [file.attrs["wkt_geometry"], "POLYGON ((0 0, 4 0, 4 3, 0 0))"]
    with pytest.raises(InputError, match="holds 2 rooms"):
        mesh_polygon(File(file=path), 1.0)


def test_a_unit_may_stand_in_full_width_brackets(tmp_path):
    rows = "x\uff08m\uff09,y\uff08cm\uff09,u\n0.1,25,1\n0.5,75,2\n0.7,10,3\n"
    (path := tmp_path / "u.csv").write_text(rows, "utf-8")
    assert_allclose(read_samples(path, 2).points[:, 1], [0.25, 0.75, 0.1])
