"""Where data can say most about the unknowns: in the low eigenmodes, and in the parameters."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import block_diag, csr_array, kron

from femfg.arrays import Array, Indices
from femfg.case.parameters import Values
from femfg.fem.modes import Modes, orthonormal
from femfg.game.obstacle import Obstacle
from femfg.inverse.unknowns.vector import Unknowns
from femfg.runtime import parallel


class Subspace:
    """The columns of a matrix Q with Qᵀ D Q = I, where D holds `Unknowns.volumes`.

    The coordinates ξ are those of the modes for each of the `Unknowns.row_axes` in turn, and then
    those of the numbers, along `Unknowns.axes`. Every rank has all of ξ, and its own nodes.
    """

    def __init__(self, unknowns: Unknowns, modes: Modes) -> None:
        self.unknowns, self._comm = unknowns, unknowns.comm
        self.eigenvalues, self.complete = modes.eigenvalues, modes.complete
        self.volumes = unknowns.nodal_volumes
        self.volume = float(parallel.total(self._comm, self.volumes.sum()))
        gram = parallel.total(self._comm, (modes.fields * self.volumes) @ modes.fields.T)
        self.modes = orthonormal(modes.fields, gram)
        self.rows, self.count = unknowns.shape[0], len(self.modes)
        #: How many of the coordinates belong to modes, and how many there are.
        self.field_size = self.rows * self.count
        self.size = self.field_size + len(unknowns.names)
        #: Takes the other coordinates to the numbers of x.
        self.to_numbers = unknowns.axes / np.sqrt(self.volume)
        #: The coordinate of each row's mean.
        self.constants = np.arange(self.rows) * self.count
        #: Turns the coordinates from those axes to the rows and the numbers of x.
        self.to_entries = csr_array(
            block_diag(
                [kron(csr_array(unknowns.row_axes), np.eye(self.count), "csr"), unknowns.axes]
            )
        )

    def project(self, dual: Array) -> Array:
        """Qᵀ dual."""
        of_modes = parallel.total(self._comm, self.unknowns.rows(dual) @ self.modes.T)
        return np.r_[
            (self.unknowns.row_axes.T @ of_modes).ravel(),
            self.unknowns.numbers(dual) @ self.to_numbers,
        ]

    def coordinates(self, x: Array) -> Array:
        return self.project(self.unknowns.volumes * x)

    def expand(self, coordinates: Array) -> Array:
        """Q ξ."""
        rows = self.fields(coordinates[: self.field_size])
        return self.unknowns.join(rows, self.to_numbers @ coordinates[self.field_size :])

    def fields(self, coordinates: Array) -> Array:
        """The rows of x from the coordinates of the modes, or from many along leading axes."""
        shape = *coordinates.shape[:-1], self.rows
        turned = self.unknowns.row_axes @ coordinates.reshape(*shape, self.count)
        rows = turned.reshape(math.prod(shape), self.count) @ self.modes
        return rows.reshape(*shape, self.modes.shape[1])

    def remainder(self, x: Array) -> Array:
        """The higher modes in x. The second pass removes the round-off of the first."""
        for _ in range(2):
            x = x - self.expand(self.coordinates(x))
        return x

    def spread(self, of_modes: ArrayLike, of_parameters: ArrayLike) -> Array:
        """A number for each coordinate, from those for one row's modes and the parameters."""
        first = np.tile(np.broadcast_to(of_modes, self.count), self.rows)
        return np.r_[first, np.broadcast_to(of_parameters, self.size - self.field_size)]

    def shortest(self, share: float) -> Indices:
        """The coordinates of this share of the modes."""
        last = np.arange(self.count) >= (1 - share) * self.count
        return np.flatnonzero(self.spread(last, 0))

    def directions(self, at: Obstacle) -> tuple[Obstacle, Values]:
        """How each coordinate changes b and the parameters, along a leading axis."""
        if self.size == self.count and self.unknowns.linear:
            return at.like(self.modes[:, None]), {}
        rows = np.zeros((self.size, *self.unknowns.shape))
        for row, axis in enumerate(self.unknowns.row_axes.T):
            rows[row * self.count : (row + 1) * self.count] = axis[:, None] * self.modes[:, None]
        return self.unknowns.changes(
            at, rows, np.pad(self.to_numbers.T, ((self.field_size, 0), (0, 0)))
        )

    def of_rows(self, rows: slice) -> slice:
        """The coordinates of some rows of x."""
        return slice(rows.start * self.count, rows.stop * self.count)
