"""Who crosses a line, from the scheme's own flows between nodes, so that the counts balance.

The Fokker–Planck equation moves −(Aᵢⱼ mᵢ + Mᵢⱼ ∂mᵢ/∂t) from node i to node j. That counts if the
way between them crosses the line. A node on the line is half on each side, unless one is outside.
"""

import itertools
from collections.abc import Mapping

import numpy as np
import ufl
from scipy.sparse import csr_array

from femfg.arrays import Array, Indices
from femfg.case.lines import corners
from femfg.errors import InputError
from femfg.fem.assembly import FormKernel
from femfg.fem.calculus import Calculus
from femfg.fem.scatter import Sparsity
from femfg.game.doors import Doors, Opening
from femfg.runtime import parallel

#: Nodes are moved off the walls by this share of a cell, and a third of that to either side.
_SHIFT = 1e-3


class Crossings:
    """Points of the plane are complex numbers here."""

    def __init__(
        self,
        calculus: Calculus,
        doors: Doors,
        lines: Mapping[str, str | float],
        generator: Sparsity,
    ) -> None:
        self._calculus, self._space = calculus, (space := calculus.space)
        self._lines = {
            name: corners(line) @ [1, 1j] if isinstance(line, str) else line + np.array([-1j, 1j])
            for name, line in lines.items()
        }
        dimension, v = space.domain.dimension, ufl.TestFunction(space.V)
        self._plane = np.array([1, 1j])[:dimension]
        spacing = calculus.nodal_volumes ** (1 / dimension)
        outward = self._plane @ [
            FormKernel(space, v.dx(a) * ufl.dx).vector() for a in range(dimension)
        ]
        on_wall = np.abs(outward) > 1e-6 * spacing ** (dimension - 1)
        inward = -_SHIFT * spacing * on_wall * outward / np.abs(outward).clip(1e-300)
        aside = _SHIFT / 3 * spacing * (np.exp(1j) if dimension > 1 else 1)
        self._places = [space.points @ self._plane + inward + side * aside for side in (1, -1)]
        self._doors = {door: self._way_out(doors, door, inward) for door in doors.doors}
        self._local_places = [
            space.with_ghosts(x.real) + 1j * space.with_ghosts(x.imag) for x in self._places
        ]
        #: For each line, the sign of the way out from each node that an exit fixes.
        self._beyond = np.zeros((len(lines), space.size))
        for door in doors.exits if doors.fixed is not None else ():
            self._beyond += self._doors[door] * doors.parts[door]
        self._of_generator, self._of_mass = map(self._between, (generator, space.sparsity))
        reached = np.abs(self._of_mass).sum(axis=1) + sum(
            np.abs(w).sum(axis=1) for w in self._doors.values()
        )
        for name, count in zip(lines, parallel.total(space.comm, reached), strict=True):
            if not count:
                raise InputError(
                    f"lines.{name}: it crosses no edge of the mesh. Check where it lies."
                )

    def rates(
        self, A: csr_array, m: Array, growth: Array, leaving: Mapping[Opening, Array]
    ) -> Array:
        """This rank's share for each line, from a local A and from what leaves by each door."""
        rates = sum(self._doors[door] @ flow for door, flow in leaving.items())
        mass = self._calculus.local_mass
        for signs, matrix, field in ((self._of_generator, A, m), (self._of_mass, mass, growth)):
            sources = np.repeat(self._space.with_ghosts(field), np.diff(matrix.indptr))
            rates = rates - signs @ (matrix.data * sources)
        return np.asarray(rates)

    def signs(self, line: int, starts: Indices, ends: Indices) -> Array:
        """Of the ways between local nodes.

        One that ends on a fixed node goes on through its exit.
        """
        beyond = self._space.with_ghosts(self._beyond[line])
        return self._signs(starts, ends)[line] + beyond[ends]

    def ways_out(self, line: int) -> dict[Opening, Array]:
        """For each door, the sign of each node's way through it."""
        return {door: signs[line] for door, signs in self._doors.items()}

    def by_growth(self, line: int) -> Array:
        """The weights with which a change of m counts as crossing, through the mass matrix."""
        mass = self._calculus.local_mass.tocoo()
        local = np.bincount(
            mass.row, self.signs(line, mass.row, mass.col) * mass.data, mass.shape[0]
        )
        return -self._space.accumulate(local.astype(float))

    def by_inflow(self, line: int, entrance: Opening) -> Array:
        """Likewise those of what an entrance brings in."""
        return self._beyond[line] - self._doors[entrance][line]

    def _signs(self, starts: Indices, ends: Indices) -> Array:
        first, second = (self._crossed(place[starts], place[ends]) for place in self._local_places)
        return (first + second) / 2

    def _between(self, sparsity: Sparsity) -> csr_array:
        """For each line, the sign of the way of each entry of a local matrix."""
        _, columns, starts = sparsity.layout
        return csr_array(
            self._signs(np.repeat(np.arange(len(starts) - 1), np.diff(starts)), columns)
        )

    def _way_out(self, doors: Doors, door: Opening, inward: Array) -> np.ndarray:
        """For each line, the sign of each node's way through the middle of its share of a door."""
        facets, shares = doors.facets, doors.shares(door)
        middles = facets.corners.mean(axis=1).T[..., None] * door.facets[:, None]
        gate = self._plane @ [facets.load(x + 0 * facets.weights) for x in middles]
        gate = np.where(door.nodes, gate / np.where(door.nodes, shares, 1), 0)
        inner = np.mean([self._crossed(place, gate + inward) for place in self._places], axis=0)
        return door.nodes * (inner + self._crossed(gate + inward, gate - inward))

    def _crossed(self, starts: Array, ends: Array) -> np.ndarray:
        """For each line and each way: 1 from its left to its right, and −1 the other way."""
        domain, signs = self._space.domain, np.zeros((len(self._lines), len(starts)), np.int16)
        periods = (self._plane * domain.size)[np.array(domain.periodic)]
        for period in periods:
            ends = ends - period * np.round(((ends - starts) / period).real)
        shifts = [periods @ steps for steps in itertools.product((-1, 0, 1), repeat=len(periods))]
        for row, line in zip(signs, self._lines.values(), strict=True):
            for (a, b), shift in itertools.product(itertools.pairwise(line), shifts):
                first, last = (_is_left(x - shift - a, b - a) for x in (starts, ends))
                near = np.flatnonzero(first != last)
                start, way = starts[near] - shift, ends[near] - starts[near]
                met = _is_left(a - start, way) != _is_left(b - start, way)
                row[near] += met * np.where(first[near], 1, -1)
        return signs


def _is_left(point: Array, direction: Array) -> np.ndarray:
    return (point * np.conj(direction)).imag > 0
