"""Units, flags, indices and labels count, and a path gives what the object loaded from it does."""

import sqlite3
from contextlib import closing

import h5py
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import femfg
from femfg import Data, File, InputError, Space, Time, Tracks
from femfg.data.inputs import load_problem
from femfg.files import recordings
from femfg.mesh.polygon import mesh_polygon
from tests.inputs.test_tracks import (
    FRAME,
    FRAMES,
    IDS,
    JUELICH,
    POINTS,
    ROOM,
    assert_are_the_tracks,
    lines,
)
from tests.support import grid

WKT = "POLYGON ((-3 0, 3 0, 3 7, -3 7, -3 0), (0 5, 1 5, 1 6, 0 5))"
X = np.arange(16) / 16
pytestmark = pytest.mark.usefixtures("in_process")


@pytest.fixture
def tracks(load):
    return lambda **keys: load(ROOM, kind="tracks", **keys).data[0]


def save_archive(path):
    rows = np.rec.fromarrays([FRAMES, IDS, *POINTS.T, 0 * IDS], names="frame,id,x,y,z")
    with h5py.File(path, "w") as file:
        file.create_dataset("trajectory", data=rows).attrs["fps"] = 25.0
        file.attrs["wkt_geometry"] = WKT


def save_jupedsim(path, rooms=(WKT,)):
    with closing(sqlite3.connect(path)) as file, file:
        rows = {"frame": FRAMES, "id": IDS, "pos_x": POINTS[:, 0], "pos_y": POINTS[:, 1]}
        pd.DataFrame(rows).to_sql("trajectory_data", file)
        pd.DataFrame({"key": ["version", "fps"], "value": ["2", "25.0"]}).to_sql("metadata", file)
        pd.DataFrame({"wkt": rooms}).to_sql("geometry", file)


RECORDINGS = {"run.h5": save_archive, "run.sqlite": save_jupedsim}


@pytest.mark.parametrize("name", RECORDINGS)
def test_a_recording_holds_its_tracks_and_its_room(tracks, tmp_path, name):
    RECORDINGS[name](path := tmp_path / name)
    assert_are_the_tracks(tracks(file=path))
    assert_array_equal(mesh_polygon(File(file=path), 1.0).points, mesh_polygon(WKT, 1.0).points)
    with pytest.raises(InputError, match="contradicts"):
        tracks(file=path, frame_rate=16)


@pytest.mark.parametrize("name", RECORDINGS)
def test_a_recording_beyond_the_limit_is_refused(tracks, tmp_path, monkeypatch, name):
    RECORDINGS[name](path := tmp_path / name)
    monkeypatch.setattr(recordings, "MAX_ROWS", 39)
    monkeypatch.setattr(recordings, "isolated", lambda read, *given: read(*given))
    with pytest.raises(InputError, match="40 positions are over the limit"):
        tracks(file=path)


def test_a_room_that_changes_is_refused(tmp_path):
    save_jupedsim(path := tmp_path / "a.sqlite", [WKT, shapely.box(0, 0, 1, 1).wkt])
    with pytest.raises(InputError, match="holds 2 rooms"):
        mesh_polygon(File(file=path), 1.0)


def test_trackmate_has_four_headers_and_spots_in_no_track(tracks, write):
    head = (
        "LABEL,ID,TRACK_ID,QUALITY,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME\n"
        "Label,Spot ID,Track ID,Quality,X,Y,Z,T,Frame\n"
        "Label,Spot ID,Track ID,Quality,X,Y,Z,T,Frame\n"
        ",,,(quality),(m),(m),(m),(sec),\nID7,7,,1.5,0.1,0.1,0.0,0.0,0\n"
    )
    found = tracks(file=write(head + lines("ID{f},{f},{i},2.5,{x},{y},0.0,{t},{f}")))
    assert_are_the_tracks(found)
    assert found.set_aside == {"in no track": 1}


def test_a_rate_in_a_name_is_not_the_frame_rate(tracks, write):
    head = "# project: hall_50fps.pet\n# framerate: 25\n# id frame x/m y/m z/m\n"
    assert_are_the_tracks(tracks(file=write(head + lines(JUELICH))))


@pytest.mark.parametrize("ids", [("1.1", "1.2"), ("01", "1"), ("1.1", "1.10")])
def test_ids_that_are_spelt_apart_are_two_agents(tracks, write, ids):
    rows = [f"{name},{t},{k + t},3" for k, name in enumerate(ids) for t in (0, 0.5, 1)]
    for found in (
        tracks(file=write("\n".join(["id,t,x,y", *rows]))),
        Tracks(np.repeat(ids, 3), np.zeros(6), np.zeros(6)),
    ):
        assert np.unique(found.ids, return_counts=True)[1].tolist() == [3, 3]


@pytest.mark.parametrize(
    "times",
    [
        {"time (ms)": 40 * FRAMES},
        {"t": pd.to_timedelta(40 * FRAMES, "ms")},
        {"t": pd.Timestamp("2024-05-01 12:00") + pd.to_timedelta(40 * FRAMES, "ms")},
    ],
    ids=["heading", "durations", "dates"],
)
@pytest.mark.parametrize("form", ["object", "a.csv", "a.parquet", "a.nc"])
def test_times_keep_their_unit(tracks, tmp_path, times, form):
    frame, path = FRAME.drop(columns="t").assign(**times), tmp_path / form
    dated = "t" in frame and frame.t.dtype.kind == "M"
    savers = {
        ".csv": frame.to_csv,
        ".parquet": frame.to_parquet,
        ".nc": frame.to_xarray().to_netcdf,
    }
    savers.get(path.suffix, str)(path)
    source = {"file": path} if path.suffix else {"values": frame}
    found = tracks(**source, start="2024-05-01T12:00:00" if dated else None)
    assert_allclose(found.times, FRAMES / 25, atol=1e-6)


