"""Sparse LU factors of many matrices that have one pattern, as the steps of a sweep do.

PETSc would order, analyse and index each matrix on its own. Here they share all that, and several
are factorised at once. Like PETSc's, this LU does not pivot. Every rank holds the whole factors,
and each solve gathers the whole vector, which for small systems beats distributing them.
"""

import ctypes
from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from femfg.arrays import Array, Indices
from femfg.errors import BreakdownError, Stop
from femfg.fem.linear.algebra import ordering
from femfg.runtime import jit
from femfg.runtime.parallel import Comm, on_root

#: The most columns of a panel, and the matrices that are factorised at once.
_PANEL, _LANES = 4, 4
#: Of the multipliers in L and U.
_LARGEST = 10.0


class Elimination:
    """The order of the unknowns, and the pattern of the factors, for matrices `like` this one."""

    def __init__(self, like: PETSc.Mat, dimension: int, by_ranks: bool = False) -> None:
        """`by_ranks` puts the interior of each rank first, and the interface between them last."""
        self.comm, self.size = like.comm.tompi4py(), like.getSize()[0]
        self._library = load_library(self.comm)
        rows, columns = self._gather(*positions(like))
        graph = csr_array((np.ones(len(rows)), (rows, columns)), (self.size,) * 2)
        parts = _parts(like.getOwnershipRanges() if by_ranks else [0, self.size], rows, columns)
        order = on_root(self.comm, lambda: _ordering(graph, parts, dimension))
        #: Where each of these parts starts in that order, and where the last ends.
        self.part_starts = np.cumsum([0, *map(len, parts)])
        self._rank = np.argsort(order)
        by_rows = self._fill_in(graph[order][:, order])
        self._columns = by_columns = by_rows.tocsc()
        #: The numbers in the factors of one matrix.
        self.width = 2 * by_columns.nnz + self.size
        panels = _panels(by_columns.indptr, by_columns.indices)
        panels = np.union1d(panels, self.part_starts)
        #: The same as `part_starts`, in panels.
        self.part_panels = np.searchsorted(panels, self.part_starts)
        beyond = by_columns[:, panels[1:] - 1]
        arrays = (
            by_columns.indptr, by_columns.indices, by_rows.indptr, by_rows.indices, panels,
            beyond.indptr, beyond.indices,
        )  # fmt: skip
        self._arrays = [array.astype(np.int32) for array in arrays]
        pointers = (array.ctypes.data for array in self._arrays)
        #: As elimination.c's `Pattern`.
        self.pattern = np.array([self.size, len(panels) - 1, *pointers], np.int64)
        #: A whole vector in the order of elimination; the way there, and this rank's entries in it.
        self.whole = PETSc.Vec().createSeq(self.size, comm=PETSc.COMM_SELF)
        sources = PETSc.IS().createGeneral(order.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        self.gather = PETSc.Scatter().create(like.createVecRight(), sources, self.whole, None)
        self.own = self._rank[slice(*like.getOwnershipRange())].astype(np.int32)
        self.substitute = ctypes.cast(self._library.substitute, ctypes.c_void_p).value

    def places(self, rows: Indices, columns: Indices) -> Indices:
        """Where in the factors the entries of all ranks belong, given this rank's positions."""
        i, j = (self._rank[each] for each in self._gather(rows, columns))
        lower, size = self._columns, self.size
        keys = size * np.repeat(np.arange(size), np.diff(lower.indptr)) + lower.indices
        below = np.searchsorted(keys, size * np.minimum(i, j) + np.maximum(i, j))
        return np.where(i == j, 2 * lower.nnz + i, below + lower.nnz * (i < j)).astype(np.int32)

    def factorize(self, entries: Array, places: Indices, factors: np.ndarray) -> bool:
        """Fill a row of `factors` from each row of this rank's entries.

        Return whether they are stable: whether threshold pivoting would have accepted every pivot.
        If not, each solve checks its residual, and refines its answer if need be.
        """
        whole = np.ascontiguousarray(*self._gather(entries))
        single = factors.dtype == np.float32
        work = np.empty((self.width + 3 * self.size, 1 if single else _LANES))
        library = load_library(self.comm, single) if single else self._library
        largest = library.factorize(
            self.pattern.ctypes.data, len(whole), whole.ctypes.data, len(places),
            places.ctypes.data, factors.ctypes.data, work.ctypes.data,
        )  # fmt: skip
        inverse = factors[:, -self.size :]
        if not (np.isfinite(inverse).all() and inverse.all()):
            if not np.isfinite(whole).all():
                raise BreakdownError(Stop.NOT_FINITE, "the matrix of a time step is not finite")
            raise BreakdownError(Stop.LINEAR_SOLVER, "the matrix of a time step has a zero pivot")
        return bool(largest <= _LARGEST)

    def _gather(self, *arrays: np.ndarray) -> list[np.ndarray]:
        if self.comm.size == 1:
            return list(arrays)
        return [np.concatenate(self.comm.allgather(array), axis=-1) for array in arrays]

    def _fill_in(self, matrix: csr_array) -> csr_array:
        """The pattern of L. The first pass counts its entries."""
        arrays = [matrix.indptr, matrix.indices, *np.zeros((3, self.size + 1))]
        *_, starts = arrays = [array.astype(np.int32) for array in arrays]
        self._library.fill_in(self.size, *(array.ctypes.data for array in arrays), None)
        left = np.empty(starts[-1], np.int32)
        self._library.fill_in(self.size, *(array.ctypes.data for array in (*arrays, left)))
        return csr_array((np.ones(len(left), bool), left, starts), matrix.shape)


def load_library(comm: Comm, single: bool = False) -> ctypes.PyDLL:
    """In `single` precision, it factorises one matrix at a time."""
    real, lanes = ("float", 1) if single else ("double", _LANES)
    library = jit.compile_file(comm, __file__, f"typedef {real} real;\n#define LANES {lanes}\n")
    size, address = ctypes.c_int64, ctypes.c_void_p
    library.fill_in.argtypes = [size, *[address] * 6]
    library.factorize.argtypes = [address, size, address, size, *[address] * 3]
    library.factorize.restype = ctypes.c_double
    library.substitute.argtypes = [address, address, size, address]
    library.forward.argtypes = [address, address, size, size, address]
    library.backward.argtypes = [*[address] * 3, size, size, address]
    return library


def positions(matrix: PETSc.Mat) -> tuple[Indices, Indices]:
    """The global row and column of each of this rank's entries."""
    starts, columns, _ = matrix.getValuesCSR()
    return np.repeat(np.arange(*matrix.getOwnershipRange()), np.diff(starts)), columns


def _parts(ranges: Sequence[int], rows: Indices, columns: Indices) -> list[Indices]:
    """The unknowns of each rank that touch no later rank, and then all the others."""
    part = np.repeat(np.arange(len(ranges) - 1), np.diff(ranges))
    part[rows[part[rows] < part[columns]]] = len(ranges) - 1
    return [np.flatnonzero(part == number) for number in range(len(ranges))]


def _ordering(graph: csr_array, parts: list[Indices], dimension: int) -> Indices:
    filled = (part for part in parts if len(part))
    return np.concatenate([part[_least_fill(graph[part][:, part], dimension)] for part in filled])


def _least_fill(graph: csr_array, dimension: int) -> Indices:
    pattern = (part.astype(PETSc.IntType) for part in (graph.indptr, graph.indices))
    matrix = PETSc.Mat().createAIJ(graph.shape, csr=(*pattern, graph.data), comm=PETSc.COMM_SELF)
    return np.array(matrix.getOrdering(ordering(dimension))[0].indices)


def _panels(starts: Indices, below: Indices) -> Indices:
    """Where they start. A column joins the one before it if that has it and its indices alone."""
    counts, columns = np.diff(starts), np.arange(len(starts) - 1)
    firsts = np.append(below, -1)[starts[:-2]]
    joins = np.r_[False, (counts[:-1] == counts[1:] + 1) & (firsts == columns[1:])]
    place = columns - np.maximum.accumulate(np.where(joins, 0, columns))
    return np.append(np.flatnonzero(place % _PANEL == 0), len(columns))
