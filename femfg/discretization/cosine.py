"""A near inverse by cosine transforms, for matrices of degree 1 on a box with walls.

A wall mirrors the grid, so waves along its axis are cosines. The cells' diagonals all lean one way,
which the mirror does not respect. So this inverts the mean over all mirror images of the matrix:
a preconditioner that is right for the stiffness matrix, and close for the mass matrix.
"""

import math
from functools import reduce

import numpy as np
import scipy.fft
from petsc4py import PETSc

from femfg.discretization.space import NodalSpace
from femfg.model.arrays import Array
from femfg.runtime import parallel

_MOST_RANKS = 64
#: Along an axis of up to this many nodes, a product with a matrix beats a fast transform.
_DENSE = 160


def has_cosines(space: NodalSpace) -> bool:
    cells = space.domain.cells
    if not isinstance(cells, tuple) or space.degree > 1 or len(cells) == 1:
        return False
    return min(cells) >= 4 and space.comm.size <= min(_MOST_RANKS, *cells[:2])


class _Axis:
    """Real waves that are orthonormal in the nodes' shares of the cells."""

    def __init__(self, cells: int, periodic: bool) -> None:
        self.size, self._periodic = cells + (not periodic), periodic
        self.angles = np.pi * (1 + periodic) * np.arange(self.size) / cells
        self.shares = np.ones(self.size)
        self.shares[[0, -1]] = 1.0 if periodic else 0.5
        self._matrix = self._fast(np.eye(self.size), 0) if self.size <= _DENSE else None

    def __call__(self, values: Array, axis: int) -> Array:
        """A symmetric orthogonal transform, and so its own inverse."""
        if self._matrix is None:
            return self._fast(values, axis)
        if axis == values.ndim - 1:
            return values @ self._matrix
        rows = values.reshape(
            math.prod(values.shape[:axis]), self.size, math.prod(values.shape[axis + 1 :])
        )
        return (self._matrix @ rows).reshape(values.shape)

    def _fast(self, values: Array, axis: int) -> Array:
        if not self._periodic:
            return np.asarray(scipy.fft.dct(values, 1, axis=axis, norm="ortho"))
        spectrum = scipy.fft.fft(values, axis=axis, norm="ortho")  # Hartley's transform.
        return np.asarray(spectrum.real - spectrum.imag)


class CosineTransform:
    """A rank transforms its slab across x along y and z, then its slab across y along x."""

    def __init__(self, space: NodalSpace, like: PETSc.Mat) -> None:
        domain, comm = space.domain, space.comm
        assert isinstance(domain.cells, tuple)
        self.comm, self.axes = comm, list(map(_Axis, domain.cells, domain.periodic))
        shape = tuple(axis.size for axis in self.axes)
        self.lattice = np.round((space.points - domain.lower) / domain.size * domain.cells).astype(
            int
        )
        cuts = [n * np.arange(comm.size + 1) // comm.size for n in shape[:2]]
        self.owned = rows, columns = [slice(*cut[comm.rank : comm.rank + 2]) for cut in cuts]
        places = np.arange(math.prod(shape), dtype=PETSc.IntType).reshape(shape)
        self._across_x, self._across_y = (
            np.zeros(places[rows].shape),
            np.zeros(places[:, columns].shape),
        )
        self._x, self._y = (
            PETSc.Vec().createWithArray(slab.reshape(-1), (slab.size, space.dofs), comm=comm)
            for slab in (self._across_x, self._across_y)
        )
        self._into_slab = _scatter(like.createVecRight(), self._x, places[tuple(self.lattice.T)])
        self._turn = _scatter(self._y, self._x, places[:, columns].ravel())
        self._roots = reduce(np.multiply.outer, [axis.shares**-0.5 for axis in self.axes])[rows]

    def multiply(self, symbol: Array, field: PETSc.Vec, result: PETSc.Vec) -> None:
        """From a dual vector to a field, with each wave multiplied by its entry of `symbol`."""
        reverse = {"mode": PETSc.ScatterMode.REVERSE}
        self._into_slab.scatter(field, self._x)
        self._across_x[:] = self._others(self._roots * self._across_x)
        self._turn.scatter(self._x, self._y, **reverse)
        self._across_y[:] = self.axes[0](symbol * self.axes[0](self._across_y, 0), 0)
        self._turn.scatter(self._y, self._x)
        np.multiply(self._roots, self._others(self._across_x), out=self._across_x)
        self._into_slab.scatter(self._x, result, **reverse)

    def _others(self, values: Array) -> Array:
        for number, axis in enumerate(self.axes[1:], 1):
            values = axis(values, number)
        return values


class CosineInverse:
    """A PETSc preconditioner for one symmetric matrix, from its stencil at an inner node."""

    def __init__(self, transform: CosineTransform, matrix: PETSc.Mat) -> None:
        self._transform, offsets = transform, transform.lattice - 2
        impulse, response = matrix.createVecs()
        impulse.array_w[:] = ~offsets.any(axis=1)
        matrix.mult(impulse, response)
        near = np.abs(offsets).max(axis=1, initial=0) <= 1
        stencil = np.zeros((3,) * len(transform.axes))
        stencil[tuple(offsets[near].T + 1)] = response.array_r[near]
        symbol = parallel.total(transform.comm, stencil)
        for axis in transform.axes:
            symbol = np.tensordot(symbol, np.cos(np.outer([-1, 0, 1], axis.angles)), (0, 0))
        self._inverse = 1 / symbol[:, transform.owned[1]]

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._transform.multiply(self._inverse, x, y)


def _scatter(source: PETSc.Vec, target: PETSc.Vec, places: np.ndarray) -> PETSc.Scatter:
    """Each of this rank's entries of `source` to its place in `target`."""
    first, comm = source.getOwnershipRange()[0], source.comm
    own = PETSc.IS().createStride(len(places), first, 1, comm=comm)
    return PETSc.Scatter().create(source, own, target, PETSc.IS().createGeneral(places, comm=comm))
