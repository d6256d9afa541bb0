"""Where data can say most about the unknowns: in the low eigenmodes, and in the parameters."""

import numpy as np
from numpy.typing import ArrayLike

from femfg.arrays import Array, Indices
from femfg.fem.modes import Modes, orthonormal
from femfg.game.obstacle import Obstacle
from femfg.inverse.unknowns.vector import Unknowns
from femfg.runtime import parallel


class Subspace:
    """The columns of a matrix Q with Qᵀ D Q = I, where D holds `Unknowns.volumes`.

    The coordinates ξ are those of the modes for each knot in turn, and then of the parameters.
    Every rank has all of ξ, and its own nodes of the modes.
    """

    def __init__(self, unknowns: Unknowns, modes: Modes) -> None:
        self.unknowns, self._comm = unknowns, unknowns.comm
        self.eigenvalues, self.complete = modes.eigenvalues, modes.complete
        self.volumes = unknowns.rows(unknowns.volumes)[0]
        self.volume = float(parallel.total(self._comm, self.volumes.sum()))
        gram = parallel.total(self._comm, (modes.fields * self.volumes) @ modes.fields.T)
        self.modes = orthonormal(modes.fields, gram)
        self.knots, self.count = unknowns.shape[0], len(self.modes)
        #: How many of the coordinates belong to modes, and how many there are.
        self.field_size = self.knots * self.count
        self.size = self.field_size + len(unknowns.names)
        #: The coordinate of each knot's mean.
        self.constants = np.arange(self.knots) * self.count

    def project(self, dual: Array) -> Array:
        """Qᵀ dual."""
        of_modes = parallel.total(self._comm, self.unknowns.rows(dual) @ self.modes.T)
        return np.r_[of_modes.ravel(), self.unknowns.numbers(dual) / np.sqrt(self.volume)]

    def coordinates(self, x: Array) -> Array:
        return self.project(self.unknowns.volumes * x)

    def expand(self, coordinates: Array) -> Array:
        """Q ξ."""
        rows = coordinates[: self.field_size].reshape(self.knots, -1) @ self.modes
        return self.unknowns.join(rows, coordinates[self.field_size :] / np.sqrt(self.volume))

    def remainder(self, x: Array) -> Array:
        """The higher modes in x. The second pass removes the round-off of the first."""
        for _ in range(2):
            x = x - self.expand(self.coordinates(x))
        return x

    def spread(self, of_modes: ArrayLike, of_parameters: ArrayLike) -> Array:
        """A number for each coordinate, from those for one knot's modes and the parameters."""
        first = np.tile(np.broadcast_to(of_modes, self.count), self.knots)
        return np.r_[first, np.broadcast_to(of_parameters, self.size - self.field_size)]

    def shortest(self, share: float) -> Indices:
        """The coordinates of this share of the modes."""
        last = np.arange(self.count) >= (1 - share) * self.count
        return np.flatnonzero(self.spread(last, 0))

    def obstacles(self, at: Obstacle) -> Obstacle:
        """How each coordinate changes b: (coordinates, knots, nodes)."""
        if self.size == self.count and self.unknowns.transform.linear:
            return at.like(self.modes[:, None])
        rows = np.zeros((self.size, *at.rows.shape))
        for knot in range(self.knots):
            rows[knot * self.count : (knot + 1) * self.count, knot] = self.modes
        rows *= self.unknowns.slope(at)
        return at.like(rows)

    def parameter_steps(self) -> dict[str, tuple[int, float]]:
        """The coordinate of each parameter, and how much it changes the parameter."""
        steps = self.unknowns.units / np.sqrt(self.volume)
        pairs = enumerate(steps.tolist(), self.field_size)
        return dict(zip(self.unknowns.names, pairs, strict=True))
