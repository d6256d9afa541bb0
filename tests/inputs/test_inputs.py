"""Ordinary inputs, read and checked against their case."""

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from femfg import File, InputError, Samples, Space
from tests.mesh.test_meshes import cubes
from tests.support import grid

LINE, WALLED = Space(cells=8), Space(cells=8, periodic=False)
ROOM = Space(
    polygon="POLYGON ((0 0, 1 0, 1 0.7, 0.1 1, 0 1, 0 0), (.3 .3, .6 .3, .6 .6, .3 .6, .3 .3))",
    cell_size=0.2,
)
POINTS = grid(24, 20)


def wave(points):
    return np.exp(np.sin(2 * np.pi * points[:, 0] - 1) + 0.5 * np.cos(2 * np.pi * points[:, -1]))


def csv(header, *columns):
    rows = np.column_stack(columns).tolist()
    return header + "\n" + "".join(",".join(map(repr, row)) + "\n" for row in rows)


def assert_is_the_wave(problem, count=None):
    samples = problem.data[0].samples
    assert_allclose(samples.values, wave(samples.points), atol=1e-5)
    assert problem.warnings == () and count in (None, len(samples.values))


PLACINGS = {
    "with both ends": np.linspace(0, 1, 41),
    "without the upper end": np.arange(41) / 41,
    "at cell centres": (np.arange(41) + 0.5) / 41,
}


@pytest.mark.parametrize("noise", [0, 1e-4])
@pytest.mark.parametrize("placing", PLACINGS)
def test_a_bare_vector_between_walls_is_placed_by_its_slope(load, placing, noise):
    x = PLACINGS[placing]
    values = np.exp(np.cos(np.pi * x)) + noise * np.random.default_rng(0).normal(size=41)
    problem = load(WALLED, values=values)
    assert_allclose(problem.data[0].samples.points[:, 0], x, atol=1e-12)
    assert placing in problem.notes[0] and problem.warnings == ()


@pytest.mark.parametrize("phase", [0, 1])
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("placing", list(PLACINGS)[:2])
def test_a_repeated_end_is_found_through_noise(load, placing, seed, phase):
    x = PLACINGS[placing]
    values = np.cos(2 * np.pi * x + phase) + 1e-3 * np.random.default_rng(seed).normal(size=41)
    problem = load(LINE, values=values, noise=1.5e-3)
    assert placing in problem.notes[0] and problem.warnings == ()
    assert len(problem.data[0].samples.values) == 41


def test_a_placing_that_the_values_cannot_tell_is_named_and_a_key_settles_it(load):
    values = 1 + np.linspace(0, 1, 20)[:, None] * np.arange(12)
    space, data = Space(cells=(4, 4), periodic=(False, False)), Samples(POINTS, wave(POINTS))
    doubts = load(space, {"terminal_cost": values}, values=data).warnings
    assert len(doubts) == 2 and "endpoint = true" in doubts[0]
    problem = load(space, values=values, endpoint=(True, False))
    assert problem.warnings == ()
    assert_allclose(problem.data[0].samples.points.max(axis=0), [1, 11 / 12])


RASTERS = [
    "ncols 24\nnrows 20\nxllcenter 0\nyllcenter 0\ndx {dx}\ndy 0.05\nNODATA_value -9999\n",
    "NCOLS\t24\r\nNROWS\t20\r\nXLLCORNER\t{west}\r\nYLLCORNER\t-0.025\r\nDX {dx}\r\nDY 0,05\r\n"
    "nodata_value -9999.0\r\n",
    "# nrows 20\n# ncols 24\n# xllcentre = 0\n# yllcentre = 0\n# dx {dx}\n# dy .05\n"
    "# nodata -9999\n",
    "north: 0.975\nsouth: -0.025\neast: {east}\nwest: {west}\nrows: 20\ncols: 24\nnull: -9999\n",
]


