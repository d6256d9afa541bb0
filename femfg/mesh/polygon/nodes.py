"""Nodes along the walls of a room and inside it, as dense as the size of the cells asks."""

from collections.abc import Callable, Sequence

import numpy as np
import shapely
from scipy.spatial import KDTree

from femfg.arrays import Array, Mask
from femfg.errors import InputError
from femfg.mesh.polygon.outline import rings
from femfg.mesh.polygon.passages import Spots

MAX_TRIANGLES = 2_000_000
#: Away from a short side, the size grows by this fraction of the distance.
_GROWTH = 0.4
#: The area for each node of a mesh of equilateral triangles with sides of length 1.
_AREA = np.sqrt(3) / 2


class SizeField:
    """The length of edges in a room within the unit square: as wanted, or less at short sides and
    in the `spots`.
    """

    def __init__(
        self, room: shapely.Polygon, wanted: Callable[[Array], Array], spots: Sequence[Spots] = ()
    ) -> None:
        self.room, self._wanted = room, wanted
        shapely.prepare(room)
        corners = np.concatenate([ring[:-1] for ring in rings(room)])
        lengths = [np.linalg.norm(np.diff(ring, axis=0), axis=1) for ring in rings(room)]
        shortest = np.concatenate([np.minimum(sides, np.roll(sides, 1)) for sides in lengths])
        fine = shortest < wanted(corners)
        details = Spots(corners[fine], 0 * shortest[fine], shortest[fine])
        self._spots = [(KDTree(s.centres), s) for s in (details, *spots) if len(s.sizes)]

        probes = (np.indices((64, 64)).reshape(2, -1).T + 0.5) / 64 * room.bounds[2:]
        probes = probes[shapely.contains_xy(room, probes)]
        typical = np.median(wanted(probes if len(probes) else corners))
        check_count(2 * room.area / (_AREA * typical**2))

    def __call__(self, points: Array) -> Array:
        sizes = self._wanted(points)
        for tree, spots in self._spots:
            distances, nearest = tree.query(points, k=range(1, min(tree.n, 4) + 1))
            beyond = (distances - spots.radii[nearest]).clip(0)
            sizes = np.minimum(sizes, (spots.sizes[nearest] + _GROWTH * beyond).min(axis=1))
        return sizes

    def clear_of(self, marks: KDTree, points: Array) -> Mask:
        """Which points are far enough from the walls to make good triangles with them."""
        margins = 0.55 * self(points)
        return marks.query(points, distance_upper_bound=margins.max(initial=0))[0] > margins


def wall_marks(walls: list[Array]) -> KDTree:
    """The walls' nodes and the midpoints between them."""
    return KDTree(np.concatenate([*walls, *((wall + np.roll(wall, 1, 0)) / 2 for wall in walls)]))


def check_count(triangles: float) -> None:
    if triangles > MAX_TRIANGLES:
        raise InputError(
            f"space.cell_size: the mesh would have {triangles:.2g} triangles or more, over the "
            f"limit of {MAX_TRIANGLES:,}. Give a larger size, in the polygon's unit of length."
        )


def wall_nodes(ring: Array, size: SizeField) -> Array:
    """The vertices of a closed ring, with nodes between them at equal steps of ∫ds/size."""
    arc = np.r_[0, np.linalg.norm(np.diff(ring, axis=0), axis=1).cumsum()]

    def at(positions: Array) -> Array:
        return np.column_stack([np.interp(positions, arc, column) for column in ring.T])

    marks = arc
    while True:
        middles = (marks[:-1] + marks[1:]) / 2
        sizes = size(at(marks))
        shares = np.diff(marks) / size(at(middles))
        coarse = (shares > 0.25) | (np.diff(marks) > 0.25 * np.minimum(sizes[:-1], sizes[1:]))
        if not (coarse := coarse & (np.diff(marks) > 1e-7)).any():
            break
        check_count(len(marks))
        marks = np.sort(np.r_[marks, middles[coarse]])
    measure = np.r_[0, shares.cumsum()]
    check_count(measure[-1])
    ends = np.interp(arc, marks, measure)
    counts = np.ceil(np.diff(ends) - 0.3183).clip(min=1)  # No side is likely to tie with this.
    steps = np.interp(np.arange(counts.sum()), np.r_[0, counts.cumsum()], ends)
    return at(np.interp(steps, measure, marks))


def inner_nodes(room: shapely.Polygon, walls: list[Array], size: SizeField) -> Array:
    """Nodes at equal steps of ∫dA/size² along a Hilbert curve, clear of the walls."""
    # Each square is a corner and two sides. Its four quarters replace it in the curve's order.
    squares = np.array([[[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]])
    sizes: Array = np.zeros(1)
    inside: Mask = np.zeros(1, bool)
    wall = wall_marks(walls)
    spacing = size(wall.data)
    while (coarse := _sides(squares) > np.maximum(0.5 * sizes, 1e-7)).any():
        check_count(len(squares) / 8)
        copies = np.where(coarse, 4, 1)
        quarters = (_HILBERT @ squares[coarse, None]).reshape(-1, 3, 2)
        squares, sizes = squares.repeat(copies, axis=0), sizes.repeat(copies)
        inside, new = inside.repeat(copies), coarse.repeat(copies)
        squares[new] = quarters
        centres = _centres(quarters)
        within = shapely.contains_xy(room, centres)
        # A square whose centre is outside is divided only while it may reach into the room.
        distances, nearest = wall.query(centres[~within])
        reaches = distances < _sides(quarters[~within]) + spacing[nearest] / 2
        local = np.empty(len(centres))
        local[within] = size(centres[within])
        local[~within] = np.where(reaches, spacing[nearest], np.inf)
        sizes[new], inside[new] = local, within

    centres, sizes = _centres(squares[inside]), sizes[inside]
    shares = _sides(squares[inside]) ** 2 / (_AREA * sizes**2)
    check_count(2 * shares.sum())
    chosen = np.diff(np.floor(shares.cumsum() + 0.5), prepend=0) > 0
    return centres[chosen][size.clear_of(wall, centres[chosen])]


_HILBERT = 0.5 * np.array(
    [
        [[2, 0, 0], [0, 0, 1], [0, 1, 0]],
        [[2, 1, 0], [0, 1, 0], [0, 0, 1]],
        [[2, 1, 1], [0, 1, 0], [0, 0, 1]],
        [[2, 1, 2], [0, 0, -1], [0, -1, 0]],
    ]
)


def _sides(squares: Array) -> Array:
    return np.abs(squares[:, 1]).sum(axis=1)


def _centres(squares: Array) -> Array:
    return squares[:, 0] + (squares[:, 1] + squares[:, 2]) / 2
