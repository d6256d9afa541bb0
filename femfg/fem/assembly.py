"""Assembly of UFL forms, for forms that are assembled thousands of times."""

import ctypes
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import scipy.sparse
import ufl
from petsc4py import PETSc

from femfg.arrays import Array, Indices
from femfg.fem.given import NOTHING, Given, GivenField, GivenTime
from femfg.fem.kernels import compile_kernel, split_by_rule
from femfg.fem.scatter import Scatter
from femfg.fem.space import NodalSpace
from femfg.runtime import clock

#: The kernels take up to this many steps at once.
LANES = 8


class Kernel:
    """A form over the cells, as a function of the fields that are passed for `inputs`.

    With `times`, each field has a row for each of them, and so has the result. The form is compiled
    at its first use. Integrals that hold no field and no time are assembled once for their numbers.
    """

    def __init__(
        self, space: NodalSpace, form: ufl.Form, inputs: Sequence[dolfinx.fem.Function] = ()
    ) -> None:
        form, steady = split_steady(form)
        form, rest = split_by_rule(form)
        self._steady = None if steady is None else Kernel(space, steady)
        self._rest = None if rest is None else Kernel(space, rest, inputs)
        self._space, self._form, self._inputs = space, form, list(inputs)
        self._kept: dict[Scatter, tuple[bytes, Array]] = {}

    def local_integral(
        self, *fields: Array, given: Given = NOTHING, times: Array | None = None
    ) -> Array:
        """A form with no argument, over this rank's cells."""
        return self.run(fields, given, times, self._space.into_number)[..., 0]

    def vector(self, *fields: Array, given: Given = NOTHING, times: Array | None = None) -> Array:
        space = self._space
        return space.accumulate(self.run(fields, given, times, space.into_nodes))

    def cell_matrices(self, *fields: Array, given: Given = NOTHING) -> Array:
        """The entries that `Pattern.fill` sums."""
        return self.run(fields, given, None, self._space.side_by_side)

    def local_matrix(self, *fields: Array, given: Given = NOTHING) -> scipy.sparse.csr_array:
        return self._space.with_entries(self.run(fields, given, None, self._space.into_matrix))

    def run(
        self, fields: Sequence[Array], given: Given, times: Array | None, scatter: Scatter,
        out: Array | None = None, shift: tuple[Array, Array] | None = None,
    ) -> Array:  # fmt: skip
        """Sum the cells' tensors, into `out` or a new array.

        A `shift` adds a row of entries, times a factor for each time.
        """
        space, (loop, used, gather) = self._space, self._compiled
        shape = () if times is None else (len(times),)
        if out is None:
            out = np.empty((*shape, scatter.width))
        rows = [self._constants(given, times)]
        for source in used:
            if isinstance(source, int):
                rows += self._parts(fields[source])
            elif isinstance(source, GivenField):
                rows += self._parts(given.read(source, times))
            else:
                rows.append(source.x.array)
        start = None
        if self._steady is not None:
            base = self._steady.kept(given, scatter)
            start = base, *(shift or (base, np.zeros(shape)))
        elif shift:
            start = np.zeros(scatter.width), *shift
        table = np.array([_describe(array) for array in (*rows, out)], np.int64)
        room = LANES * (int(table[:-1, 2].sum()) + scatter.room + 1)
        if len(space.scratch) < room:
            space.scratch = np.empty(room)
        corners = space.mesh.corners
        loop(
            1 if times is None else len(times), corners.ctypes.data, 3 * corners.shape[1],
            table.ctypes.data, len(rows), gather.ctypes.data, scatter.record.ctypes.data,
            table[-1].ctypes.data,
            *([part.ctypes.data for part in start] if start else [None] * 3),
            space.scratch.ctypes.data,
        )  # fmt: skip
        if self._rest is not None:
            out += self._rest.run(fields, given, times, scatter)
        return out

    def kept(self, given: Given, scatter: Scatter) -> Array:
        """The sums of a form that depends on numbers alone."""
        numbers = self._constants(given, None).tobytes()
        if self._kept.get(scatter, [None])[0] != numbers:
            self._kept[scatter] = numbers, self.run([], given, None, scatter)
        return self._kept[scatter][1]

    def _constants(self, given: Given, times: Array | None) -> Array:
        parts = [given.read(constant, times) for constant in self._form.constants()]
        shape = () if times is None else (len(times),)
        parts = [np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts]
        return as_rows(np.concatenate([*parts, np.zeros((*shape, 1))], axis=-1))

    def _parts(self, field: Array) -> list[Array]:
        """The loop puts them side by side."""
        space = self._space
        return [as_rows(field)] + ([space.halo.ghosts(field)] if space.comm.size > 1 else [])

    @cached_property
    @clock.paused()
    def _compiled(self) -> tuple[Any, list[Any], Indices]:
        """The loop; for each coefficient, its place in `inputs` or itself; the gather."""
        library, positions = compile_kernel(self._space.comm, self._form)
        size, address = ctypes.c_int64, ctypes.c_void_p
        library.cell_loop.argtypes = [size, address, size, address, size, *[address] * 7]
        coefficients = [self._form.coefficients()[i] for i in positions]
        places = {id(function): place for place, function in enumerate(self._inputs)}
        starts = np.cumsum([0, *(len(f.x.array) for f in coefficients)])
        tables = [_cell_entries(f) + start for f, start in zip(coefficients, starts, strict=False)]
        gather = np.hstack([self._space.cell_nodes[:, :0], *tables]).astype(np.int32, order="C")
        return library.cell_loop, [places.get(id(f), f) for f in coefficients], gather


def split_steady(form: ufl.Form) -> tuple[ufl.Form, ufl.Form | None]:
    """The integrals that hold a field or the time, and the others if there are both."""

    def varies(integral: Any) -> bool:
        return bool(ufl.algorithms.extract_type(integral.integrand(), (ufl.Coefficient, GivenTime)))

    if len(integrals := form.integrals()) == 1:
        return form, None
    varying = list(filter(varies, integrals))
    steady = [integral for integral in integrals if not any(integral is each for each in varying)]
    return (ufl.Form(varying), ufl.Form(steady)) if varying and steady else (form, None)


def as_rows(array: Array) -> Array:
    """With the entries of each row next to each other."""
    if array.dtype == float and array.strides[-1] == 8:
        return array
    return np.ascontiguousarray(array, float)


def _describe(array: Array) -> tuple[int, int, int]:
    """As the C loop's `Rows`."""
    return array.ctypes.data, array.strides[0] // 8 if array.ndim > 1 else 0, array.shape[-1]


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


def _cell_entries(function: dolfinx.fem.Function) -> Indices:
    """For each cell, the entries of `function.x.array` in the order that a kernel expects."""
    dofmap = function.function_space.dofmap
    nodes = dofmap.list.reshape(-1, dofmap.dof_layout.num_dofs)
    entries = dofmap.bs * nodes[:, :, None] + np.arange(dofmap.bs)
    return entries.reshape(len(nodes), nodes.shape[1] * dofmap.bs)