@pytest.mark.parametrize("header", RASTERS)
def test_a_raster_has_north_at_the_top(load, write, header):
    picture = wave(POINTS).reshape(24, 20).T[::-1].copy()
    picture[3, 5] = -9999
    body = "\n".join(" ".join(map(repr, row)) for row in picture.reshape(-1, 12).tolist())
    path = write(header.format(dx=1 / 24, west=-1 / 48, east=47 / 48) + body)
    assert_is_the_wave(load(file=path), 479)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("xllcorner 0\nyllcorner 0\n", "cellsize"),
        ("xllcorner 0\ncellsize 0.5\n", "yllcorner"),
        ("xllcorner 0\nyllcorner 0\ncellsize 0.5\nrotation 30\n", "rotation 30.*not understood"),
        ("xllcorner 0\nyllcorner 0\ncellsize 0.5\n7\n", "2 rows of 2 values, but 5"),
    ],
)
def test_a_faulty_raster_is_refused(load, write, header, message):
    with pytest.raises(InputError, match=message):
        load(file=write(f"ncols 2\nnrows 2\n{header}1 2\n3 4\n"))


def test_a_header_that_could_place_a_matrix_is_not_skipped_silently(load, write):
    path = write(csv("# origin = 0.5", wave(grid(32))))
    assert "origin = 0.5" in load(LINE, file=path).warnings[0]


def test_masks_and_declared_markers_count_for_nothing(load, write):
    values = np.where(np.arange(480) % 100 == 7, -1.0, wave(POINTS))
    masked = np.ma.masked_less(values, 0)
    for keys in (
        {"values": Samples(POINTS, masked)},
        {"values": masked.reshape(24, 20)},
        {"values": values.reshape(24, 20), "nodata": -1},
        {"file": write(csv("x,y,u", POINTS, values)), "nodata": -1},
        {"file": write(csv("# missing value: -1\nx,y,u", POINTS, values), "declared.csv")},
    ):
        assert_is_the_wave(load(**keys), 475)


@pytest.mark.parametrize("marker", [-9999, -999.9, 99999, 1e20, 9.96921e36, -3.4028235e38, -32768])
def test_an_undeclared_marker_is_refused(load, marker):
    values = np.where(np.arange(480) % 3 == 1, marker, wave(POINTS))
    with pytest.raises(InputError, match=r"reading 1: .* set nodata"):
        load(values=Samples(POINTS, values))


@pytest.mark.parametrize(
    ("points", "index", "error"),
    [
        (POINTS, 100, 50),
        (grid(64, 64), 0, 0.05),
        (grid(256), 130, 0.002),
        (np.random.default_rng(0).random((2000, 2)), 9, -4),
    ],
)
def test_a_lone_wild_reading_is_named(load, points, index, error):
    values = wave(points) + error * (np.arange(len(points)) == index)
    problem = load(Space(cells=(4,) * points.shape[1]), values=Samples(points, values))
    assert f"reading {index}: the value" in problem.warnings[0]


@pytest.mark.parametrize(
    "points", [grid(200), grid(40, 40), np.random.default_rng(1).random((900, 2))]
)
def test_noise_kinks_peaks_and_counts_are_not_wild(load, points):
    random, r = np.random.default_rng(0), np.linalg.norm(points - 0.5, axis=1)
    fields = [wave(points) + 0.3 * random.normal(size=len(r)), r, 1.0 * (r < 0.3)]
    for values in (*fields, np.exp(-200 * r**2), random.poisson(9 * np.exp(-20 * r**2))):
        problem = load(Space(cells=(4,) * points.shape[1]), values=Samples(points, values))
        assert problem.warnings == ()


def test_totals_are_named(load, write):
    values = wave(POINTS)
    table, total = csv("x,y,u", POINTS, values), values.sum()
    problem = load(file=write(f"{table}Total,,{total}\n"))
    assert "row 482: this row of totals" in problem.warnings[0] and problem.data[0].axes
    with pytest.raises(InputError, match=r"row 482: .*totals"):
        load(file=write(f"{table},,{total:.2f}\n"))
    with pytest.raises(InputError, match=r"row 482: .*totals"):
        load(LINE, file=write(csv("u", np.r_[values, total])))


