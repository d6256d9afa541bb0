"""Rooms given as polygons."""

import numpy as np
import pytest
import shapely

from femfg.case.data import File
from femfg.errors import InputError
from femfg.mesh.polygon import mesh_polygon

GATE = (
    "POLYGON ((-0.25 -1.1, 0.25 -1.1, 0.25 -0.15, 0.4 0, 2.8 0, 2.8 6.7, -2.8 6.7, -2.8 0, "
    "-0.4 0, -0.25 -0.15, -0.25 -1.1))"
)
DOORS = "POLYGON ((0 0, 1.3 0, 1.37 0, 4 0, 4 3, 0 3, 0 0), (1 1, 2 1, 2 2, 1 1))"
ROOMS = {
    "gate": (GATE, "0.1 + 0.04*sqrt(x^2 + y^2)"),
    "doors": (DOORS, 0.25),
    "coarse": (DOORS, 100.0),
    "pillar": (shapely.box(0, 0, 5, 3).difference(shapely.Point(2, 1).buffer(0.3)).wkt, 0.4),
    "wedge": ("POLYGON ((0 0, 10 0, 7 0.6, 0 0))", 0.5),
    "slit": ("POLYGON ((0 0, 4 0, 4 3, 0 3, 0 0), (1 0.01, 3 0.02, 3 1, 1 1, 1 0.01))", 0.5),
}


def angles(mesh):
    """The angle at each corner of each triangle, in degrees, and the edge opposite it."""
    turned = np.concatenate([np.roll(mesh.cells, shift, axis=1) for shift in range(3)])
    z = mesh.points[turned] @ [1, 1j]
    degrees = np.abs(np.angle((z[:, 1] - z[:, 0]) / (z[:, 2] - z[:, 0]), deg=True))
    return degrees, np.sort(turned[:, 1:])


@pytest.mark.parametrize("name", ROOMS)
def test_the_mesh_fills_the_room_and_gives_an_m_matrix(name):
    room, mesh = shapely.from_wkt(ROOMS[name][0]), mesh_polygon(*ROOMS[name])
    assert shapely.area(shapely.polygons(mesh.points[mesh.cells])).sum() == pytest.approx(room.area)
    assert set(map(tuple, shapely.get_coordinates(room))) <= set(map(tuple, mesh.points))
    degrees, edges = angles(mesh)
    _, edge, copies = np.unique(edges, axis=0, return_inverse=True, return_counts=True)
    assert (np.bincount(edge, degrees) <= 90 * copies + 1e-3).all()
    assert degrees.min() > (4.5 if name == "wedge" else 25)


def test_edges_have_the_size_that_was_asked_for():
    mesh = mesh_polygon(GATE, "h + 0.04*sqrt(x^2 + y^2)", {"h": 0.1})
    ends = mesh.points[angles(mesh)[1]]
    wanted = 0.1 + 0.04 * np.linalg.norm(ends.mean(axis=1), axis=1)
    ratios = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1) / wanted
    assert ratios.mean() == pytest.approx(1, abs=0.08)
    assert ratios.min() > 0.4 and ratios.max() < 1.7


@pytest.mark.parametrize(("scale", "shift"), [(1e-7, 0), (1e7, 0), (1, (365_000.3, 5_681_000.7))])
def test_a_moved_or_rescaled_room_gets_the_same_mesh(scale, shift):
    moved = shapely.transform(shapely.from_wkt(GATE), lambda x: scale * x + shift)
    mesh, other = mesh_polygon(GATE, 0.3), mesh_polygon(moved.wkt, 0.3 * scale)
    assert np.array_equal(mesh.cells, other.cells)
    np.testing.assert_allclose((other.points - shift) / scale, mesh.points, atol=1e-8)


def test_a_file_may_hold_a_collection_with_heights(tmp_path):
    text = "# A hall\r\nGEOMETRYCOLLECTION (POLYGON Z ((0 0 1, 2 0 1, 2 0 1, 0 2 1, 0 0 1)))\r\n"
    (tmp_path / "room.wkt").write_text(text, "utf-16")
    mesh = mesh_polygon(File(file=tmp_path / "room.wkt"), 0.5)
    assert np.array_equal(mesh.points, mesh_polygon("POLYGON ((0 0, 2 0, 0 2, 0 0))", 0.5).points)


@pytest.mark.parametrize(
    ("polygon", "size", "message"),
    [
        ("POLYGON ((0 0, 1 0, 1 1))", 0.1, "End each ring at its first point"),
        ("POLYGON ((0 0, 1 1, 1 0, 0 1, 0 0))", 0.1, r"Self-intersection\[0.5 0.5\]"),
        ("POLYGON ((0 0, 4 0, 4 4, 0 4, 0 0), (1 0, 2 0, 2 4, 1 4, 1 0))", 0.1, "2 separate"),
        ("MULTIPOLYGON Z (((0 0 0,1 0 0,0 1 0,0 0 0)), ((0 0 3,1 0 3,0 1 3,0 0 3)))", 1, "floors"),
        ('{"type": "Polygon", "coordinates": [[[0, 0], [1]]]}', 0.1, "not the GeoJSON"),
        (shapely.to_geojson(shapely.box(6.4, 50.9, 6.4002, 50.9001)), 0.1, "longitudes"),
        ("MULTIPOLYGON (((0 0, 1 0, 0 1, 0 0)), ((2 0, 3 0, 2 1, 2 0)))", 0.1, "2 separate"),
        ("LINESTRING (0 0, 1 1)", 0.1, "is a LineString"),
        ("POLYGON EMPTY", 0.1, "is empty"),
        ("room.wkt", 0.1, "file = "),
        (DOORS, 1e-5, "over the limit"),
        (DOORS, "1e-9*(1 + x)", "over the limit"),
        (DOORS, "x - 1", "should be positive throughout the room"),
        (DOORS, "z", "space.cell_size: unknown name 'z'"),
    ],
)
def test_a_fault_is_named(polygon, size, message):
    with pytest.raises(InputError, match=message):
        mesh_polygon(polygon, size)


def test_a_passage_gets_four_cells_across_for_walkers_alone():
    rooms = shapely.box(0, 0, 8, 8) | shapely.box(8, 3, 12, 4) | shapely.box(12, 0, 20, 8)

    def longest_edge_within(mesh):
        corners = mesh.points[mesh.cells]
        within = corners[np.abs(corners.mean(axis=1)[:, 0] - 10) < 1.5]
        return np.linalg.norm(within - np.roll(within, 1, axis=1), axis=2).max()

    plain, walked = (mesh_polygon(rooms.wkt, 1.0, walkers=each) for each in (False, True))
    assert longest_edge_within(plain) > 0.8 and longest_edge_within(walked) < 0.4
    assert len(walked.cells) < 5 * len(plain.cells)
