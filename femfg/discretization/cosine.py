"""A near inverse for matrices of degree 1 on a box, with or without walls.

A wall mirrors the grid, so waves along its axis are cosines. The cells' diagonals all lean one way,
which the mirror does not respect. So this inverts the mean over all mirror images of the matrix:
a preconditioner that is right for the stiffness matrix, and close for the mass matrix.

It transforms along y and z. That leaves a tridiagonal system along x for each wave.
"""

import ctypes
import math

import numpy as np
import scipy.fft
from petsc4py import PETSc

from femfg.discretization.space import NodalSpace
from femfg.model.arrays import Array
from femfg.runtime import jit, parallel

_MOST_RANKS = 64
#: Along an axis of up to this many nodes, a product with a matrix beats a fast transform.
_DENSE = 160
#: Single precision is twice as fast, and enough up to this condition number.
_SINGLE = 1e4


def has_cosines(space: NodalSpace) -> bool:
    cells = space.domain.cells
    if not isinstance(cells, tuple) or space.degree > 1 or len(cells) == 1:
        return False
    return min(cells) >= 4 and space.comm.size <= min(_MOST_RANKS, *cells[:2])


class _Axis:
    """Takes the last axis of a dual vector to real waves, and waves to a field."""

    def __init__(self, cells: int, periodic: bool) -> None:
        self.size, self._periodic = cells + (not periodic), periodic
        #: Of each wave. A periodic axis has a cosine and a sine for each.
        self.angles = np.pi / cells * np.arange(cells + 1)
        if periodic:
            self.angles = np.repeat(self.angles[::2], 2)
        self._matrices: dict[np.dtype, list[np.ndarray]] = {}
        if self.size <= _DENSE:
            both = self.forward(np.eye(self.size)), self.backward(np.eye(len(self.angles)))
            self._matrices = {np.dtype(kind): [m.astype(kind) for m in both] for kind in "fd"}

    def forward(self, values: np.ndarray) -> np.ndarray:
        """It may overwrite `values`."""
        if self._matrices:
            return np.asarray(values @ self._matrices[values.dtype][0])
        if self._periodic:
            return np.ascontiguousarray(scipy.fft.rfft(values)).view(values.dtype)
        values[..., :: self.size - 1] *= 2  # A node on a wall has half the cells.
        return np.asarray(scipy.fft.dct(values, 1, overwrite_x=True))

    def backward(self, waves: np.ndarray) -> np.ndarray:
        if self._matrices:
            return np.asarray(waves @ self._matrices[waves.dtype][1])
        if self._periodic:
            spectrum = np.ascontiguousarray(waves).view(np.result_type(waves, np.complex64))
            return np.asarray(scipy.fft.irfft(spectrum, self.size))
        return np.asarray(scipy.fft.idct(waves, 1, overwrite_x=True))


