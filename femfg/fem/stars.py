"""The star of each node: its neighbours along the edges of a mesh of degree 1, with their geometry.

Two kinds of differences are monotone on it. Those along the edges come with the weights
wᵢⱼ = −∫∇φᵢ·∇φⱼ, for which Σ wᵢⱼ (uᵢ − uⱼ)² is ∫|∇u|². A flow along them is that of finite volumes.
Those along the axes are the slopes of u in the cells that lie ahead and behind. They are exact for
a linear u on any mesh.
"""

import itertools
import math
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from femfg.arrays import Array, Indices, Mask
from femfg.fem.calculus import Calculus
from femfg.fem.graph import ZERO, Expr, at, total
from femfg.fem.space import NodalSpace
from femfg.runtime import parallel

#: Relative to the size of its kind, a smaller number is round-off.
_NOISE = 1e-9
#: Directions are taken from the surface of a cube with so many points a side, in 1D, 2D and 3D.
_SIDE = 2, 13, 5
#: The fit of the `flow_weights` is drawn towards its last result by this weight, so many times.
#: It takes so many nodes at once.
_RIDGE, _PULLS, _CHUNK = 0.03, 2, 10_000


class Stars:
    """Slot 0 is the node itself. Spare slots hold it again, with no weight."""

    def __init__(self, calculus: Calculus) -> None:
        self.space = space = calculus.space
        self._columns: list[Array] = []
        #: For nodal expressions, the values of their leaves at the last use, and their own.
        self.last_values = WeakKeyDictionary[Expr, tuple[object, Array]]()
        dimension, (nodes, others, table) = space.domain.dimension, _edges(calculus)
        weights, vectors, slopes = np.split(table, [1 + dimension, 1 + 2 * dimension], axis=1)
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
        weights[np.abs(weights) < _NOISE * calculus.weights[nodes, None] / lengths**2] = 0.0
        used = (weights != 0).any(axis=1) | (slopes * lengths > _NOISE).any(axis=1)
        place = np.cumsum(used)[used] - 1
        place -= np.searchsorted(nodes[used], nodes[used])
        aligned = np.abs(vectors[used]) > _NOISE * lengths[used]
        self._aligned = not parallel.anywhere(space.comm, aligned.sum(axis=1) > 1)
        if self._aligned:  # A slot for each direction.
            place = 2 * aligned.argmax(axis=1) + ((vectors[used] * aligned).sum(axis=1) > 0)
        most = space.comm.allreduce(int(place.max(initial=0)) + 1, max)
        # Few sizes, so that other meshes need no other code.
        self.slots = range(1, 1 + (most if most <= 2 * dimension else max(8, most + most % 2)))

        def by_slot(values: np.ndarray) -> np.ndarray:
            spread = np.zeros((space.size, len(self.slots), *values.shape[1:]), values.dtype)
            spread[nodes[used], place] = values[used]
            return spread

        own = np.arange(space.size)[:, None]
        #: The local number of the node in each slot.
        self.nodes: Indices = np.hstack([own, own + by_slot(others - nodes)])
        self._weights, self._vectors = (
            by_slot(weights)[..., 0],
            by_slot(vectors * (np.abs(vectors) > _NOISE * lengths)),
        )
        self._by_axis = by_slot(weights)[..., 1:]
        self._slopes = by_slot(slopes).reshape(space.size, len(self.slots), dimension, 2)
        #: Whether no weight is negative, as on a box or a Delaunay mesh.
        self.delaunay = not parallel.anywhere(space.comm, weights[:, 0] < 0)
        #: The lumped mass.
        self.volume = self.column(calculus.weights)
        self.position = [self.column(x) for x in space.points.T]

    def column(self, values: Array) -> Expr:
        """Stands for a number that each node has for good."""
        if not parallel.anywhere(self.space.comm, values):
            return ZERO
        self._columns.append(values)
        return Expr("geometry", len(self._columns) - 1)

    def values(self, column: Expr) -> Array:
        return self._columns[column.args[0]]

    def drops(self, u: Expr) -> list[Expr]:
        """uᵢ − uⱼ, for each neighbour."""
        return [u - at(u, slot) for slot in self.slots]

    @cached_property
    def weights(self) -> list[Expr]:
        return list(map(self.column, self._weights.T))

    @cached_property
    def weights_by_axis(self) -> list[list[Expr]]:
        """Their parts −∫∂φᵢ ∂φⱼ. Off a box, some are negative."""
        return [list(map(self.column, axis)) for axis in self._by_axis.T]

    @cached_property
    def flow_weights(self) -> list[Expr]:
        """The cᵢⱼ for which Σ φᵢⱼ²/cᵢⱼ ≤ Mᵢ holds the flows φ out of a node to a speed of 1.

        A uniform stream sends φᵢⱼ = wᵢⱼ max(v·eᵢⱼ, 0) through the faces of the node's volume. On a
        lattice, c = w makes that an equality for |v| = 1. Elsewhere it would choke some nodes, and
        one such row sets the capacity of a passage. So c is fitted, over all v that lead inside.
        """
        space, (directions, inward) = self.space, _directions(self.space)
        weights = self._weights.clip(0)
        usual = weights * (self._vectors**2).sum(axis=2) / self.values(self.volume)[:, None]
        # Along the axes of a box, each edge carries a stream by itself.
        factors = 1 / usual.clip(_NOISE) if self._aligned else np.ones_like(weights)
        for first in range(0, space.size * (not self._aligned), _CHUNK):
            rows = slice(first, first + _CHUNK)
            terms = (self._vectors[rows] @ directions.T).clip(0) ** 2 * inward[rows, None]
            terms *= (weights[rows] / self.values(self.volume)[rows, None])[..., None]
            ridge = (
                _RIDGE * inward[rows].sum(axis=1, keepdims=True) * (usual[rows] + _NOISE) + _NOISE
            )
            normal = terms @ terms.swapaxes(1, 2) + ridge[..., None] * np.eye(len(self.slots))
            for _ in range(_PULLS):
                load = terms.sum(axis=2) + ridge * factors[rows]
                factors[rows] = np.linalg.solve(normal, load[..., None])[..., 0].clip(0.2, 5.0)
        return list(map(self.column, (weights / factors).T))

    @cached_property
    def vectors(self) -> list[list[Expr]]:
        """For each axis, the component of xⱼ − xᵢ in each slot."""
        return [list(map(self.column, axis)) for axis in self._vectors.T]

    def one_sided(self, u: Expr, axis: int) -> tuple[Expr, Expr]:
        """The backward and the forward difference. Through a wall, they go along it instead."""
        back, forth = (
            total(c * drop for c, drop in zip(side, self.drops(u), strict=True))
            for side in self._differences[axis]
        )
        return back, -forth

    def ahead(self, nodal: Expr, axis: int, side: int) -> Expr:
        """Its value where the backward difference ends, or the forward one."""
        factors = self._differences[axis][side]
        drop = total(c * drop for c, drop in zip(factors, self.drops(nodal), strict=True))
        return nodal - drop / (total(factors) + 1e-300)

    def slope(self, u: Expr, axis: int) -> Expr:
        """The mean of those that do not lead through a wall."""
        (back, forth), (behind, ahead) = self.one_sided(u, axis), self.open_sides[axis]
        return (behind * back + ahead * forth) / (behind + ahead + _NOISE)

    @cached_property
    def open_sides(self) -> list[tuple[Expr, Expr]]:
        """For each axis, 1 where the way back leads into the room, and where the way forth does."""
        # In a sharp corner all of them may lead out. The ways along its walls then count.
        sides = self._inside | ~self._inside.any(axis=(1, 2), keepdims=True)
        return [(self.column(1.0 * a), self.column(1.0 * b)) for a, b in sides.transpose(1, 2, 0)]

    @property
    def on_walls(self) -> np.ndarray:
        return ~self._inside.all(axis=(1, 2))

    @cached_property
    def _inside(self) -> np.ndarray:
        return (self._slopes > 0).any(axis=1)

    @cached_property
    def _differences(self) -> list[list[list[Expr]]]:
        """By axis, side and slot. A way through a wall is projected on the nearest edge."""
        squares = (self._vectors**2).sum(axis=2)[..., None, None] + np.finfo(float).tiny
        along = self._vectors[..., None] * [-1, 1] / squares
        cosines = along * np.sqrt(squares)
        nearest = (cosines > cosines.max(axis=1, keepdims=True) - _NOISE) & (cosines > _NOISE)
        sliding = along * nearest / nearest.sum(axis=1, keepdims=True).clip(1)
        table = np.where(self._inside[:, None], self._slopes, sliding).transpose(2, 3, 1, 0)
        return [[list(map(self.column, side)) for side in axis] for axis in table]


