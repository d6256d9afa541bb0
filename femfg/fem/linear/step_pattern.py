"""The sparsity that the matrices of a kernel share with the mass matrix."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from femfg.arrays import Array
from femfg.fem.assembly import FormKernel, Kernel, sparse_matrix
from femfg.fem.calculus import Calculus
from femfg.fem.given import Given
from femfg.fem.linear.algebra import SAME_PATTERN
from femfg.fem.linear.elimination import Elimination


class StepPattern:
    def __init__(self, calculus: Calculus, kernel: Kernel) -> None:
        self.calculus, self.kernel = calculus, kernel

    @cached_property
    def mass(self) -> PETSc.Mat:
        """With a zero wherever only the kernel has an entry."""
        if not self.kernel.wide:
            return self.calculus.mass.matrix
        nothing = np.zeros(self.kernel.sparsity.scatter.width)
        return self._filled(nothing, self.calculus.local_mass.data).duplicate(copy=True)

    @cached_property
    def elimination(self) -> Elimination:
        if not self.kernel.wide:
            return self.calculus.elimination
        return Elimination(self.mass, self.calculus.space.domain.dimension)

    def matrix(self, fields: list[Array], given: Given, shift: float) -> PETSc.Mat:
        """The kernel's, plus shift M. The next call overwrites it."""
        kernel, calculus = self.kernel, self.calculus
        if not isinstance(kernel, FormKernel):
            entries = kernel.local_matrix(*fields, given=given).data
            return self._filled(entries, shift * calculus.local_mass.data)
        matrix = calculus.pattern.fill(kernel.cell_matrices(*fields, given=given))
        matrix.axpy(shift, self.mass, SAME_PATTERN)
        return matrix

    def _filled(self, of_kernel: Array, of_cells: Array) -> PETSc.Mat:
        self._room.setValuesCOO(np.r_[of_kernel, of_cells], PETSc.InsertMode.INSERT_VALUES)
        return self._room

    @cached_property
    def _room(self) -> PETSc.Mat:
        space, rows, columns = self.calculus.space, [], []
        for _, indices, starts in (self.kernel.sparsity.layout, space.sparsity.layout):
            rows.append(np.repeat(np.arange(space.local_size), np.diff(starts)))
            columns.append(indices)
        return sparse_matrix(
            space, *(space.global_numbers(np.concatenate(x)) for x in (rows, columns))
        )
