"""∫ K(x − y) f(y) dy on any mesh, by the smooth particle-mesh method of Essmann and others.

The dual vector of f is spread on a regular grid with B-splines, convolved there by FFT, and read at
the nodes with the same splines. The grid has the spacing of the cells. Its kernel is the mean of K
under a spline, so K may jump, or have a pole that can be integrated.

At degree 1 the splines are hats, and a positive K stays positive. Above that they are cubic, and a
short filter takes out the blur of those three means.
"""

import math
from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy import fft, sparse

from femfg.arrays import Array
from femfg.case.aggregates import OFFSETS
from femfg.case.domain import Domain
from femfg.case.formula import Formula
from femfg.case.parameters import owner
from femfg.case.spline import Spline
from femfg.errors import InputError
from femfg.fem.space import NodalSpace
from femfg.game.aggregates.maps import Map, Numbers
from femfg.runtime import parallel

#: The limit on the points of the grid, which every rank holds for one step at a time.
MOST_POINTS = 2**25
#: The values of K that its means may take, and the Gauss points a cell has along an axis.
_EFFORT, _FEWEST, _MOST = 4e6, 2, 64
#: So many values of the grid are transformed at once, which keeps them in the cache.
_CHUNK = 100_000
#: (θ/sin θ)¹² as a series in sin²θ: the inverse of three means under a cubic B-spline.
_SHARPENING = (1.0, 2.0, 41 / 15, 3028 / 945, 5473 / 1575)


