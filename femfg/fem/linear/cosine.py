"""A near inverse for matrices of degree 1 on a box, with or without walls.

A wall mirrors the grid, so waves along its axis are cosines. The cells' diagonals all lean one way,
which the mirror does not respect. So this inverts the mean over all mirror images of the matrix:
a preconditioner that is right for the stiffness matrix, and close for the mass matrix.

It transforms along y and z. That leaves a tridiagonal system along x for each wave, whose inverse
falls by a constant ratio from node to node. So a rank needs only two sums from each other rank.
"""

import ctypes
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.fft
from mpi4py import MPI
from petsc4py import PETSc

from femfg.arrays import Array
from femfg.fem.space import NodalSpace
from femfg.runtime import jit, parallel

#: Works on arrays that it was given beforehand.
type _Pass = Callable[[], object]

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

    def passes(self, values: np.ndarray, waves: np.ndarray) -> tuple[_Pass, _Pass]:
        """One fills `waves` from `values`, which it may overwrite. The other goes back."""
        if self.size > _DENSE:
            return (
                lambda: np.copyto(waves, self._forward(values)),
                lambda: np.copyto(values, self._backward(waves)),
            )
        forward = self._forward(np.eye(self.size)).astype(values.dtype)
        backward = self._backward(np.eye(len(self.angles))).astype(values.dtype)
        return partial(np.matmul, values, forward, waves), partial(
            np.matmul, waves, backward, values
        )

    def _forward(self, values: np.ndarray) -> np.ndarray:
        if self._periodic:
            return np.ascontiguousarray(scipy.fft.rfft(values)).view(values.dtype)
        values[..., :: self.size - 1] *= 2  # A node on a wall has half the cells.
        return np.asarray(scipy.fft.dct(values, 1, overwrite_x=True))

    def _backward(self, waves: np.ndarray) -> np.ndarray:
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
        self.slab = np.zeros((np.diff(self.cuts)[comm.rank], *shape[1:]))
        sizes = self.slab.size, space.dofs
        self._vector = PETSc.Vec().createWithArray(self.slab.reshape(-1), sizes, comm=comm)
        places = np.ravel_multi_index(tuple(self.lattice.T), shape).astype(PETSc.IntType)
        own = PETSc.IS().createStride(space.size, space.layout.local_range[0], 1, comm=comm)
        self._into_slab = PETSc.Scatter().create(
            like.createVecRight(), own, self._vector, PETSc.IS().createGeneral(places, comm=comm)
        )
        self._passes: dict[type, tuple[np.ndarray, list[_Pass], list[_Pass]]] = {}

    def passes(self, kind: type) -> tuple[np.ndarray, list[_Pass], list[_Pass]]:
        """The waves at each x, as numbers of this kind; the way from the slab to them, and back."""
        if kind not in self._passes:
            values: np.ndarray = np.empty(self.slab.shape, kind)
            there: list[_Pass] = [partial(np.copyto, values, self.slab)]
            back: list[_Pass] = [partial(np.copyto, self.slab, values)]
            for number, axis in enumerate(self.axes, 1):
                shape = *values.shape[:number], len(axis.angles), *values.shape[number + 1 :]
                waves: np.ndarray = np.empty(shape, kind)
                pair = axis.passes(values.swapaxes(number, -1), waves.swapaxes(number, -1))
                values, there, back = waves, [*there, pair[0]], [pair[1], *back]
            self._passes[kind] = values, there, back
        return self._passes[kind]

    def fill_slab(self, dual: PETSc.Vec) -> None:
        self._into_slab.scatter(dual, self._vector)

    def empty_slab(self, field: PETSc.Vec) -> None:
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
        kind = np.float32 if single else np.float64
        waves, there, back = transform.passes(kind)
        ends = np.empty((comm.size, 2, len(ratio)), kind)
        constants = ratio, root.max() / root, _reach(transform, ratio)
        self._arrays = *(a.astype(kind) for a in constants), waves, ends, np.empty_like(ends[0])
        sizes = len(waves), len(ratio), comm.rank, comm.size
        slab = (ctypes.c_int64 * 10)(*sizes, *(a.ctypes.data for a in self._arrays))
        sums = jit.compile_file(comm, __file__, f"typedef {'float' if single else 'double'} real;")
        # On a small box, each line of Python costs as much as a pass, so all are prepared here.
        self._passes: tuple[_Pass, ...] = (
            *there,
            partial(sums.sum_at_ends, slab),
            partial(comm.Allgather, MPI.IN_PLACE, ends),
            partial(sums.sum_everywhere, slab),
            *back,
        )

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._transform.fill_slab(x)
        for each in self._passes:
            each()
        self._transform.empty_slab(y)
        y.scale(self._scale)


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
