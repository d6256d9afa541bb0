"""Assembly of UFL forms, for forms that are assembled thousands of times.

The element kernels are the ones that DOLFINx compiles. Only its loop over cells is replaced, by
one that looks nothing up: the tests hold the two against each other.
"""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
import scipy.sparse
import ufl
from petsc4py import PETSc

from femfg.discretization.space import NodalSpace
from femfg.model.arrays import Array, Indices
from femfg.runtime import clock, jit

_DECLARATION = """void cell_loop(uintptr_t, int64_t, const double *, int, const double *,
    const double *, const int32_t *, int, const int32_t *, int, double *);"""


class Kernel:
    """A form over the cells, as a function of the fields that are given for `inputs`.

    Its other coefficients and its constants are read afresh at each call.
    """

    def __init__(
        self, space: NodalSpace, form: ufl.Form, inputs: Sequence[dolfinx.fem.Function] = ()
    ) -> None:
        self._space = space
        with clock.paused():
            self._library = jit.compile_library(
                space.comm, Path(__file__).with_name("cell_loop.c"), _DECLARATION
            )
            self._address, coefficients = _compile(space, form)
        self._constants = [constant.value.reshape(-1) for constant in form.constants()]

        # The coefficients lie side by side in one buffer, so that one table gathers them all.
        starts = np.cumsum([0, *(len(f.x.array) for f in coefficients)])
        self._buffer = np.zeros(starts[-1] + 1)
        views = {f: self._buffer[starts[i] : starts[i + 1]] for i, f in enumerate(coefficients)}
        self._inputs = [views.pop(function, None) for function in inputs]
        self._others = list(views.items())
        tables = [_cell_entries(f) + start for f, start in zip(coefficients, starts, strict=False)]
        self._gather = np.hstack([space.cell_nodes[:, :0], *tables]).astype(np.int32, order="C")
        corners = space.mesh.corners
        self._cells = (len(corners), self._pointer(corners), 3 * corners.shape[1])
        self._coefficients = (
            self._pointer(self._buffer),
            self._pointer(self._gather, "int32_t[]"),
            self._gather.shape[1],
        )
        self._nodes = self._pointer(np.ascontiguousarray(space.cell_nodes), "int32_t[]")

    def local_integral(self, *fields: Array) -> float:
        """A form with no argument, over this rank's cells."""
        return float(self._run(fields, np.empty(self._cells[0]), 1).sum())

    def vector(self, *fields: Array) -> Array:
        out = np.zeros(self._space.local_size)
        return self._space.accumulate(self._run(fields, out, self._space.element.dim, self._nodes))

    def cell_matrices(self, *fields: Array) -> Array:
        """The entries that `Pattern.fill` sums."""
        size = self._space.element.dim**2
        return self._run(fields, np.empty(self._cells[0] * size), size)

    def local_matrix(self, *fields: Array) -> scipy.sparse.csr_array:
        return self._space.local_matrix(self.cell_matrices(*fields))

    def _run(self, fields: Sequence[Array], out: Array, size: int, scatter: Any = None) -> Array:
        if not self._address:
            out[:] = 0.0
            return out
        space, null = self._space, self._library.ffi.NULL
        for view, field in zip(self._inputs, fields, strict=True):
            if view is not None:
                view[:] = field if space.comm.size == 1 else space.with_ghosts(field)
        for function, view in self._others:
            view[:] = function.x.array
        constants = self._pointer(np.concatenate(self._constants)) if self._constants else null
        self._library.lib.cell_loop(
            self._address, *self._cells, constants, *self._coefficients,
            scatter or null, size, self._pointer(out),
        )  # fmt: skip
        return out

    def _pointer(self, array: np.ndarray, ctype: str = "double[]") -> Any:
        return self._library.ffi.from_buffer(ctype, array)


class Pattern:
    """The sparsity that all matrices on a space share."""

    def __init__(self, space: NodalSpace) -> None:
        nodes = space.global_numbers(space.cell_nodes).astype(PETSc.IntType)
        width = nodes.shape[1]
        self._matrix = sparse_matrix(space, np.repeat(nodes, width), np.tile(nodes, width).ravel())

    def fill(self, cell_matrices: Array) -> PETSc.Mat:
        """Sum cell matrices into a matrix that the next call overwrites."""
        self._matrix.setValuesCOO(cell_matrices, PETSc.InsertMode.INSERT_VALUES)
        return self._matrix

    def matrix(self, cell_matrices: Array) -> PETSc.Mat:
        return self.fill(cell_matrices).duplicate(copy=True)

    def slim_matrix(self) -> PETSc.Mat:
        """A matrix to copy into, which shares its column indices and so takes a third less room."""
        like, (own, (starts, columns)) = self._matrix, self._indices
        blocks: Any = (*own, np.zeros(len(own[1])))
        if like.comm.size > 1:  # PETSc may renumber the other ranks' columns in place.
            blocks = blocks, (starts, columns.copy(), np.zeros(len(columns)))
        return PETSc.Mat().createAIJWithArrays(like.getSizes(), blocks, comm=like.comm)

    @cached_property
    def _indices(self) -> list[tuple[Any, Any]]:
        """The CSR indices of this rank's own columns, and of the others."""
        starts, columns, _ = self._matrix.getValuesCSR()
        first, last = self._matrix.getOwnershipRange()
        own = (first <= columns) & (columns < last)
        return [
            (np.r_[0, np.cumsum(kept)][starts].astype(starts.dtype), columns[kept] - offset)
            for kept, offset in ((own, first), (~own, 0))
        ]


def distributed(space: NodalSpace, local: scipy.sparse.sparray) -> PETSc.Mat:
    """The sum of every rank's matrix over its nodes and their ghosts."""
    entries, number = local.tocoo(), space.global_numbers
    matrix = sparse_matrix(space, number(entries.row), number(entries.col))
    matrix.setValuesCOO(entries.data)
    return matrix


def sparse_matrix(space: NodalSpace, rows: Indices, columns: Indices) -> PETSc.Mat:
    """A matrix with room at these global positions, for `setValuesCOO` to fill."""
    sizes = (space.size, space.dofs)
    matrix = PETSc.Mat().create(space.comm)
    matrix.setSizes((sizes, sizes))
    matrix.setType(PETSc.Mat.Type.AIJ)
    matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
    return matrix


def _compile(space: NodalSpace, form: ufl.Form) -> tuple[int, list[dolfinx.fem.Function]]:
    """The address of the kernel, or 0 for a vanishing form, and the coefficients that it reads."""
    if ufl.algorithms.expand_derivatives(form).empty():
        return 0, []
    compiled = jit.compile_form(space.comm, form)
    ufcx = compiled.ufcx_form
    if ufcx.form_integral_offsets[1] == 0:
        return 0, []
    assert ufcx.form_integral_offsets[1] == 1, "FFCx merges all cell integrals into one kernel"
    kernel = ufcx.form_integrals[0].tabulate_tensor_float64
    positions = ufcx.original_coefficient_positions
    used = [form.coefficients()[positions[i]] for i in range(ufcx.num_coefficients)]
    return int(compiled.module.ffi.cast("uintptr_t", kernel)), used


def _cell_entries(function: dolfinx.fem.Function) -> Indices:
    """For each cell, the entries of `function.x.array` in the order that a kernel expects."""
    dofmap = function.function_space.dofmap
    nodes = dofmap.list.reshape(-1, dofmap.dof_layout.num_dofs)
    entries = dofmap.bs * nodes[:, :, None] + np.arange(dofmap.bs)
    return entries.reshape(len(nodes), nodes.shape[1] * dofmap.bs)