def minutes(path, horizon, **keys):
    times = xr.Variable("time", [1, 2, 3], {"units": "minutes"})
    xr.DataArray(np.ones((3, 16)), {"time": times, "x": X}, name="m").to_netcdf(path)
    game = femfg.Game(diffusion=1, coupling=0, initial_density=1, terminal_cost=0)
    data = Data(kind="density", file=path, sigma=0.1, **keys)
    case = femfg.Case(game, Space(cells=4), Time(horizon=horizon, steps=10), (data,))
    return np.unique(load_problem(case, inverting=True).data[0].samples.times).tolist()


def test_a_case_may_count_in_seconds_or_in_the_unit_of_its_file(tmp_path):
    assert minutes(tmp_path / "a.nc", 300) == [60, 120, 180]
    assert minutes(tmp_path / "b.nc", 5) == [1, 2, 3]
    assert minutes(tmp_path / "c.nc", 300, time_unit="min") == [1, 2, 3]


def test_where_both_units_fit_the_case_is_asked(load, write):
    case = femfg.Case(
        femfg.Game(diffusion=1, coupling=0, terminal_cost=0), ROOM, Time(horizon=4, steps=10),
        (Data(kind="tracks", file=write("id,t (min),x,y\n" + lines("{i},{t},{x},{y}"))),),
    )  # fmt: skip
    with pytest.raises(InputError, match="Set time_unit"):
        load_problem(case, inverting=True)


@pytest.mark.parametrize(("unit", "factor"), [("centimeters", 100), ("km", 1e-3)])
def test_netcdf_lengths_keep_their_unit(tracks, tmp_path, unit, factor):
    data = FRAME.assign(x=factor * FRAME.x, y=factor * FRAME.y).to_xarray()
    data.x.attrs["units"] = data.y.attrs["units"] = unit
    data.to_netcdf(tmp_path / "a.nc")
    for source in ({"values": data}, {"file": tmp_path / "a.nc"}):
        assert_allclose(tracks(**source).points, POINTS, atol=1e-12)


def test_a_missing_id_in_a_categorical_column_is_nobodys(tracks, tmp_path):
    frame = FRAME.assign(id=pd.Categorical([None, *(f"p{i:02}" for i in IDS[1:])]))
    frame.to_parquet(tmp_path / "a.parquet")
    for source in ({"values": frame}, {"file": tmp_path / "a.parquet"}):
        assert_allclose(tracks(**source).points, POINTS[1:])


def test_parquet_keeps_a_range_index(load, tmp_path):
    frame = pd.DataFrame({"u": np.sin(X)}, pd.RangeIndex(0, 32, 2, name="x"))
    frame.to_parquet(tmp_path / "a.parquet")
    for source in ({"values": frame}, {"file": tmp_path / "a.parquet"}):
        samples = load(Space(cells=4, size=32), **source).data[0].samples
        assert_array_equal(samples.points[:, 0], 32 * X)


def test_a_value_beyond_its_valid_range_is_missing(load, tmp_path):
    values = np.where(X == 0.5, 7.0, np.sin(2 * np.pi * X))
    array = xr.DataArray(values, {"x": X}, name="u", attrs={"valid_range": [-2.0, 2.0]})
    array.to_netcdf(tmp_path / "a.nc")
    for source in ({"values": xr.load_dataset(tmp_path / "a.nc")}, {"file": tmp_path / "a.nc"}):
        assert load(Space(cells=4), **source).data[0].missing == 1


def test_ragged_trajectories_are_tracks(tracks, tmp_path):
    data = xr.Dataset({name: ("obs", FRAME[name].to_numpy()) for name in "txy"})
    data["rowSize"] = xr.Variable("trajectory", [10] * 4, {"sample_dimension": "obs"})
    data.to_netcdf(tmp_path / "a.nc")
    found = tracks(file=tmp_path / "a.nc")
    assert_array_equal(found.ids, np.arange(40) // 10)
    assert_allclose(found.points, POINTS)


def test_the_labels_of_an_axis_order_the_components(load):
    coordinates = {"x": X, "y": X, "axis": ["y", "x"]}
    array = xr.DataArray(np.ones((16, 16, 1)) * [2.0, 1.0], coordinates, name="v")
    assert (load(kind="velocity", time=0, values=array).data[0].samples.values == [1, 2]).all()


@pytest.mark.parametrize(("name", "bad"), [("mask", 1), ("mask", 0), ("flags", 1), ("valid", 0)])
def test_flagged_vectors_are_missing(load, name, bad):
    x, y = grid(12, 12).T
    hidden = np.hypot(x - 0.5, y - 0.5) < 0.2
    columns = {"x": x, "y": y, "u": ~hidden * (2 + np.sin(6 * x)), "v": ~hidden * np.cos(6 * y)}
    frame = pd.DataFrame(columns | {name: np.where(hidden, bad, 1 - bad)})
    problem = load(kind="velocity", time=0, values=frame)
    assert problem.data[0].missing == hidden.sum()
    assert (problem.data[0].samples.values[:, 0] >= 1).all()
    assert any(f'"{name}" sets' in note for note in problem.notes)


def test_periodic_may_be_false_for_all_axes(load):
    for cells in [(3,), (3, 3), (3, 3, 3)]:
        assert not any(load(Space(cells=cells, periodic=False), {"obstacle": 0}).domain.periodic)
