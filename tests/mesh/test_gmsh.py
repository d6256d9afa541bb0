"""Files that Gmsh itself wrote, intact and damaged."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from femfg.errors import InputError
from femfg.mesh.gmsh import read_mesh
from femfg.mesh.gmsh.mesh import set_keys

FIXTURES = Path(__file__).parents[1] / "data" / "meshes"
BUNDLED = Path(__file__).parents[2] / "meshes"
ENCODINGS = ["", "_binary", "_v2", "_v2_binary"]


def volumes(mesh):
    edges = mesh.points[mesh.cells[:, 1:]] - mesh.points[mesh.cells[:, :1]]
    return np.abs(np.linalg.det(edges)) / {2: 2, 3: 6}[edges.shape[1]]


def wall_facets(mesh):
    corners = mesh.vertices[mesh.cells]
    facets = np.concatenate([np.delete(corners, i, axis=1) for i in range(corners.shape[1])])
    return (np.unique(np.sort(facets), axis=0, return_counts=True)[1] == 1).sum()


def assert_same(mesh, other):
    assert mesh.periodic == other.periodic
    assert mesh.vertices.max() == other.vertices.max()
    np.testing.assert_allclose(mesh.points[mesh.cells], other.points[other.cells], atol=1e-14)


def read_bytes(tmp_path, data, periodic=None):
    (tmp_path / "edited.msh").write_bytes(data)
    return read_mesh(tmp_path / "edited.msh", periodic)


@pytest.mark.parametrize("name", ["notched", "cube"])
@pytest.mark.parametrize("encoding", ENCODINGS[1:])
def test_all_encodings_give_the_same_mesh(name, encoding):
    assert_same(*(read_mesh(FIXTURES / f"{name}{e}.msh", None) for e in ("", encoding)))


def test_parametric_coordinates_are_skipped():
    assert_same(*(read_mesh(FIXTURES / f"notched{e}.msh", None) for e in ("", "_parametric")))


def test_repeated_cells_and_unused_nodes_are_dropped():
    mesh = read_mesh(FIXTURES / "notched_v2.msh", None)
    assert mesh.periodic == (True, False)
    assert volumes(mesh).sum() == pytest.approx(2 - 0.16)
    assert np.array_equal(np.unique(mesh.cells), np.arange(len(mesh.points)))


@pytest.mark.parametrize(
    "path", [FIXTURES / "cube.msh", BUNDLED / "torus.msh", BUNDLED / "torus_graded.msh"]
)
def test_a_torus_has_no_walls_and_its_images_are_exact(path):
    mesh = read_mesh(path, None)
    assert all(mesh.periodic)
    assert volumes(mesh).sum() == pytest.approx(1)
    assert wall_facets(mesh) == 0
    _, first = np.unique(mesh.vertices, return_index=True)
    assert np.array_equal(mesh.points % 1, mesh.points[first[mesh.vertices]] % 1)


@pytest.mark.parametrize(
    ("name", "periodic", "area"),
    [("plaza", True, 0.9211), ("plaza_fine", True, 0.9211), ("room", False, 0.863)],
)
def test_bundled_meshes_have_their_shapes(name, periodic, area):
    mesh = read_mesh(BUNDLED / f"{name}.msh", None)
    assert mesh.periodic == (periodic, periodic)
    assert volumes(mesh).sum() == pytest.approx(area, abs=2e-3)


def test_given_axes_override_the_file():
    mesh = read_mesh(BUNDLED / "torus.msh", (False, True))
    assert mesh.periodic == (False, True)
    assert wall_facets(mesh) == 32


def test_matching_nodes_finds_what_the_file_declares(tmp_path):
    bare = (FIXTURES / "cube.msh").read_bytes().partition(b"$Periodic")[0]
    assert read_bytes(tmp_path, bare).periodic == (False,) * 3
    assert_same(read_bytes(tmp_path, bare, (True,) * 3), read_mesh(FIXTURES / "cube.msh", None))


@pytest.mark.parametrize("name", ["notched.msh", "notched_v2.msh"])
@pytest.mark.parametrize("newline", ["\r\n", " \t\n\n", "\r"])
@pytest.mark.parametrize("codec", ["utf-8-sig", "utf-16", "cp1252"])
def test_text_survives_other_editors(tmp_path, name, newline, codec):
    text = (FIXTURES / name).read_text("utf-8").replace("\n", newline)
    assert_same(read_bytes(tmp_path, text.encode(codec)), read_mesh(FIXTURES / name, None))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("notched_second_order.msh", r"element \d+ at \(.*\) is a second-order triangle"),
        ("notched_third_order.msh", r"element \d+ has the high-order"),
        ("notched.geo", "not a Gmsh mesh"),
        ("absent.msh", "no such file"),
        ("", "not a file"),
    ],
)
def test_unusable_files_are_named(name, message):
    with pytest.raises(InputError, match=f"{name}: {message}"):
        read_mesh(FIXTURES / name, None)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"2.2 0 8", b"4 0 8", "version 4.0 is not supported"),
        (b"2.2 0 8", b"2.2 1 8", "MeshFormat section is corrupt"),
        (b"1002 1 2.3 5", b"1002 1 2,3 5", "line 4, '1002 1 2,3 5'"),
        (b"1002 1 2.3 5", b"1002 1 nan 5", "node 1002 is at"),
        (b"1002 1 2.3 5", b"1001 1 2.3 5", "node 1001 is defined twice"),
        (b"1002 1 2.3 5", b"2 1 2.3 5", r"element \d+ uses node 1002"),
        (b"1002 1 2.3 5", b"1002 1 2.3 6", r"not in one plane.*\(1, 2.3, 6\)"),
        (b"$Nodes\n", b"$Nodes\n99999999999", "Nodes section is corrupt"),
    ],
)
def test_a_faulty_line_is_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read_bytes(tmp_path, (FIXTURES / "notched_v2.msh").read_bytes().replace(old, new))


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_truncated_file_is_refused(tmp_path, encoding):
    data = (FIXTURES / f"notched{encoding}.msh").read_bytes()
    for length in [*range(0, data.index(b"$EndElements"), 97), data.index(b"$Periodic") + 4, -5]:
        with pytest.raises(InputError):
            read_bytes(tmp_path, data[:length])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_damage_raises_nothing_but_input_errors(tmp_path, encoding):
    data = (FIXTURES / f"notched{encoding}.msh").read_bytes()
    random = np.random.default_rng(0)
    for at in random.integers(len(data), size=100):
        byte = random.choice(list(b"\0\x7f\xff-9 .e"))
        with suppress(InputError):
            read_bytes(tmp_path, data[:at] + bytes([byte]) + data[at + 1 :])


def test_an_oversized_file_is_refused_with_the_limit(monkeypatch):
    monkeypatch.setattr("femfg.mesh.gmsh.file.MAX_BYTES", 1024)
    with pytest.raises(InputError, match="the limit is"):
        read_mesh(FIXTURES / "cube.msh", None)


def test_keys_of_large_node_numbers_do_not_overflow():
    top = 2**32 - 1
    keys = set_keys(np.array([[0, 7, 8, top], [1, 7, 8, top], [top, 8, 0, 7]]))
    assert keys[0] == keys[2] != keys[1]
