"""Tracks, in every form in which people keep them."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from femfg import InputError, Space, Tracks
from femfg.data.tables import limits, read_tracks, write_tracks

ROOM = Space(cells=(4, 4), origin=(-3, 0), size=(6, 7), periodic=(False, False))
IDS, FRAMES = (grid.ravel() for grid in np.meshgrid([3, 7, 8, 12], range(2, 12), indexing="ij"))
# Each walks on beyond the wall y = 0.
POINTS = np.column_stack([IDS / 2 - 3.25, 0.5 * IDS - 0.25 * FRAMES])
FRAME = pd.DataFrame({"id": IDS, "t": FRAMES / 25, "x": POINTS[:, 0], "y": POINTS[:, 1]})


def lines(pattern, scale=1):
    rows = zip(IDS, FRAMES, scale * POINTS, strict=True)
    return "".join(pattern.format(i=i, f=f, t=f / 25, x=x, y=y) + "\n" for i, f, (x, y) in rows)


@pytest.fixture
def tracks(load):
    return lambda space=ROOM, **keys: load(space, kind="tracks", **keys).data[0]


def assert_are_the_tracks(found):
    assert_array_equal(found.ids, IDS)
    assert_allclose(found.times, FRAMES / 25)
    assert_allclose(found.points, POINTS)


JUELICH, ETH = "{i}\t{f}\t{x}\t{y}\t1.76", "{f}.0\t{i}.0\t{x}\t{y}"


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("id,t,x,y\n" + lines("{i},{t},{x},{y}"), {}),
        (lines("{i} {t} {x} {y}"), {}),
        ("Y [m];Time (s);X [m];Track ID\n" + lines("{y};{t};{x};{i}").replace(".", ","), {}),
        ("# framerate: 25 fps\n# z: height\n# id frame x/m y/m z/m\n" + lines(JUELICH), {}),
        ("# framerate: 25 fps\n# id frame x/cm y/cm z/cm\n" + lines(JUELICH, 100), {}),
        ("# 25 fps\n# id frame x/cm y/cm z/cm\n" + lines(JUELICH, 100), {"scale": 0.01}),
        ("# framerate: 25.00\n\n# PersID\tFrame\tX\tY\tZ\n" + lines(JUELICH), {"frame_rate": 25}),
        (
            "#framerate: 25\n#X,Y,Z: the agents coordinates (in cm)\n\n#ID\tFR\tX\tY\tZ\tA\tB\n"
            + lines(JUELICH + "\t0.2\t0.2", 100),
            {},
        ),
        ("# framerate: 25\n# id frame x/cm y/cm\n" + lines(JUELICH + "\t0\t1", 100), {}),
        (lines(JUELICH, 100), {"frame_rate": 25, "scale": 0.01}),
        (lines(JUELICH), {"frame_rate": 25, "columns": ("id", "frame", "x", "y")}),
        (lines(ETH), {"frame_rate": 25, "columns": ("frame", "id", "x", "y")}),
        (
            lines("{f} {i} {x} 0 {y} 1 0 1"),
            {"frame_rate": 25, "columns": ("frame", "id", "x", "", "y")},
        ),
        ("id\tt\tx\ty\n" + lines("{i}\t{t}\t{x:,.1f}\t{y:,.1f}", 1000), {"scale": 0.001}),
    ],
)
def test_text_gives_the_same_tracks_however_it_is_laid_out(tracks, write, text, keys):
    assert_are_the_tracks(tracks(file=write(text), **keys))


def save_workbook(path):
    book = openpyxl.Workbook()
    for row in [list(FRAME), *FRAME.to_numpy().tolist()]:
        book.active.append(row)
    book.save(path)


SAVERS = {
    "a.xlsx": save_workbook,
    "a.npy": lambda path: np.save(path, FRAME.to_numpy()),
    "named.npy": lambda path: np.save(path, FRAME.to_records(index=False)),
    "a.npz": lambda path: np.savez(path, **FRAME),
    "matrix.npz": lambda path: np.savez(path, data=FRAME.to_numpy()),
    "a.mat": lambda path: scipy.io.savemat(path, {k: v.to_numpy() for k, v in FRAME.items()}),
    "padded.nc": lambda path: FRAME.set_index(["id", "t"]).to_xarray().to_netcdf(path),
    "pandas.parquet": lambda path: FRAME.set_index("id").to_parquet(path),
    **dict.fromkeys(
        ["a.csv", "a.nc", "a.parquet"],
        lambda path: write_tracks(path, Tracks(IDS, FRAMES / 25, POINTS)),
    ),
}


@pytest.mark.parametrize("name", SAVERS)
def test_every_format_holds_tracks(tracks, tmp_path, name):
    SAVERS[name](tmp_path / name)
    assert_are_the_tracks(tracks(file=tmp_path / name))


def test_python_objects_hold_tracks(tracks):
    dataset = xr.Dataset.from_dataframe(FRAME.set_index(["t", "id"]))
    for values in (FRAME[::-1], FRAME.to_numpy(), dataset, Tracks(IDS, FRAMES / 25, POINTS)):
        assert_are_the_tracks(tracks(values=values))


def test_pedpy_gives_the_room_and_the_tracks(tracks):
    import pedpy

    room = Space(polygon=pedpy.WalkableArea([(-3, 0), (3, 0), (3, 7), (-3, 7)]), cell_size=2)
    data = pedpy.TrajectoryData(FRAME.assign(frame=FRAMES).drop(columns="t"), frame_rate=25)
    assert_are_the_tracks(tracks(room, values=data))


def test_gaps_are_counted_repeats_merged_and_labels_numbered(tracks, write):
    text = "id,t,x,y\nbob,0.2,1,5\nal,0.1,1,1\nbob,0.1,2,2\nal,0.1,1,1\nal,0.2,,\nal,0.3,NaN,2\n"
    found = tracks(file=write(text))
    assert (list(found.ids), list(found.times), found.missing) == ([0, 0, 1], [0.1, 0.2, 0.1], 2)


@pytest.mark.parametrize("text", ["1\t999\t0.5\n1\t1,000\t2.125", "1;999;0,5\n1;1.000;2,125"])
def test_frames_may_have_thousands_separators(write, text):
    found = read_tracks(
        write("id\tframe\tx\n".replace("\t", text[1]) + text), 1, frame_rate=1
    ).tracks
    assert (list(found.times), list(found.points[:, 0])) == ([999, 1000], [0.5, 2.125])


@pytest.mark.parametrize("dimension", [1, 3])
def test_other_dimensions(tracks, tmp_path, dimension):
    points = np.random.default_rng(0).random((len(IDS), dimension))
    write_tracks(tmp_path / "a.csv", Tracks(IDS, FRAMES / 25, points))
    assert_array_equal(
        tracks(Space(cells=(3,) * dimension), file=tmp_path / "a.csv").points, points
    )


def test_unwrapped_tracks_on_a_torus_are_left_as_they_are(tracks):
    points = 0.5 + 3.0 * (FRAMES[:, None] - 2) * [1, -1]
    found = tracks(Space(cells=(4, 4)), values=Tracks(IDS, FRAMES / 25, points))
    assert_array_equal(found.points, points)


def test_a_leap_is_named_but_a_step_across_the_seam_is_not(load):
    ids, frames = np.divmod(np.arange(400), 100)
    points = np.random.default_rng(0).normal(0, 0.002, (400, 2)).cumsum(axis=0) % 1
    assert load(kind="tracks", values=Tracks(ids, frames / 100, points)).warnings == ()
    points[250] = 0.5
    problem = load(kind="tracks", values=Tracks(ids, frames / 100, points))
    assert "such as that to agent 2 at time 0.5" in problem.warnings[0]
    assert_array_equal(problem.data[0].points, np.delete(points, 250, axis=0))


def test_a_case_may_be_in_centimetres_too(tracks, write):
    room = ROOM.replace(origin=(-300, 0), size=(600, 700))
    for unit, factor, keys in (("cm", 100, {}), ("m", 1, {"scale": 100})):
        text = f"# framerate: 25\n# id frame x/{unit} y/{unit} z\n" + lines(JUELICH, factor)
        assert_allclose(tracks(room, file=write(text), **keys).points, 100 * POINTS)


HEADER = "# framerate: 25 fps\n# id frame x/m y/m z/m\n"


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (lines(JUELICH), {}, "Set frame_rate"),
        (lines(JUELICH, 100), {"frame_rate": 25}, "They fit it at scale = 0.01"),
        (lines(JUELICH), {"frame_rate": 25, "scale": 0.01}, "They fit it at scale = 1:"),
        (HEADER + lines(JUELICH), {"frame_rate": 16}, "contradicts the header"),
        (HEADER + lines(JUELICH), {"scale": 0.01}, "contradicts the header"),
        (HEADER + lines(JUELICH), {"columns": ("frame", "id", "x", "y")}, "the header has it"),
        (lines(ETH), {"frame_rate": 25}, r'columns = \["frame", "id"'),
        (lines("{f} {i} {x} 0 {y} 1 0 1"), {}, "nothing tells what the 8 columns hold"),
        ("id,t,x,y\n1,0,1,1\n1,1,2,5\n1,0,1,2\n", {}, "row 2 and row 4: one agent is in two"),
        ("id,t,x,y\n,0,1,1\n,1,2,5\n", {}, "no position has an id"),
        ("id,t,x,y\n1,0,1,1\n1,,2,5\n", {}, "row 3: the time is missing"),
        ("id,t,x,y\n1,0,1,1\n1,1,2,5\n1,2,-9999,-9999\n", {}, "row 4: .*nodata = -9999"),
        ("id,t,x,y\n1,01/02/2024 12:00:01,1,1\n", {}, "row 2: this date or duration"),
        ("id,t,x,y\n1,0,1,1\n", {"frame_rate": 25}, "holds times"),
        ("t,x,y\n0,1,1\n", {}, "the agent's id"),
        ("id,t,x,y\n1,0,501,1\n1,1,505,5\n", {}, "the origin"),
    ],
)
def test_a_fault_is_named(tracks, write, text, keys, message):
    with pytest.raises(InputError, match=message):
        tracks(file=write(text), **keys)


@pytest.mark.parametrize("label", ["{}", "p{}"])
def test_a_long_file_reads_exactly_in_bulk_and_around_remarks(write, monkeypatch, label):
    monkeypatch.setattr("femfg.files.text._BLOCK", 20_000)
    rows = [f"{label.format(k // 50)},{k % 50},{k / 7!r}" for k in range(9000)]
    rows.insert(6000, "# a remark, with, commas")
    found = read_tracks(write("\n".join(["id,t,x", *rows])), 1).tracks
    assert_array_equal(found.ids, np.arange(9000) // 50)
    assert_array_equal(found.points[:, 0], np.arange(9000) / 7)
    assert list(found.rows[[0, 5999, 6000, -1]]) == [2, 6001, 6003, 9002]
    rows[8000] += "O"
    with pytest.raises(InputError, match=r"row 8002: .* is not a number"):
        read_tracks(write("\n".join(["id,t,x", *rows])), 1)


@pytest.mark.parametrize("name", ["a.csv", "a.npy", "a.npz", "a.parquet", "a.nc"])
def test_too_many_rows_are_refused(tmp_path, monkeypatch, name):
    SAVERS[name](tmp_path / name)
    monkeypatch.setattr(limits, "MAX_POSITIONS", 20)
    with pytest.raises(InputError, match="over the limit of 20"):
        read_tracks(tmp_path / name, 2)