def stars_of(calculus: Calculus) -> Stars:
    """All populations and experiments on a mesh share them."""
    if calculus not in _MADE:
        _MADE[calculus] = Stars(calculus)
    return _MADE[calculus]


_MADE: WeakKeyDictionary[Calculus, Stars] = WeakKeyDictionary()


def _directions(space: NodalSpace) -> tuple[Array, Mask]:
    """Unit vectors all round, and for each node those that lead into one of its cells."""
    dimension = space.domain.dimension
    grid = np.indices((_SIDE[dimension - 1],) * dimension).reshape(dimension, -1).T
    grid = (
        2 * grid[(grid % (_SIDE[dimension - 1] - 1) == 0).any(axis=1)] / (_SIDE[dimension - 1] - 1)
        - 1
    )
    directions = np.tan(np.pi / 4 * grid)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    counts = [_cells_ahead(space, _factors(space, v)[1]) for v in directions]
    return directions, np.transpose(counts)[: space.size] > 0


def _factors(space: NodalSpace, direction: Array) -> tuple[Array, Mask]:
    """For each corner of each cell: the direction as a sum of its edges, if it leads inside."""
    slopes = direction @ space.mesh.to_reference
    slopes = np.column_stack([-slopes.sum(axis=1), slopes])
    factors = slopes[:, None] * (1 - np.eye(slopes.shape[1]))
    noise = _NOISE * np.abs(slopes).max(axis=1, initial=0)[:, None, None]
    inside = (factors > -noise).all(axis=2)
    return factors * (inside[..., None] & (factors > noise)), inside


