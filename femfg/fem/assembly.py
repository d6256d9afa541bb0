"""Assembly of UFL forms, for forms that are assembled thousands of times."""

import ctypes
import math
from abc import ABC, abstractmethod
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
from femfg.fem.scatter import Scatter, Sparsity
from femfg.fem.space import NodalSpace
from femfg.runtime import clock

#: The kernels take up to this many steps at once.
LANES = 8


class Loop:
    """A compiled `cell_loop`, with each cell's places in the fields, and its geometry."""

    def __init__(self, library: ctypes.PyDLL, gather: Indices, geometry: Array) -> None:
        size, address = ctypes.c_int64, ctypes.c_void_p
        library.cell_loop.argtypes = [size, address, size, address, size, *[address] * 7]
        self.run, self.gather, self.geometry = library.cell_loop, gather, geometry


class Kernel(ABC):
    """A sum of small tensors, as a function of some fields and of what is `given`.

    With `times`, each field has a row for each of them, and so has the result.
    """

    def __init__(self, space: NodalSpace) -> None:
        self._space = space

    @property
    @abstractmethod
    def positions(self) -> tuple[Indices, Indices]:
        """For a matrix: the local row and the column of each entry of each tensor."""

    @property
    @abstractmethod
    def wide(self) -> bool:
        """Whether its matrix couples nodes that share no cell."""

    @property
    @abstractmethod
    def sparsity(self) -> Sparsity: ...

    def local_integral(
        self, *fields: Array, given: Given = NOTHING, times: Array | None = None
    ) -> Array:
        """This rank's share of a number."""
        return self.run(fields, given, times, self._into_number)[..., 0]

    def vector(self, *fields: Array, given: Given = NOTHING, times: Array | None = None) -> Array:
        return self._space.accumulate(self.run(fields, given, times, self._into_nodes))

    def local_matrix(self, *fields: Array, given: Given = NOTHING) -> scipy.sparse.csr_array:
        return self.sparsity.matrix(self.run(fields, given, None, self.sparsity.scatter))

    def run(
        self, fields: Sequence[Array], given: Given, times: Array | None, scatter: Scatter,
        out: Array | None = None, shift: tuple[Array, Array] | None = None,
    ) -> Array:  # fmt: skip
        """Sum the tensors, into `out` or a new array.

        A `shift` adds a row of entries, times a factor for each time.
        """
        space, loop, shape = self._space, self._loop, () if times is None else (len(times),)
        rows, start = self._inputs(fields, given, times), None
        if out is None:
            out = np.empty((*shape, scatter.width))
        if (base := self._steady_sums(given, scatter)) is not None:
            start = base, *(shift or (base, np.zeros(shape)))
        elif shift:
            start = np.zeros(scatter.width), *shift
        table = np.array([_describe(array) for array in (*rows, out)], np.int64)
        room = LANES * (int(table[:-1, 2].sum()) + scatter.room + 1)
        if len(space.scratch) < room:
            space.scratch = np.empty(room)
        loop.run(
            1 if times is None else len(times), loop.geometry.ctypes.data,
            math.prod(loop.geometry.shape[1:]), table.ctypes.data, len(rows),
            loop.gather.ctypes.data, scatter.record.ctypes.data, table[-1].ctypes.data,
            *([part.ctypes.data for part in start] if start else [None] * 3),
            space.scratch.ctypes.data,
        )  # fmt: skip
        return out

    @property
    @abstractmethod
    def _into_number(self) -> Scatter: ...

    @property
    @abstractmethod
    def _into_nodes(self) -> Scatter: ...

    @property
    @abstractmethod
    def _loop(self) -> Loop: ...

    @abstractmethod
    def _inputs(self, fields: Sequence[Array], given: Given, times: Array | None) -> list[Array]:
        """The constants, and then the fields that the loop gathers from."""

    def _steady_sums(self, given: Given, scatter: Scatter) -> Array | None:
        """What the loop leaves out, because it is the same at all times."""
        return None

    def _parts(self, field: Array) -> list[Array]:
        """The loop puts them side by side."""
        space = self._space
        return [as_rows(field)] + ([space.halo.ghosts(field)] if space.comm.size > 1 else [])


