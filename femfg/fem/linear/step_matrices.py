"""A matrix for each of many time steps. Their entries are the rows of one array."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from femfg.arrays import Array, Indices, Mask
from femfg.fem.given import Given
from femfg.fem.linear.step_pattern import StepPattern
from femfg.fem.scatter import Scatter


class StepMatrices:
    """Each is a bilinear form + M/τ, with the rows and columns of `fixed` nodes decoupled.

    A row of the array holds PETSc's two blocks, those of this rank's columns and of the others;
    and then what this rank's cells add to other ranks' rows.
    """

    def __init__(self, pattern: StepPattern, fixed: Mask | None, count: int) -> None:
        self._pattern, calculus = pattern, pattern.calculus
        self._space = space = calculus.space
        starts, columns, mass = pattern.mass.getValuesCSR()
        first, last = space.layout.local_range
        own = (first <= columns) & (columns < last)
        rows = np.repeat(np.arange(space.size), np.diff(starts))
        order = np.r_[np.flatnonzero(own), np.flatnonzero(~own)]
        self._blocks = [
            (np.r_[0, np.cumsum(kept)][starts].astype(starts.dtype), columns[kept] - offset)
            for kept, offset in ((own, first), (~own, 0))
        ]
        self._cuts = np.cumsum([own.sum(), (~own).sum()])
        rows += first
        self._keys, self._places = rows * space.dofs + columns, np.empty_like(order)
        self._places[order] = np.arange(len(order))
        self._positions = rows[order], columns[order]
        self._scatter = self._plan_scatter(len(columns))
        self._mass = np.pad(mass[order], (0, self.width - len(order)))
        self._cleared = np.empty(0, int)
        if fixed is not None:
            marked = space.comm.allgather(first + np.flatnonzero(fixed))
            touched = fixed[rows - first] | np.isin(columns, np.concatenate(marked))
            self._cleared = self._places[touched & (rows != columns)]
            self._kept = self._places[touched & (rows == columns)]
        self._fixed = fixed
        del self._keys, self._places
        if calculus.lumped:
            self.mass = PETSc.Mat().createDiagonal(calculus.mass.matrix.getDiagonal())
        else:
            self.mass = self._wrap(self._mass)
        self._entries = np.zeros((count, self.width))
        self._matrices: list[PETSc.Mat] = []
        #: Whether each has been factorised since it was filled, and whether that was stable.
        self._factorized, self._stable = np.zeros((2, count), bool)

    @property
    def matrices(self) -> list[PETSc.Mat]:
        """They are made at their first use, as stable factors do without them."""
        self._matrices = self._matrices or [self._wrap(row) for row in self._entries]
        return self._matrices

    def factors(self, slots: slice) -> tuple[Array, bool]:
        """A row for each of these matrices, and whether all are stable, as in `Elimination`."""
        factors, places = self._factors
        if not self._factorized[slots].all():
            entries, shared = self._entries[slots, : self._cuts[-1]], self._pattern.elimination
            self._stable[slots] = shared.factorize(entries, places, factors[slots])
            self._factorized[slots] = True
        return factors[slots], bool(self._stable[slots].all())

    def fill(
        self, slots: slice, fields: Sequence[Array], given: Given, times: Array,
        tau: Array,
    ) -> None:  # fmt: skip
        entries = self._entries[slots]
        self._pattern.kernel.run(
            fields, given, times, self._scatter, entries, (self._mass, 1 / tau)
        )
        parcels = self._space.comm.alltoall([entries[:, part] for part in self._outgoing])
        for places, parcel in zip(self._incoming, parcels, strict=True):
            entries[:, places] += parcel
        if self._fixed is not None:
            entries[:, self._cleared] = 0.0
            entries[:, self._kept] = self._mass[self._kept] / tau[:, None]
        for matrix in self._matrices[slots]:
            matrix.stateIncrease()
        self._factorized[slots] = False

    @cached_property
    def _factors(self) -> tuple[Array, Indices]:
        shared = self._pattern.elimination
        return np.empty((len(self._entries), shared.width)), shared.places(*self._positions)

    def _plan_scatter(self, size: int) -> Scatter:
        """Where each entry of each tensor goes."""
        space, comm = self._space, self._space.comm
        rows, columns = self._pattern.kernel.positions
        keys, ghostly = space.dofs * space.global_numbers(rows), rows >= space.size
        keys += space.global_numbers(columns)
        foreign, slots = np.unique(keys[ghostly], return_inverse=True)
        scatter = np.empty(keys.shape, np.int32)
        scatter[~ghostly], scatter[ghostly] = self._find(keys[~ghostly]), size + slots
        firsts = np.array([*comm.allgather(space.layout.local_range[0]), space.dofs], np.int64)
        cuts = np.searchsorted(foreign, space.dofs * firsts)
        self._outgoing = [slice(size + a, size + b) for a, b in itertools.pairwise(cuts)]
        self._incoming = [
            self._find(asked) for asked in comm.alltoall(np.split(foreign, cuts[1:-1]))
        ]
        #: The entries of one step.
        self.width = size + len(foreign)
        return Scatter(scatter, self.width)

    def _find(self, keys: Indices) -> Indices:
        return self._places[np.searchsorted(self._keys, keys)]

    def _wrap(self, row: Array) -> PETSc.Mat:
        space, (own, (starts, columns)) = self._space, self._blocks
        own_values, other_values, _ = np.split(row, self._cuts)
        sizes = (space.size, space.dofs)
        arrays: Any = (*own, own_values)
        if space.comm.size > 1:  # PETSc may renumber the other ranks' columns in place.
            arrays = arrays, (starts, columns.copy(), other_values)
        return PETSc.Mat().createAIJWithArrays((sizes, sizes), arrays, comm=space.comm)
