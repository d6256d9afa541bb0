"""Exact inverses by FFT, for matrices with constant coefficients on a periodic box.

Every cube of the grid owns the same degreeᵈ nodes, so such a matrix is block circulant. The
Fourier transform over the cubes leaves one small block for each wave vector.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
import scipy.fft
from petsc4py import PETSc

from femfg.arrays import Array
from femfg.fem.space import NodalSpace

#: The transform cuts the box into slabs, whose exchange stops scaling at about this many ranks.
_MOST_RANKS = 64
#: A box is small up to so many nodes, and so many cells along any axis.
_SMALL, _SHORT = 10_000, 40


def is_circulant(space: NodalSpace) -> bool:
    domain = space.domain
    if not isinstance(domain.cells, tuple) or not all(domain.periodic) or domain.dimension == 1:
        return False
    return space.comm.size <= min(_MOST_RANKS, *domain.cells[:2], domain.cells[-1] // 2)


def fourier_transform(space: NodalSpace, like: PETSc.Mat) -> "Transform":
    assert isinstance(space.domain.cells, tuple)
    small = space.dofs <= _SMALL and max(space.domain.cells) <= _SHORT
    return DenseTransform(space) if small else FastTransform(space, like)


class Transform(ABC):
    """From nodal values to an array indexed by (wave vector, node in the cube), and back."""

    def __init__(self, space: NodalSpace) -> None:
        assert isinstance(space.domain.cells, tuple)
        self._comm, self._cells = space.comm, space.domain.cells
        position = (space.points - space.domain.lower) / space.domain.size * self._cells
        cubes = np.floor(position + 1e-6).astype(int)
        # 840 is a multiple of every small denominator, so no node sits on a tie.
        offsets = np.round(840 * (position - cubes)) @ 1000.0 ** np.arange(len(self._cells))
        kinds = np.unique(np.concatenate(space.comm.allgather(np.unique(offsets))))
        self.kind = np.searchsorted(kinds, offsets)
        self.block, self.at_origin = len(kinds), ~cubes.any(axis=1)
        #: Of each owned node, in an array indexed by (cube, node in the cube).
        self._places = np.ravel_multi_index((*cubes.T, self.kind), (*self._cells, self.block))

    @abstractmethod
    def forward(self, field: PETSc.Vec) -> np.ndarray: ...

    @abstractmethod
    def backward(self, spectrum: np.ndarray, field: PETSc.Vec) -> None: ...


class DenseTransform(Transform):
    """By products with matrices, and all of it on every rank: on a small box, that is fastest.

    Each product transforms the first axis, and leaves it last.
    """

    def __init__(
        self,
        space: NodalSpace,
    ) -> None:
        super().__init__(space)
        first, *others = self._cells
        self._real = scipy.fft.rfft(np.eye(first)).view(float)
        self._real_back = scipy.fft.irfft(np.eye(self._real.shape[1]).view(complex), first).T
        self._complex = [scipy.fft.fft(np.eye(count)) for count in others]
        self._complex_back = [scipy.fft.ifft(np.eye(count)) for count in reversed(others)]
        self._order = np.argsort(np.concatenate(self._comm.allgather(self._places)))
        self._whole = np.empty(space.dofs), self._comm.allgather(space.size)

    def forward(self, field: PETSc.Vec) -> np.ndarray:
        self._comm.Allgatherv(field.array_r, self._whole)
        values = self._whole[0].take(self._order).reshape(len(self._real), -1)
        spectrum = (values.T @ self._real).view(complex)
        for matrix in self._complex:
            spectrum = spectrum.reshape(len(matrix), -1).T @ matrix
        return np.asarray(spectrum.reshape(self.block, -1).T)

    def backward(self, spectrum: np.ndarray, field: PETSc.Vec) -> None:
        spectrum = np.ascontiguousarray(spectrum.T)
        for matrix in self._complex_back:
            spectrum = matrix @ spectrum.reshape(-1, len(matrix)).T
        values = self._real_back @ spectrum.view(float).reshape(-1, self._real.shape[1]).T
        field.array_w[:] = values.take(self._places)


class FastTransform(Transform):
    """A rank transforms its slab across x along y and z, then its slab across y along x.

    So one application of the inverse redistributes a vector four times.
    """

    def __init__(self, space: NodalSpace, like: PETSc.Mat) -> None:
        super().__init__(space)
        comm, cells = self._comm, self._cells
        spectral = (*cells[:-1], cells[-1] // 2 + 1, self.block)
        x_cuts, y_cuts = (n * np.arange(comm.size + 1) // comm.size for n in spectral[:2])
        rows, columns = np.diff(x_cuts), np.diff(y_cuts)
        self._slab = np.zeros((rows[comm.rank], *cells[1:], self.block))
        sizes = self._slab.size, space.dofs
        self._slab_vector = PETSc.Vec().createWithArray(self._slab.reshape(-1), sizes, comm=comm)
        self._into_slab = PETSc.Scatter().create(
            like.createVecRight(),
            PETSc.IS().createStride(space.size, space.layout.local_range[0], 1, comm=comm),
            self._slab_vector,
            PETSc.IS().createGeneral(self._places.astype(PETSc.IntType), comm=comm),
        )
        if comm.size > 1:
            self._across_x = np.empty((rows[comm.rank], *spectral[1:]), complex)
            self._across_y = np.empty((spectral[0], columns[comm.rank], *spectral[2:]), complex)
            depth, packed = math.prod(spectral[2:]), np.empty(self._across_x.size, complex)
            self._packed = [packed, rows[comm.rank] * columns * depth]
            self._y_counts = rows * columns[comm.rank] * depth
            #: Each rank's columns of the slab across x, and their place in the message.
            self._parcels = [
                (part, message.reshape(part.shape))
                for part, message in zip(
                    np.split(self._across_x, y_cuts[1:-1], axis=1),
                    np.split(packed, np.cumsum(self._packed[1])[:-1]),
                    strict=True,
                )
            ]
            self._y_cuts = y_cuts[1:-1]

    def forward(self, field: PETSc.Vec) -> np.ndarray:
        self._into_slab.scatter(field, self._slab_vector)
        if self._comm.size == 1:
            return scipy.fft.rfftn(self._slab, axes=range(len(self._cells)))
        spectrum = scipy.fft.rfftn(self._slab, axes=range(1, len(self._cells)))
        for part, (_, message) in zip(
            np.split(spectrum, self._y_cuts, 1), self._parcels, strict=True
        ):
            message[:] = part
        self._comm.Alltoallv(self._packed, [self._across_y, self._y_counts])
        return scipy.fft.fft(self._across_y, axis=0, overwrite_x=True)

    def backward(self, spectrum: np.ndarray, field: PETSc.Vec) -> None:
        spectrum = scipy.fft.ifft(spectrum, axis=0, overwrite_x=True)
        if self._comm.size > 1:
            self._comm.Alltoallv([spectrum, self._y_counts], self._packed)
            for part, message in self._parcels:
                part[:] = message
            spectrum = self._across_x
        axes = range(1, len(self._cells))
        self._slab[:] = scipy.fft.irfftn(spectrum, self._cells[1:], axes, overwrite_x=True)
        self._into_slab.scatter(self._slab_vector, field, mode=PETSc.ScatterMode.REVERSE)


class CirculantInverse:
    """A PETSc preconditioner that inverts one symmetric matrix."""

    def __init__(self, transform: Transform, matrix: PETSc.Mat) -> None:
        self._transform, columns = transform, []
        impulse, response = matrix.createVecs()
        for kind in range(transform.block):
            impulse.array_w[:] = transform.at_origin & (transform.kind == kind)
            matrix.mult(impulse, response)
            columns.append(transform.forward(response).copy())
        symbol = np.stack(columns, axis=-1)
        self._inverse: Array = (
            1 / symbol[..., 0].real if transform.block == 1 else np.linalg.inv(symbol)
        )

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        spectrum = self._transform.forward(x)
        if self._transform.block == 1:
            spectrum *= self._inverse
        else:
            spectrum = (self._inverse @ spectrum[..., None])[..., 0]
        self._transform.backward(spectrum, y)
