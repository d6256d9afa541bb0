"""Collective operations, and errors that all ranks share."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from femfg.arrays import Array
from femfg.errors import FemfgError

type Comm = MPI.Intracomm
WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF


def total(comm: Comm, local: ArrayLike, op: MPI.Op = MPI.SUM) -> Array:
    """Reduce an array over the ranks."""
    result = np.array(local, dtype=float)
    comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def dot(comm: Comm, a: Array, b: Array) -> float:
    return float(total(comm, np.vdot(a, b)))


def largest(comm: Comm, values: Array) -> float:
    """The maximum over all ranks, some of which may have no values. NaN counts as infinite."""
    local = np.max(values, initial=-np.inf)
    return float(total(comm, np.inf if np.isnan(local) else local, MPI.MAX))


def anywhere(comm: Comm, flags: ArrayLike) -> bool:
    return bool(comm.allreduce(bool(np.any(flags)), MPI.LOR))


def together[T](comm: Comm, work: Callable[[], T]) -> T:
    """Do work that involves no communication; if it fails on one rank, raise on all."""
    try:
        result, failure = work(), None
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.rank if failure else comm.size, MPI.MIN)
    if first == comm.size:
        return result
    # Not every exception survives pickling.
    plain = failure if isinstance(failure, FemfgError | OSError) else RuntimeError(repr(failure))
    shared = comm.bcast(plain, root=first)
    raise failure if comm.rank == first else shared  # type: ignore[misc]


def on_root[T](comm: Comm, work: Callable[[], T]) -> T:
    """Do work on rank 0, and give every rank its result or its error."""
    return comm.bcast(together(comm, lambda: work() if comm.rank == 0 else None))
