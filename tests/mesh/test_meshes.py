"""Named groups, cells that are not simplices, and meshes that do not come from Gmsh."""

import sys

import meshio
import numpy as np
import pytest
from mpi4py import MPI

from femfg import InputError, Space
from femfg.mesh.formats import load_mesh
from tests.mesh.test_gmsh import ENCODINGS, FIXTURES, volumes, wall_facets


def assert_has_the_sides(mesh):
    ends = mesh.points[mesh.groups["sides"]]
    assert mesh.periodic == (True, False) and list(mesh.groups) == ["sides"]
    assert (np.abs(ends[..., 0]) == 1).all()
    assert np.ptp(ends[..., 1], axis=1).sum() == pytest.approx(1.2)
    assert volumes(mesh).sum() == pytest.approx(1.84)


@pytest.mark.parametrize(
    "name", [*ENCODINGS, "_quadrangles", "_partitioned", "_converted", "_refined"]
)
def test_gmsh_groups_survive_every_way_of_saving(name):
    assert_has_the_sides(load_mesh(FIXTURES / f"notched{name}.msh", None))


@pytest.mark.parametrize("name", ["notched_split_1.msh", "notched_split_v2_1.msh"])
def test_one_part_of_a_mesh_is_refused(name):
    with pytest.raises(InputError, match="only one part"):
        load_mesh(FIXTURES / name, None)


def test_a_group_without_a_name_goes_by_its_number(tmp_path):
    text = (FIXTURES / "notched.msh").read_text("utf-8").replace('1 2 "sides"\n', "")
    (tmp_path / "a.msh").write_text(text, "utf-8")
    assert list(load_mesh(tmp_path / "a.msh", None).groups) == ["2"]


def cubes(count=3):
    """Hexahedra of the unit cube with shuffled nodes, and their faces at x = 0."""
    number = np.random.default_rng(0).permutation((count + 1) ** 3).reshape((count + 1,) * 3)
    points = np.empty((number.size, 3))
    points[number.ravel()] = np.indices(number.shape).reshape(3, -1).T / count
    corners = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]
    cells = np.stack([number[x:, y:, z:][:count, :count, :count] for x, y, z in corners], axis=-1)
    return points, cells.reshape(-1, 8), cells[0].reshape(-1, 8)[:, [0, 3, 7, 4]]


def assert_is_the_cube(mesh, name):
    assert volumes(mesh).sum() == pytest.approx(1)
    assert wall_facets(mesh) == 6 * 9 * 2
    door = mesh.groups[name]
    assert door.shape == (18, 3) and (mesh.points[door, 0] == 0).all()
    assert all(np.isin(mesh.cells, facet).sum(axis=1).max() == 3 for facet in door)


@pytest.mark.parametrize(
    ("suffix", "name"), [(".vtu", "door"), (".xdmf", "door"), (".inp", "door"), (".mesh", "1")]
)
def test_hexahedra_and_their_groups_come_through_meshio(tmp_path, suffix, name):
    points, cells, door = cubes()
    sets = {"room": [np.arange(27), np.arange(0)], "door": [np.arange(0), np.arange(9)]}
    mesh = meshio.Mesh(points, [("hexahedron", cells), ("quad", door)], cell_sets=sets)
    if suffix != ".inp":
        mesh.cell_sets_to_data()
    mesh.write(tmp_path / f"cube{suffix}")
    assert_is_the_cube(load_mesh(tmp_path / f"cube{suffix}", None), name)


def test_prisms_node_sets_and_periodic_hexahedra():
    points, cells, door = cubes()
    prisms = np.r_[cells[:, [0, 1, 2, 4, 5, 6]], cells[:, [0, 2, 3, 4, 6, 7]]]
    mesh = meshio.Mesh(points, [("wedge", prisms)], point_sets={"door": np.unique(door)})
    assert_is_the_cube(load_mesh(mesh, None), "door")
    assert wall_facets(load_mesh(meshio.Mesh(points, [("hexahedron", cells)]), (True,) * 3)) == 0


def test_a_quadrangle_that_is_not_convex_is_cut_inside():
    points = np.array([[0, 0], [2, 1], [0, 2], [1, 1.0]])
    for shift in range(4):
        mesh = meshio.Mesh(points, [("quad", np.roll([[0, 1, 2, 3]], shift))])
        assert volumes(load_mesh(mesh, None)).sum() == pytest.approx(1)


@pytest.mark.parametrize("shape", ["tetrahedron", "hexahedron"])
def test_a_dolfinx_mesh_is_taken_from_python_and_from_its_files(tmp_path, shape):
    import dolfinx  # Only after mpi4py, which finds the MPI library.

    cube = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 3, 3, 3, dolfinx.mesh.CellType[shape])
    door = dolfinx.mesh.locate_entities_boundary(cube, 2, lambda x: np.isclose(x[0], 0))
    tags = dolfinx.mesh.meshtags(cube, 2, door, 7)
    assert_is_the_cube(load_mesh(Space(mesh=(cube, tags)).replace(degree=1).mesh, None), "7")
    assert load_mesh(Space(mesh=cube).mesh, None).groups == {}
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "cube.xdmf", "w") as file:
        file.write_mesh(cube)
        file.write_meshtags(tags, cube.geometry)
    assert_is_the_cube(load_mesh(tmp_path / "cube.xdmf", None), "7")


def test_a_reader_that_never_ends_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr("femfg.files.isolated.SECONDS", 2)
    (tmp_path / "a.off").write_text("OFF\n")
    with pytest.raises(InputError, match=r"a\.off: the file is damaged"):
        load_mesh(tmp_path / "a.off", None)


def test_a_missing_library_is_named_with_its_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "meshio", None)
    (tmp_path / "a.vtu").touch()
    with pytest.raises(InputError, match="pip install meshio"):
        load_mesh(tmp_path / "a.vtu", None)