class CosineTransform:
    """A rank transforms its slab across x, and then gets all of x for its share of the waves."""

    def __init__(self, space: NodalSpace, like: PETSc.Mat) -> None:
        domain, comm = space.domain, space.comm
        assert isinstance(domain.cells, tuple)
        self.comm, self.cells, self.periodic = comm, domain.cells[0], domain.periodic[0]
        self.axes = list(map(_Axis, domain.cells[1:], domain.periodic[1:]))
        shape = self.cells + (not self.periodic), *(axis.size for axis in self.axes)
        position = (space.points - domain.lower) / domain.size * domain.cells
        self.lattice = np.round(position).astype(int)

        self._waves = [len(axis.angles) for axis in self.axes]
        x_cuts, self._cuts = (
            n * np.arange(comm.size + 1) // comm.size for n in (shape[0], math.prod(self._waves))
        )
        self._rows, self._columns = np.diff(x_cuts), np.diff(self._cuts)
        #: This rank's share of the waves.
        self.owned = slice(*self._cuts[comm.rank : comm.rank + 2])
        self._slab = np.zeros((self._rows[comm.rank], *shape[1:]))
        sizes = self._slab.size, space.dofs
        self._vector = PETSc.Vec().createWithArray(self._slab.reshape(-1), sizes, comm=comm)
        places = np.ravel_multi_index(tuple(self.lattice.T), shape).astype(PETSc.IntType)
        own = PETSc.IS().createStride(space.size, space.layout.local_range[0], 1, comm=comm)
        self._into_slab = PETSc.Scatter().create(
            like.createVecRight(), own, self._vector, PETSc.IS().createGeneral(places, comm=comm)
        )

    def forward(self, dual: PETSc.Vec, kind: type) -> np.ndarray:
        """A row for each x and a column for each of this rank's waves, as numbers of this kind."""
        self._into_slab.scatter(dual, self._vector)
        values: np.ndarray = self._slab.astype(kind)
        for number, axis in enumerate(self.axes, 1):
            values = axis.forward(values.swapaxes(number, -1)).swapaxes(number, -1)
        values = np.ascontiguousarray(values).reshape(len(values), self._cuts[-1])
        if self.comm.size == 1:
            return values
        parcels = np.concatenate(np.split(values, self._cuts[1:-1], axis=1), axis=None)
        turned = np.empty((self._rows.sum(), self._columns[self.comm.rank]), kind)
        self.comm.Alltoallv(
            [parcels, len(values) * self._columns], [turned, self._rows * turned.shape[1]]
        )
        return turned

    def backward(self, values: np.ndarray, scale: float, field: PETSc.Vec) -> None:
        rows = len(self._slab)
        if self.comm.size > 1:
            parcels = np.empty(rows * self._cuts[-1], values.dtype)
            self.comm.Alltoallv(
                [values, self._rows * values.shape[1]], [parcels, rows * self._columns]
            )
            parts = np.split(parcels, rows * self._cuts[1:-1])
            values = np.hstack([part.reshape(rows, -1) for part in parts])
        values = values.reshape(rows, *self._waves)
        for number, axis in enumerate(self.axes, 1):
            values = axis.backward(values.swapaxes(number, -1)).swapaxes(number, -1)
        self._slab[:] = values
        self._slab *= scale
        self._into_slab.scatter(self._vector, field, mode=PETSc.ScatterMode.REVERSE)


class CosineInverse:
    """A PETSc preconditioner for one symmetric matrix, from its stencil at an inner node.

    It takes vectors of norm one, as GMRES gives them.
    """

    def __init__(self, transform: CosineTransform, matrix: PETSc.Mat) -> None:
        self._transform = transform
        before, middle, after = _stencil(transform, matrix)
        # For each wave, the stencil along x is size (1 − r S)(1 − r/S), where S is a shift.
        side = (before + after) / 2
        ends = np.array([middle - 2 * side, middle + 2 * side])
        size = (middle + np.sqrt(ends[0]) * np.sqrt(ends[1])) / 2
        ratio, self._scale = -side / size, float(1 / size.max())
        wrap = 1 / (1 - ratio ** (transform.cells * (1 if transform.periodic else 2)))

        single = ends.max() < _SINGLE * ends.min()
        self._kind: type = np.float32 if single else np.float64
        #: r, the sum of its powers over all periods, the gain, and room for the solver.
        self._table = np.array([ratio, wrap, size.max() / size, wrap])[:, transform.owned].astype(
            self._kind, order="C"
        )
        self._addresses = [row.ctypes.data for row in self._table]
        head = f"typedef {'float' if single else 'double'} real;"
        self._solve = jit.compile_file(transform.comm, __file__, head).solve_rows
        self._solve.argtypes = [*[ctypes.c_int64] * 3, *[ctypes.c_void_p] * 4]

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        transform, (ratio, wrap, _, room) = self._transform, self._addresses
        values = transform.forward(x, self._kind)
        values *= self._table[2]
        if not transform.periodic:
            values[:: transform.cells] *= 2
        self._solve(*values.shape, transform.periodic, ratio, wrap, values.ctypes.data, room)
        transform.backward(values, self._scale, y)


def _stencil(transform: CosineTransform, matrix: PETSc.Mat) -> Array:
    """The three entries along x, for each wave."""
    offsets = transform.lattice - 2
    impulse, response = matrix.createVecs()
    impulse.array_w[:] = ~offsets.any(axis=1)
    matrix.mult(impulse, response)
    near = np.abs(offsets).max(axis=1, initial=0) <= 1
    stencil = np.zeros((3,) * offsets.shape[1])
    stencil[tuple(offsets[near].T + 1)] = response.array_r[near]
    symbol = parallel.total(transform.comm, stencil)
    for axis in transform.axes:
        symbol = np.tensordot(symbol, np.cos(np.outer([-1, 0, 1], axis.angles)), (1, 0))
    return symbol.reshape(3, -1)
