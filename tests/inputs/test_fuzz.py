"""A damaged file is read or refused, and never ends in another error or a huge allocation."""

import tracemalloc
from contextlib import suppress

import meshio
import numpy as np
import pytest
import scipy.io
import shapely

from femfg import InputError, Space
from femfg.case.data import File
from femfg.data.tables import write_samples
from femfg.mesh.formats import load_mesh
from femfg.mesh.polygon import mesh_polygon
from tests.inputs.test_inputs import csv, wave
from tests.inputs.test_tracks import ROOM, SAVERS
from tests.inputs.test_what_files_say import RECORDINGS
from tests.mesh.test_gmsh import FIXTURES
from tests.mesh.test_meshes import cubes
from tests.support import grid

ROUNDS = 20
#: For the formats that are read in a process of their own.
_FEW = 2
POINTS = grid(9, 8)
MATRIX = wave(POINTS).reshape(9, 8).round(4)
SCRAPS = [b"\0", b"\xff\xff\xff\x7f", b"-", b"\n", b",", b'"', b" ", b"9999999999", b"e308", b"nan"]
RASTER = "ncols 9\nnrows 8\nxllcorner 0\nyllcorner 0\ndx 0.111\ndy 0.125\nNODATA_value -9"
FIELDS = {
    "u.csv": lambda path: path.write_text(csv("t,x,y,u", np.zeros(72), POINTS, MATRIX.ravel())),
    "u.txt": lambda path: np.savetxt(path, MATRIX.T, "%g"),
    "u.asc": lambda path: np.savetxt(path, MATRIX.T, "%g", header=RASTER, comments=""),
    "u.npy": lambda path: np.save(path, MATRIX.T),
    "u.nc": lambda path: write_samples(path, POINTS, MATRIX.ravel(), "u"),
    "u.mat": lambda path: scipy.io.savemat(path, {"u": MATRIX.T}, do_compression=True),
}

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def fuzz(path, read):
    """Overwrite, insert, delete and truncate, more often near the start, where headers are."""
    read()
    intact, random = path.read_bytes(), np.random.default_rng(0)
    tracemalloc.start()
    try:
        for _ in range(_FEW if path.suffix in (".nc", ".vtk", ".h5", ".sqlite") else ROUNDS):
            at, scrap = (
                int(len(intact) * random.random() ** 2),
                SCRAPS[random.integers(len(SCRAPS))],
            )
            skipped = random.choice([0, len(scrap), len(scrap), 30, len(intact)])
            path.write_bytes(intact[:at] + scrap + intact[at + skipped :])
            with suppress(InputError):
                read()
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", FIELDS)
def test_fields(load, tmp_path, name):
    FIELDS[name](tmp_path / name)
    space = Space(cells=(4, 4), periodic=(True, False))
    fuzz(tmp_path / name, lambda: load(space, file=tmp_path / name, axes="yx"))


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx", "a.npz", "a.mat", "a.parquet"])
def test_tracks(load, tmp_path, name):
    SAVERS[name](tmp_path / name)
    fuzz(tmp_path / name, lambda: load(ROOM, kind="tracks", file=tmp_path / name))


@pytest.mark.parametrize("name", RECORDINGS)
def test_recordings(load, tmp_path, name):
    RECORDINGS[name](tmp_path / name)
    fuzz(tmp_path / name, lambda: load(ROOM, kind="tracks", file=tmp_path / name))


@pytest.mark.parametrize("spell", [shapely.to_wkt, shapely.to_geojson])
def test_polygons(write, spell):
    path = write(spell(shapely.box(0, 0, 4, 3).difference(shapely.box(1, 1, 2, 2))))
    fuzz(path, lambda: mesh_polygon(File(file=path), 2.0))


@pytest.mark.parametrize("name", ["quadrangles", "partitioned", "converted", "v2_binary"])
def test_gmsh(tmp_path, name):
    (path := tmp_path / "a.msh").write_bytes((FIXTURES / f"notched_{name}.msh").read_bytes())
    fuzz(path, lambda: load_mesh(path, None))


def test_meshio(tmp_path):
    points, cells, _ = cubes()
    meshio.Mesh(points, [("hexahedron", cells)]).write(path := tmp_path / "a.vtk")
    fuzz(path, lambda: load_mesh(path, None))