def _cells_ahead(space: NodalSpace, inside: Mask) -> Array:
    count = np.bincount(space.cell_nodes.ravel(), inside.ravel(), space.local_size)
    return space.with_ghosts(space.accumulate(count.astype(float)))


def _edges(calculus: Calculus) -> tuple[Indices, Indices, Array]:
    """Both ends of each edge from an owned node, in order, and a row for each.

    The row has the weight and its part from each axis, the vector, and its factor in the difference
    to each side of each axis.
    """
    space, mesh = calculus.space, calculus.space.mesh
    dimension, (places, columns, starts) = space.domain.dimension, space.sparsity.layout
    corners, others = mesh.corners[..., :dimension], 1 - np.eye(dimension + 1)

    def summed(entries: Array) -> Array:
        return np.bincount(places, entries.ravel(), len(columns))

    rows = np.repeat(np.arange(space.local_size), np.diff(starts))
    cells = summed(np.ones((len(corners), *others.shape)))
    table = [cells, -calculus.local_stiffness.data]
    volumes = 1 / np.abs(np.linalg.det(mesh.to_reference)) / math.factorial(dimension)
    for slopes in mesh.to_reference.swapaxes(0, 1):
        slopes = np.column_stack([-slopes.sum(axis=1), slopes])
        table.append(-summed(volumes[:, None, None] * slopes[:, None] * slopes[:, :, None]))
    table += [summed(x[:, None] - x[:, :, None]) for x in np.moveaxis(corners, 2, 0)]
    for axis, sign in itertools.product(np.eye(dimension), (-1, 1)):
        factors, inside = _factors(space, sign * axis)
        table.append(summed(factors) / _cells_ahead(space, inside).clip(1)[rows])
    off = rows != columns
    nodes, neighbours, sums = space.to_owners(rows[off], columns[off], np.transpose(table)[off])
    sums[:, 2 + dimension : 2 + 2 * dimension] /= sums[:, :1]
    return nodes, neighbours, sums[:, 1:]
