"""Rooms as people draw them: with obstacles at the wall, slivers, and doors between vertices."""

import json

import numpy as np
import pytest
import shapely

import femfg
from femfg import Boundary, Game, Space, Time
from femfg.mesh.polygon import mesh_polygon

HALL, PILLAR = shapely.box(0, 0, 6, 4), shapely.box(2, 1, 3, 2)
pytestmark = pytest.mark.filterwarnings("ignore::femfg.case.remarks.Note")


def area(mesh):
    return shapely.area(shapely.polygons(mesh.points[mesh.cells])).sum()


def with_hole(hole):
    return shapely.Polygon(HALL.exterior, [hole.exterior]).wkt


@pytest.mark.parametrize("gap", [-0.5, 0, 1e-9, 1e-5, 1e-3])
def test_an_obstacle_at_the_wall_is_a_part_of_it(gap):
    notched = mesh_polygon(HALL.difference(shapely.box(3, 0, 3.5, 1.5)).wkt, 0.3)
    mesh = mesh_polygon(with_hole(shapely.box(3, gap, 3.5, 1.5)), 0.3)
    assert area(mesh) == pytest.approx(area(notched), rel=1e-6)
    assert len(mesh.cells) == pytest.approx(len(notched.cells), rel=0.05)


def test_a_sliver_that_multiplies_the_cells_is_named():
    with pytest.warns(UserWarning, match=r"gap of about 0.00\d+ at"):
        mesh_polygon(with_hole(shapely.box(1, 0.004, 5, 1.5)), 0.3)


def feature(shape):
    return {"type": "Feature", "properties": {}, "geometry": shapely.geometry.mapping(shape)}


@pytest.mark.parametrize(
    "plan",
    [
        shapely.GeometryCollection([HALL, PILLAR]).wkt,
        shapely.to_geojson(HALL.difference(PILLAR)),
        json.dumps({"type": "FeatureCollection", "features": [feature(PILLAR), feature(HALL)]}),
    ],
)
def test_a_pillar_stays_in_every_form_of_the_plan(plan):
    assert area(mesh_polygon(plan, 0.5)) == pytest.approx(23)


def steady(space):
    doors = [
        Boundary(kind="entrance", where="x < 0.01 and 1.15 < y < 1.95", flux=1),
        Boundary(kind="exit", where="x > 5.99"),
    ]
    game = Game(diffusion=0.5, coupling=0, obstacle=0.5, boundary=doors)
    return femfg.solve(game, space, Time(stationary=True)).summary


def test_a_door_gets_vertices_at_its_ends():
    summary = steady(Space(polygon=HALL.wkt, cell_size=0.6))
    assert np.ravel(summary["outflow"]) == pytest.approx([0.8], rel=1e-5)
    assert not any("condition describes" in warning for warning in summary["warnings"])


def test_a_door_that_a_box_cannot_hold_is_named_with_its_size():
    summary = steady(Space(cells=(12, 6), size=(6, 4), periodic=False))
    assert "size 0.667 on the mesh, but its condition describes 0.8" in summary["warnings"][0]
