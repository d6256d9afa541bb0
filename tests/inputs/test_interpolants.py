from pathlib import Path

import numpy as np
import pytest

from femfg import Samples
from femfg.case.domain import Domain
from femfg.data.geometry import contains
from femfg.data.interpolants import interpolant
from femfg.data.readings import tidy
from femfg.mesh.gmsh import read_mesh
from femfg.mesh.polygon import mesh_polygon
from tests.support import grid

pytestmark = pytest.mark.filterwarnings("ignore::femfg.case.remarks.Note")


def error(domain, field, count, monotone=False):
    points = grid(count, count)
    samples = Samples(points, np.where(contains(domain, points), field(points), 0.0))
    targets = domain.cells.points
    found = interpolant(tidy(samples, domain), domain, monotone)(targets)
    return np.abs(found - field(targets)).max()


def test_holes_do_not_cost_the_order():
    plaza = Domain.meshed(read_mesh(Path(__file__).parents[2] / "meshes" / "plaza.msh", None))

    def field(points):
        return 2 + np.sin(2 * np.pi * points[:, 0]) * np.cos(2 * np.pi * points[:, 1])

    coarse, fine = error(plaza, field, 40), error(plaza, field, 80)
    assert fine < coarse / 2**5 and fine < 1e-6
    assert error(plaza, field, 80, monotone=True) < 0.1


def test_nothing_leaks_through_a_partition_or_fails_in_a_corridor():
    room = "POLYGON ((0 0, 0.06 0, 0.06 0.9, 0.1 0.9, 0.1 0, 1 0, 1 1, 0 1, 0 0))"

    def field(points):
        x, y = points.T
        return np.cos(x + y) + np.where(x < 0.08, (0.8 - y).clip(min=0) ** 7, 0)

    assert error(Domain.meshed(mesh_polygon(room, 0.05)), field, 71) < 1e-5