class FormKernel(Kernel):
    """A UFL form over the cells, whose fields are its `inputs`. It is compiled at its first use.

    Integrals that hold no field and no time are assembled once for their numbers.
    """

    def __init__(
        self, space: NodalSpace, form: ufl.Form, inputs: Sequence[dolfinx.fem.Function] = ()
    ) -> None:
        super().__init__(space)
        form, steady = split_steady(form)
        self._form, rest = split_by_rule(form)
        self._steady = None if steady is None else FormKernel(space, steady)
        self._rest = None if rest is None else FormKernel(space, rest, inputs)
        self._places = {id(function): place for place, function in enumerate(inputs)}
        self._functions = inputs  # They are known by their identity, so they must stay alive.
        self._kept: dict[Scatter, tuple[bytes, Array]] = {}

    @property
    def positions(self) -> tuple[Indices, Indices]:
        return cell_positions(self._space)

    @property
    def wide(self) -> bool:
        return False

    @property
    def sparsity(self) -> Sparsity:
        return self._space.sparsity

    def cell_matrices(self, *fields: Array, given: Given = NOTHING) -> Array:
        """The entries that `Pattern.fill` sums."""
        return self.run(fields, given, None, self._space.side_by_side)

    def run(
        self, fields: Sequence[Array], given: Given, times: Array | None, scatter: Scatter,
        out: Array | None = None, shift: tuple[Array, Array] | None = None,
    ) -> Array:  # fmt: skip
        out = super().run(fields, given, times, scatter, out, shift)
        if self._rest is not None:
            out += self._rest.run(fields, given, times, scatter)
        return out

    @property
    def _into_number(self) -> Scatter:
        return self._space.into_number

    @property
    def _into_nodes(self) -> Scatter:
        return self._space.into_nodes

    def _inputs(self, fields: Sequence[Array], given: Given, times: Array | None) -> list[Array]:
        rows = [given.packed(self._form.constants(), times)]
        for function in self._compiled[1]:
            if id(function) in self._places:
                rows += self._parts(fields[self._places[id(function)]])
            elif isinstance(function, GivenField):
                rows += self._parts(given.read(function, times))
            else:
                rows.append(function.x.array)
        return rows

    def _steady_sums(self, given: Given, scatter: Scatter) -> Array | None:
        if (steady := self._steady) is None:
            return None
        numbers = given.packed(steady._form.constants(), None).tobytes()
        if self._kept.get(scatter, [None])[0] != numbers:
            self._kept[scatter] = numbers, steady.run([], given, None, scatter)
        return self._kept[scatter][1]

    @cached_property
    @clock.paused()
    def _compiled(self) -> tuple[ctypes.PyDLL, list[Any]]:
        """With the coefficients that it reads."""
        library, positions = compile_kernel(self._space.comm, self._form)
        return library, [self._form.coefficients()[i] for i in positions]

    @cached_property
    def _loop(self) -> Loop:
        space, (library, used) = self._space, self._compiled
        handed = (id(f) in self._places or isinstance(f, GivenField) for f in used)
        sizes = [
            space.local_size if h else len(f.x.array) for f, h in zip(used, handed, strict=True)
        ]
        starts = np.cumsum([0, *sizes])
        tables = [_cell_entries(f) + start for f, start in zip(used, starts, strict=False)]
        gather = np.hstack([space.cell_nodes[:, :0], *tables]).astype(np.int32, order="C")
        return Loop(library, gather, space.mesh.corners)


def cell_positions(space: NodalSpace) -> tuple[Indices, Indices]:
    nodes, width = space.cell_nodes, space.element.dim
    return np.repeat(nodes, width, axis=1), np.tile(nodes, width)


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
    """The sparsity that all matrices over the cells of a space share."""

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
