"""The blocks of the linearised game on the lowest eigenmodes, for all populations together."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from femfg.arrays import Array
from femfg.fem.modes import Modes
from femfg.game.coefficients import Point
from femfg.game.coupled import CoupledSystem
from femfg.game.fields import Fields
from femfg.runtime import parallel


class Projection:
    """The coordinates of each population follow those of the one before."""

    def __init__(self, system: CoupledSystem, fields: Fields, modes: Sequence[Modes]) -> None:
        self._system, space = system, system.space
        self._each = list(zip(system.populations, system.split(fields), strict=True))
        # Without time and exits, a constant is no change of u, and m keeps its mass.
        self._modes = [
            m.fields[s.ergodic :] for m, s in zip(modes, system.populations, strict=True)
        ]
        #: With their ghosts, and a mode in each column.
        self._local = [np.ascontiguousarray(space.with_ghosts(own).T) for own in self._modes]
        self._masses = [space.accumulate((system.calculus.local_mass @ x).T) for x in self._local]
        ends = np.cumsum([0, *map(len, self._modes)])
        self._places, self.size = list(map(slice, ends[:-1], ends[1:])), int(ends[-1])

    def expand(self, coordinates: Array) -> Array:
        """A field of the game for each column."""
        pairs = zip(self._places, self._modes, strict=True)
        return self._system.join([coordinates[place].T @ modes for place, modes in pairs])

    def of_dual(self, dual: Array) -> Array:
        """This rank's share of the coordinates of a dual vector of the game."""
        return np.concatenate(list(map(np.matmul, self._modes, self._system.apart(dual))))

    def of_field(self, field: Array) -> Array:
        return np.concatenate(list(map(np.matmul, self._masses, self._system.apart(field))))

    def of_obstacles(self, rows: Sequence[Array]) -> Array:
        """From each population's (directions, knots, nodes) to (directions, knots, coordinates)."""
        local = [np.tensordot(own, m, (2, 1)) for own, m in zip(rows, self._masses, strict=True)]
        return parallel.total(self._system.comm, np.concatenate(local, axis=2))

    def by_field(self, name: str, equation: int, step: int, changes: Array) -> Array:
        """This rank's share of `Scheme.by_field`, times some changes with their ghosts."""
        columns = np.ascontiguousarray(changes.T)
        return np.concatenate([
            self._system.space.between(local, self._field_blocks(p, name, step)[equation], columns)
            for p, local in enumerate(self._local)
        ])  # fmt: skip

    def of_value(self, step: int) -> Array:
        """A."""
        points = (self._point(p, step) for p in range(len(self._each)))
        pairs = zip(self._system.populations, points, strict=True)
        blocks = (own.scheme.A.local_matrix(u, m, given=point) for own, (u, m, point) in pairs)
        return block_diag(*(self._project(own, p) for p, own in enumerate(blocks)))

    def at(self, step: int) -> tuple[Array, Array, Array, Array]:
        """A, B, C and E − G."""
        A, B, C, E = np.zeros((4, self.size, self.size))
        for p, ((system, _), own) in enumerate(zip(self._each, self._places, strict=True)):
            blocks = system.scheme.at(*self._point(p, step))
            for whole, block in ((A, blocks.A), (B, blocks.B), (C, blocks.C)):
                whole[own, own] = self._project(block, p)
            E[own, own] = A[own, own].T if blocks.E is None else self._project(blocks.E, p)
            if blocks.B_smooth is not None:
                stiffness = self._project(system.calculus.local_stiffness, p)
                rough = np.eye(len(stiffness)) + (system.game.smoothing or 0) ** 2 * stiffness
                B[own, own] += self._project(blocks.B_smooth, p) @ np.linalg.inv(rough)
            others = {name: self._field_blocks(p, name, step) for name in system.others.running}
            self._add(B, p, {name: cost for name, (cost, _) in others.items()})
            self._add(E, p, {name: -others[name][1] for name in system.others.terms["hamiltonian"]})
        return A, B, C, E

    def terminal_gain(self) -> Array:
        """∂u(T)/∂m(T)."""
        gain = np.zeros((self.size, self.size))
        for number, (system, at) in enumerate(self._each):
            if system.terminal_cost:
                self._add(gain, number, system.terminal_cost.slopes(at.density, system.point(at)))
        return gain

    def _add(self, whole: Array, number: int, blocks: Mapping[str, csr_array]) -> None:
        """Matrices that act on densities, by the names under which a population knows those."""
        for name, matrix in blocks.items():
            for other in self._system.meant_by(name, number):
                whole[self._places[number], self._places[other]] += self._project(
                    matrix, number, other
                )

    def _point(self, number: int, step: int) -> tuple[Array, Array, Point]:
        system, at = self._each[number]
        point = system.point(at).at(system.grid.stage_times[step])
        return at.value.stages[step], at.density.stages[step], point

    def _field_blocks(self, number: int, name: str, step: int) -> list[csr_array]:
        return self._each[number][0].scheme.field_blocks(name, *self._point(number, step))

    def _project(self, matrix: csr_array, rows: int, columns: int | None = None) -> Array:
        right = self._local[rows if columns is None else columns]
        return parallel.total(
            self._system.comm, self._system.space.between(self._local[rows], matrix, right)
        )
