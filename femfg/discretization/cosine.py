"""A near inverse for matrices of degree 1 on a box, with or without walls.

A wall mirrors the grid, so waves along its axis are cosines. The cells' diagonals all lean one way,
which the mirror does not respect. So this inverts the mean over all mirror images of the matrix:
a preconditioner that is right for the stiffness matrix, and close for the mass matrix.

It transforms along y and z. That leaves a tridiagonal system along x for each wave, whose inverse
falls by a constant ratio from node to node. So a rank needs only two sums from each other rank.
"""

import ctypes

import numpy as np
import scipy.fft
from mpi4py import MPI
from petsc4py import PETSc

from femfg.discretization.space import NodalSpace
from femfg.model.arrays import Array
from femfg.runtime import jit, parallel

_MOST_RANKS = 64
#: Along an axis of up to this many nodes, a product with a matrix beats a fast transform.
_DENSE = 160
#: Single precision is twice as fast, and enough up to this condition number.
_SINGLE = 1e4
#: Smaller weights are dropped, as their products would be subnormal, and slow.
_NEGLIGIBLE = 1e-18


def has_cosines(space: NodalSpace) -> bool:
    cells = space.domain.cells
    if not isinstance(cells, tuple) or space.degree > 1 or len(cells) == 1:
        return False
    return min(cells) >= 4 and space.comm.size <= min(_MOST_RANKS, cells[0])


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
    """A rank transforms its slab across x along the other axes."""

    def __init__(self, space: NodalSpace, like: PETSc.Mat) -> None:
        domain, comm = space.domain, space.comm
        assert isinstance(domain.cells, tuple)
        self.comm, self.cells, self.periodic = comm, domain.cells[0], domain.periodic[0]
        self.axes = list(map(_Axis, domain.cells[1:], domain.periodic[1:]))
        shape = self.cells + (not self.periodic), *(axis.size for axis in self.axes)
        position = (space.points - domain.lower) / domain.size * domain.cells
        self.lattice = np.round(position).astype(int)
        #: Where along x each rank's slab starts, and where the last one ends.
        self.cuts = shape[0] * np.arange(comm.size + 1) // comm.size
        self._slab = np.zeros((np.diff(self.cuts)[comm.rank], *shape[1:]))
        sizes = self._slab.size, space.dofs
        self._vector = PETSc.Vec().createWithArray(self._slab.reshape(-1), sizes, comm=comm)
        places = np.ravel_multi_index(tuple(self.lattice.T), shape).astype(PETSc.IntType)
        own = PETSc.IS().createStride(space.size, space.layout.local_range[0], 1, comm=comm)
        self._into_slab = PETSc.Scatter().create(
            like.createVecRight(), own, self._vector, PETSc.IS().createGeneral(places, comm=comm)
        )

    def forward(self, dual: PETSc.Vec, kind: type) -> np.ndarray:
        """The waves at each x of the slab, as numbers of this kind."""
        self._into_slab.scatter(dual, self._vector)
        values: np.ndarray = self._slab.astype(kind)
        for number, axis in enumerate(self.axes, 1):
            values = axis.forward(values.swapaxes(number, -1)).swapaxes(number, -1)
        return np.ascontiguousarray(values)

    def backward(self, values: np.ndarray, scale: float, field: PETSc.Vec) -> None:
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
        self._transform, comm = transform, transform.comm
        before, middle, after = _stencil(transform, matrix)
        side = (before + after) / 2
        extremes = np.array([middle - 2 * side, middle + 2 * side])
        # On an endless line, the inverse is ratio^distance / root.
        root = np.sqrt(extremes).prod(axis=0)
        ratio, self._scale = -2 * side / (middle + root), float(1 / root.max())

        single = extremes.max() < _SINGLE * extremes.min()
        self._kind: type = np.float32 if single else np.float64
        self._ratio, self._gain = ratio.astype(self._kind), (root.max() / root).astype(self._kind)
        self._reach: np.ndarray = _reach(transform, ratio).astype(self._kind)
        self._ends = np.empty((comm.size, 2, len(ratio)), self._kind)
        self._sums = jit.compile_file(
            comm, __file__, f"typedef {'float' if single else 'double'} real;"
        )
        sizes, address = [ctypes.c_int64] * 2, ctypes.c_void_p
        self._sums.sum_at_ends.argtypes = [*sizes, *[address] * 3]
        self._sums.sum_everywhere.argtypes = [*sizes, *[address] * 5]

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        transform, comm = self._transform, self._transform.comm
        values = transform.forward(x, self._kind)
        rows = len(values), len(self._ratio), self._ratio.ctypes.data, values.ctypes.data
        self._sums.sum_at_ends(*rows, self._ends[comm.rank].ctypes.data)
        comm.Allgather(MPI.IN_PLACE, self._ends)
        beyond, result = (
            np.einsum("arek,rek->ak", self._reach, self._ends, order="C"),
            np.empty_like(values),
        )
        self._sums.sum_everywhere(*rows, *(a.ctypes.data for a in (beyond, self._gain, result)))
        transform.backward(result, self._scale, y)


def _reach(transform: CosineTransform, ratio: Array) -> Array:
    """What the sum at each end of each slab adds to the first row of this rank's, and to its last.

    It gets there directly, or by way of the periodic or mirror images of the box.
    """
    cuts, cells, rank = transform.cuts[:, None], transform.cells, transform.comm.rank
    firsts, lasts, others = cuts[:-1], cuts[1:] - 1, np.arange(transform.comm.size)[:, None]
    first, last, period = firsts[rank], lasts[rank], cells * (1 if transform.periodic else 2)
    reach = np.zeros((2, transform.comm.size, 2, len(ratio)))
    reach[0, :, 1] = ratio ** (first - lasts + period * (others >= rank))
    reach[1, :, 0] = ratio ** (firsts - last + period * (others <= rank))
    if not transform.periodic:
        reach[0, :, 0] = ratio ** (first + firsts)
        reach[1, :, 1] = ratio ** (period - last - lasts)
    reach /= 1 - ratio**period
    return np.where(np.abs(reach) > _NEGLIGIBLE, reach, 0.0)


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
