"""Refusing a problem that cannot fit, before any of it is built."""

import math
import os
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from femfg.case.tracks import Tracks
from femfg.data.problem import Problem
from femfg.errors import InputError
from femfg.inverse.plan import needs_prior
from femfg.inverse.reduced.basis import FIRST_MODES
from femfg.runtime.parallel import Comm, together

#: PETSc's indices are 32 bits wide in most builds.
MAX_DOFS = 2_000_000_000
#: In bytes, as measured. The second allows for the modes to double in number.
_PER_TRACK_ROW, _PER_MODE_AND_NODE = 500, 160
#: What a process takes before it has any problem.
_BASE = 2.5e8
#: Tracks are summed in chunks, whose work space takes as much again as up to so many rows.
_CHUNK_ROWS = 1_000_000


def memory_per_rank(problem: Problem, ranks: int) -> float:
    """An estimate of the peak, in bytes. docs/clusters.md compares it with measurements."""
    case, domain, degree = problem.case, problem.domain, problem.case.space.degree
    steps, count = case.time.steps or 1, len(case.game.populations) or 1
    dofs, cells = domain.dofs(degree) / ranks, domain.simplices / ranks
    nodes_per_cell = math.comb(degree + domain.dimension, degree)
    cell_entries = cells * nodes_per_cell**2
    # A fit to the share of entries that is left once neighbouring cells are summed.
    nonzeros = cell_entries * (degree / (degree + 0.6)) ** (2 * domain.dimension - 2)
    matrices = min(count * steps * 8 * (nonzeros + 2 * dofs), 1e9 * case.solver.matrix_memory)
    fields = (17 if case.data else 12) * 8 * dofs * steps
    set_up = 80 * cell_entries + 60 * cells * math.comb(degree + 2 + domain.dimension, degree + 2)
    return _BASE + set_up + matrices + count * fields + _for_data(problem, dofs)


def _for_data(problem: Problem, dofs: float) -> float:
    """The rows of tracks, which every rank reads, and the first modes of the error bar."""
    case, domain = problem.case, problem.domain
    rows = sum(len(data.times) for data in problem.data if isinstance(data, Tracks))
    modes = min(FIRST_MODES[domain.dimension - 1], dofs) * len(case.inverse.knots or [0])
    modes *= len(case.game.populations) or 1
    rows += min(rows, _CHUNK_ROWS)
    return _PER_TRACK_ROW * rows + needs_prior(problem) * _PER_MODE_AND_NODE * modes * dofs


def check_size(problems: Sequence[Problem], comm: Comm) -> None:
    problem = max(problems, key=lambda each: memory_per_rank(each, comm.size))
    dofs = problem.domain.dofs(problem.case.space.degree)
    if dofs > MAX_DOFS:
        raise InputError(f"space.cells: the limit is {MAX_DOFS:,} unknowns. Use fewer cells.")
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed = node.size * (
        _BASE + sum(memory_per_rank(each, comm.size) - _BASE for each in problems)
    )
    node.Free()

    others = f", with {len(problems) - 1} more experiments," * (len(problems) > 1)

    def check() -> None:
        if needed > (available := machine_memory()):
            raise InputError(
                f"{dofs:,} unknowns over {problem.case.time.steps or 1:,} steps{others} need about "
                f"{needed / 1e9:,.1f} GB of memory on this machine, which has "
                f"{available / 1e9:.1f}. Lower space.cells, space.degree or time.steps, "
                "or use more machines."
            )

    together(comm, check)


def machine_memory() -> float:
    """Physical memory, or a container's limit if that is lower."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        path = Path("/sys/fs/cgroup", name)
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)
