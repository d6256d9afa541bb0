"""Well-formed files whose cells may or may not make a domain."""

from itertools import permutations

import numpy as np
import pytest

from femfg.errors import InputError
from femfg.mesh.gmsh import read_mesh


def box(*counts):
    """The points and simplices of a regular mesh of the unit box."""
    shape = np.add(counts, 1)
    index = np.indices(shape).reshape(len(shape), -1).T
    origins = np.flatnonzero((index < counts).all(axis=1))
    strides = np.ravel_multi_index(np.eye(len(shape), dtype=int), shape)
    paths = np.array([np.cumsum([0, *order]) for order in permutations(strides)])
    return index / counts, (origins[:, None, None] + paths).reshape(-1, len(shape) + 1)


@pytest.fixture
def read(tmp_path):
    """Write MSH 2.2 with sparse, decreasing node tags, and read it back."""

    def tags(nodes):
        return " ".join(str(10**12 - 7 * node) for node in nodes)

    def write_and_read(points, cells, periodic=None, links=()):
        kind = {2: 1, 3: 2, 4: 4}[len(cells[0])]
        nodes = [f"{tags([i])} {x} {y} {sum(z)}" for i, (x, y, *z) in enumerate(points)]
        elements = [f"{i + 1} {kind} 0 {tags(cell)}" for i, cell in enumerate(cells)]
        lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
        lines += ["$Nodes", len(nodes), *nodes, "$EndNodes"]
        lines += ["$Elements", len(elements), *elements, "$EndElements"]
        lines += ["$Periodic", 1, "1 2 1", len(links), *map(tags, links), "$EndPeriodic"]
        (tmp_path / "box.msh").write_text("\n".join(map(str, lines)))
        return read_mesh(tmp_path / "box.msh", periodic)

    return write_and_read


@pytest.mark.parametrize("counts", [(3, 3), (3, 3, 3)])
def test_three_cells_across_a_period_suffice(read, counts):
    mesh = read(*box(*counts), (True,) * len(counts))
    assert np.array_equal(np.unique(mesh.vertices), np.arange(np.prod(counts)))


def test_one_cell_between_walls_suffices(read):
    assert read(*box(3, 1), (True, False)).vertices.max() == 5


@pytest.mark.parametrize("counts", [(1, 4), (2, 4), (4, 2), (3, 3, 1), (3, 2, 3)])
def test_fewer_cells_across_a_period_are_refused(read, counts):
    with pytest.raises(InputError, match=r"too few cells.*edge from \(.*element \d+"):
        read(*box(*counts), (True,) * len(counts))


def test_images_are_snapped_to_exact_translates(read):
    points, cells = box(4, 4)
    points = points + np.random.default_rng(0).normal(0, 1e-8, points.shape)
    mesh = read(points, cells, (True, True))
    for vertex in range(16):
        spread = np.ptp(mesh.points[mesh.vertices == vertex], axis=0)
        assert ((spread == 0) | (spread == np.ptp(mesh.points, axis=0))).all()


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (100, 5e6)])
def test_units_and_origin_do_not_matter(read, scale, offset):
    points, cells = box(4, 4)
    assert read(scale * points + offset, cells, (True, True)).vertices.max() == 15


def test_a_node_without_a_partner_is_named(read):
    points, cells = box(4, 4)
    points[22] = 1, 0.51
    with pytest.raises(InputError, match=r"x = 0 and x = 1 do not match.*\(1, 0.51\)"):
        read(points, cells, (True, True))


def test_a_facet_without_a_partner_is_named(read):
    points, cells = box(4, 4)
    with pytest.raises(InputError, match=r"no facet is opposite the one at \(1, 0.375\)"):
        read(points, np.delete(cells, 3, axis=0), (True, False))


def test_faces_with_the_same_nodes_and_other_diagonals_do_not_match(read):
    points, cells = box(4, 3, 3)
    # Mirroring the right half keeps the places of its nodes but swaps its diagonals.
    mirror = np.arange(len(points)).reshape(5, 4, 4)[:, ::-1].ravel()
    right = points[cells, 0].mean(axis=1) > 0.5
    cells[right] = mirror[cells[right]]
    with pytest.raises(InputError, match="no facet is opposite"):
        read(points, cells, (True, False, False))


@pytest.mark.parametrize("link", [(20, 4), (10, 0)], ids=["reflection", "half a period"])
def test_other_periodic_maps_are_refused_unless_overridden(read, link):
    points, cells = box(4, 4)
    links = [link, (21, 3)]
    with pytest.raises(InputError, match=r"links the node at \(.*Only translations"):
        read(points, cells, links=links)
    assert read(points, cells, (False, False), links).periodic == (False, False)


def test_a_partly_linked_side_is_refused(read):
    with pytest.raises(InputError, match=r"only part of the sides in x.*\(0, 0.625\)"):
        read(*box(4, 4), links=[(20, 0), (21, 1)])


def test_periodic_needs_an_entry_for_each_axis(read):
    with pytest.raises(InputError, match="needs 2 entries, not 3"):
        read(*box(3, 3), (True,) * 3)


@pytest.mark.parametrize("cell", [(0, 1, 2), (1, 1, 1)])
def test_a_degenerate_cell_is_named(read, cell):
    points, cells = box(2, 2)
    with pytest.raises(InputError, match=r"element 9 at \(0, 0.5\) is degenerate"):
        read(points, [*cells, cell])


def test_overlapping_cells_are_refused(read):
    points, cells = box(2, 2)
    with pytest.raises(InputError, match="cells overlap"):
        read(points, [*cells, (0, 4, 6)])


def test_pieces_must_join_if_only_across_the_seam(read):
    points, cells = box(5, 2)
    cells = cells[np.abs(points[cells, 0].mean(axis=1) - 0.5) > 0.1]
    assert len(read(points, cells, (True, False)).cells) == 16
    with pytest.raises(InputError, match=r"2 disconnected pieces.*element \d+ at"):
        read(points, cells)


def test_a_file_of_lines_points_to_physical_groups(read):
    with pytest.raises(InputError, match="add a Physical Surface"):
        read([(0, 0), (1, 0)], [(0, 1)])