@pytest.mark.parametrize(
    "row",
    [
        '0.5,"1,234.5"\n0.75,"2,000"',
        "0,5;1.234,5\n0,75;2.000",
        "0,5;1 234,5\n0,75;2\u00a0000".replace("\u00a0", " "),
        "0.5\t1'234.5\n0.75\t2'000",
    ],
)
def test_thousands_separators_are_read_where_a_number_shows_them(load, write, row):
    assert_array_equal(load(LINE, file=write(row)).data[0].samples.values, [1234.5, 2000])


def test_a_comma_that_reads_two_ways_is_refused(load, write):
    with pytest.raises(InputError, match=r"row 2: .*thousands"):
        load(LINE, file=write("0\t987\n1\t1,234\n"))


def test_single_precision_coordinates_far_from_the_origin_are_restored(load):
    origin, size = np.array([365_000.0, 5_681_000.0]), np.array([100.0, 90.0])
    samples = Samples((origin + size * POINTS).astype(np.float32), wave(POINTS))
    found = load(Space(cells=(4, 4), origin=tuple(origin), size=tuple(size)), values=samples).data[
        0
    ]
    assert_allclose((found.samples.points - origin) / size, POINTS, atol=1e-10)


def test_data_around_another_origin_name_the_key(load):
    samples = Samples(POINTS - 0.5, wave(POINTS - 0.5))
    with pytest.raises(InputError, match=r"space\.origin"):
        load(values=samples)
    assert_is_the_wave(load(Space(cells=(4, 4), origin=(-0.5, -0.5)), values=samples), 480)


@pytest.mark.parametrize("filler", [0.0, np.nan, -9999])
def test_a_grid_counts_only_inside_the_room_and_stays_complete(load, filler):
    points = 1.2 * grid(37, 41) - 0.1
    x, y = points.T
    inside = (np.abs(points - 0.5).max(axis=1) < 0.5) & (np.abs(points - 0.45).max(axis=1) > 0.15)
    inside &= y < 1 - (x - 0.1) / 3
    problem = load(ROOM, values=Samples(points, np.where(inside, wave(points), filler)))
    assert_is_the_wave(problem, inside.sum())
    assert problem.data[0].axes is not None


def test_a_hole_in_3d_is_told_from_the_room(load):
    nodes, cells, _ = cubes()
    space = Space(mesh=meshio.Mesh(nodes, [("hexahedron", np.delete(cells, 13, axis=0))]))
    points = grid(10, 10, 10) + 0.04
    inside = np.abs(points - 0.5).max(axis=1) > 1 / 6
    problem = load(space, values=Samples(points, wave(points) * inside))
    assert_is_the_wave(problem, inside.sum())


def test_sensors_on_a_slanted_wall_are_moved_onto_it_and_others_are_named(load):
    x = np.random.default_rng(0).uniform(0.1, 1, 50)
    points = np.column_stack([x, 1 - (x - 0.1) / 3]).round(3)
    problem = load(ROOM, values=Samples(np.r_[points, [[0.4, 0.4]]], np.arange(51) / 50))
    x, y = problem.data[0].samples.points.T
    assert len(x) == 50 and (y <= 1 - (x - 0.1) / 3 + 1e-12).all()
    assert "reading 50: the point (0.4, 0.4) lies in a hole" in problem.warnings[0]


@pytest.mark.parametrize(
    "points", [POINTS * [0.5, 1], 0.7 * np.random.default_rng(0).random((300, 2))]
)
def test_a_field_is_not_extrapolated(load, points):
    with pytest.raises(InputError, match="initial_density must be known everywhere"):
        load(
            game={"initial_density": Samples(points, wave(points))},
            values=wave(POINTS).reshape(24, 20),
        )