class Convolution(Map):
    def __init__(
        self, space: NodalSpace, name: str, kernel: Formula, curves: Mapping[str, Spline]
    ) -> None:
        """Beyond their knots, the `curves` that the kernel may use are constant."""
        self._space, self._name, self._kernel, self._curves = space, name, kernel, curves
        domain, self._width = space.domain, 2 if space.degree == 1 else 4
        self._cells, periodic = _cells(domain), np.array(domain.periodic)
        self._spacing = domain.size / self._cells
        #: The points of the grid along each axis, and those of the FFT, which pads the walled ones.
        self._shape = np.where(periodic, self._cells, self._cells + self._width - 1).tolist()
        self._padded = [
            n if wraps else fft.next_fast_len(2 * n - 1, real=True)
            for n, wraps in zip(self._shape, periodic, strict=True)
        ]
        if (points := math.prod(self._padded)) > MOST_POINTS:
            raise InputError(
                f"aggregates.{name}: this kernel needs a grid of {points:,} points over the "
                f"bounding box, and the limit is {MOST_POINTS:,}. Use larger cells."
            )
        self._read = self._splines()
        self._spread, self._symbol = self._read.T.tocsr(), lru_cache(3)(self._transform)

    def __call__(self, duals: Array, numbers: Numbers) -> Array:
        return self._convolve(duals, self._symbol_at(numbers))

    def transpose(self, duals: Array, numbers: Numbers) -> Array:
        return self._convolve(duals, self._symbol_at(numbers).conj())

    def _symbol_at(self, numbers: Numbers) -> np.ndarray:
        return self._symbol(
            *(item for item in numbers.items() if owner(item[0]) in self._kernel.variables)
        )

    def _convolve(self, duals: Array, symbol: np.ndarray) -> Array:
        fields, axes = np.empty(duals.shape), range(1, 1 + len(self._shape))
        count, window = max(_CHUNK // symbol.size, 1), tuple(map(slice, self._shape))
        for rows in (slice(first, first + count) for first in range(0, len(duals), count)):
            grid = parallel.total(
                self._space.comm, np.ascontiguousarray((self._spread @ duals[rows].T).T)
            )
            spectrum = fft.rfftn(grid.reshape(-1, *self._shape), self._padded, axes)
            spectrum *= symbol
            grid = fft.irfftn(spectrum, self._padded, axes, overwrite_x=True)[:, *window]
            fields[rows] = (self._read @ grid.reshape(len(grid), -1).T).T
        return fields

    def _splines(self) -> sparse.csr_array:
        """Their values, with a row for each node and a column for each point of the grid."""
        space, width = self._space, self._width
        places = ((space.points - space.domain.lower) / self._spacing).round(10)
        columns, weights = np.zeros((space.size, 1), int), np.ones((space.size, 1))
        for place, cells, points in zip(places.T, self._cells, self._shape, strict=True):
            cell = np.floor(place).clip(0, cells - 1)
            near = (cell.astype(int)[:, None] + np.arange(width)) % points
            shape = space.size, columns.shape[1] * width
            columns = (points * columns[:, :, None] + near[:, None]).reshape(shape)
            weights = (weights[:, :, None] * _spline(place - cell, width)[:, None]).reshape(shape)
        starts = columns.shape[1] * np.arange(space.size + 1)
        shape = space.size, math.prod(self._shape)
        matrix = sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape)
        matrix.eliminate_zeros()
        return matrix

    def _transform(self, *numbers: tuple[str, float]) -> np.ndarray:
        """The FFT of the grid's kernel."""
        count = int(
            np.clip((_EFFORT / math.prod(self._padded)) ** (1 / len(self._shape)), _FEWEST, _MOST)
        )
        offsets, means = zip(
            *(self._means(axis, count) for axis in range(len(self._shape))), strict=True
        )
        slab = max(10 * _CHUNK // math.prod(map(len, offsets[1:])), 1)
        parts, known = [], dict[str, Any](numbers)
        for name in self._curves.keys() & self._kernel.variables:
            entries = np.array([value for entry, value in numbers if owner(entry) == name])
            known[name] = partial(_curve, self._curves[name], entries)
        for first in range(0, len(offsets[0]), slab):
            r = np.meshgrid(
                offsets[0][first : first + slab], *offsets[1:], indexing="ij", sparse=True
            )
            length = np.sqrt(sum(each**2 for each in r))
            names = dict(zip(OFFSETS, r, strict=False)) | {"r": length} | known
            values = np.broadcast_to(self._kernel(names), length.shape)
            if not np.isfinite(values).all():
                where = length[~np.isfinite(values)].min()
                raise InputError(
                    f"aggregates.{self._name}: the kernel is not finite at r = {where:.3g}."
                )
            for axis, mean in list(enumerate(means))[1:]:
                values = _along(mean, values, axis)
            parts.append(values)
        return fft.rfftn(_along(means[0], np.concatenate(parts), 0))

    def _means(self, axis: int, count: int) -> tuple[Array, sparse.csr_array]:
        """Offsets along an axis, and the matrix that takes K there to the kernel of the grid."""
        domain, width = self._space.domain, self._width
        points, padded, wraps = self._shape[axis], self._padded[axis], domain.periodic[axis]
        inside, weights = np.polynomial.legendre.leggauss(count)
        inside, taps = (inside + 1) / 2, _filter(width)
        # The shares of one cell's Gauss points in the points of the grid about it.
        shares = np.array([np.convolve(row, taps) for row in _spline(inside, width)])
        shares, reach = shares * weights[:, None] / 2, shares.shape[1] // 2
        cells = np.arange(points) if wraps else np.arange(-points - reach, points + reach)
        targets = cells[:, None, None] + np.arange(1 - reach, 1 + reach)
        sources = np.arange(len(cells) * count).reshape(-1, count, 1)
        targets, sources, shares = np.broadcast_arrays(targets, sources, shares)
        used = wraps | (np.abs(targets) < points)
        entries = shares[used], (targets[used] % padded, sources[used])
        offsets, size = (cells[:, None] + inside).ravel() * self._spacing[axis], domain.size[axis]
        offsets = offsets - size * np.round(offsets / size) * wraps
        return offsets, sparse.csr_array(entries, (padded, len(offsets)))


def _curve(curve: Spline, entries: Array, r: Array) -> Array:
    inside = np.clip(r, curve.knots[0], curve.knots[-1])
    return curve(entries, inside.ravel()).reshape(inside.shape)


def _cells(domain: Domain) -> np.ndarray:
    if isinstance(domain.cells, tuple):
        return np.array(domain.cells)
    corners = domain.cells.points[domain.cells.cells]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    return np.ceil(domain.size / np.median(volumes) ** (1 / domain.dimension)).astype(int)


def _spline(s: Array, width: int) -> Array:
    """The B-splines that do not vanish in a cell, at these fractions of it."""
    if width == 2:
        return np.column_stack([1 - s, s])
    r = 1 - s
    return np.column_stack([r**3, 4 - 3 * s**2 * (1 + r), 4 - 3 * r**2 * (1 + s), s**3]) / 6


def _filter(width: int) -> Array:
    taps = np.zeros(1)
    for index, coefficient in enumerate(_SHARPENING[::-1] if width == 4 else [1.0]):
        taps = np.convolve(taps, [-0.25, 0.5, -0.25]) if index else taps
        taps[len(taps) // 2] += coefficient
    return taps


def _along(matrix: sparse.csr_array, values: Array, axis: int) -> Array:
    moved = np.moveaxis(values, axis, 0)
    return np.moveaxis(
        (matrix @ moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:]), 0, axis
    )