def test_a_field_may_have_few_uneven_points(load, write):
    field = File(file=write("0,1\n0.4,1\n0.5,3\n0.6,1\n1,1\n"))
    assert load(LINE, {"initial_density": field}, values=wave(grid(32))).warnings == ()


@pytest.mark.parametrize("points", [POINTS, np.random.default_rng(0).random((480, 2))])
def test_densities_must_have_the_mass_of_the_game(load, points):
    density = wave(points) / wave(POINTS).mean()

    def with_factor(factor, **game):
        return load(game=game, kind="density", time=0.5, values=Samples(points, factor * density))

    assert with_factor(1).warnings == with_factor(200, mass=200).warnings == ()
    assert with_factor(200, initial_density=200, mass="as given").warnings == ()
    with pytest.raises(InputError, match=r"set game\.mass = (19|20)\d"):
        with_factor(200)
    with pytest.raises(InputError, match="shares of bins"):
        with_factor(1 / density.sum())


def frames(times):
    points = np.tile(POINTS, (len(times), 1))
    return np.repeat(times, 480), points, wave(points) + np.repeat(times, 480)


def test_a_column_of_times_gives_frames(load, write):
    path = write(csv("t,x,y,u", *frames([0.5, 0.0, 0.25])))
    found = load(file=path).data[0]
    assert found.axes is None and list(np.unique(found.samples.times)) == [0, 0.25, 0.5]
    assert_allclose(found.samples.values, wave(found.samples.points) + found.samples.times)
    one = load(file=path, time=0.25).data[0]
    assert one.samples.times is None
    assert_allclose(one.table.ravel(), wave(POINTS) + 0.25)


def test_an_array_may_have_an_axis_of_time(load, tmp_path):
    u = frames([0.0, 0.25])[2].reshape(2, 24, 20).T
    np.savez(tmp_path / "u.npz", t=[0, 0.25], x=np.arange(24) / 24, y=np.arange(20) / 20, u=u)
    samples = load(file=tmp_path / "u.npz").data[0].samples
    assert_allclose(samples.values, wave(samples.points) + samples.times)


def test_a_grid_in_time_is_not_taken_for_the_times_of_the_readings(load, tmp_path):
    x = np.arange(32) / 32
    np.savez(tmp_path / "u.npz", x=x, t=x / 2, u=wave(x[:, None]))
    problem = load(LINE, file=tmp_path / "u.npz", variable="u")
    assert problem.data[0].samples.times is None and "not used" in problem.warnings[0]


def test_velocities_and_their_sigma_are_read_by_name(load, write):
    path = write(
        csv("vy,err,y,x,vx", 2 * wave(POINTS), 1 + POINTS[:, 0], POINTS[:, ::-1], wave(POINTS))
    )
    found = load(kind="velocity", time=0.5, file=path, sigma="err").data[0]
    assert found.axes is None
    assert_allclose(found.samples.values, wave(POINTS)[:, None] * [1, 2])
    assert_allclose(found.samples.sigma, 1 + POINTS[:, 0])


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("t,x,u\n0,0,1\n2,0,1\n", {}, r"row 3: the time 2 lies outside \[0, 1\]"),
        ("t,x,u\n0,0,1\n0.5,0,2\n", {"time": 0.2}, "None is at 0.2"),
        ("x,m\n0,1\n", {"kind": "density"}, "needs a time"),
        ("t,x,m\n0,0,1\n", {"kind": "density"}, "does not depend on b"),
        ("frame,x,m\n1,0,1\n", {"kind": "density"}, "Set frame_rate"),
        ("x,u,s\n0,1,0\n", {"sigma": "s"}, "row 2: sigma should be a positive"),
        ("x,u\n0,1\n", {"sigma": "s"}, 'sigma = "s" does not name'),
    ],
)
def test_faulty_times_and_sigmas_are_named(load, write, text, keys, message):
    with pytest.raises(InputError, match=message):
        load(LINE, file=write(text), **keys)
