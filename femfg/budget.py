"""Refusing a problem that cannot fit, before any of it is built."""

import math
import os
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from femfg.case.case import Case
from femfg.case.game import (
    aggregates,
    has_exit,
    has_market,
    has_speed,
    is_constrained,
    populations,
    sees_density,
    variables,
)
from femfg.case.tracks import Tracks
from femfg.data.problem import Problem
from femfg.data.sightings import Sightings
from femfg.errors import InputError
from femfg.game.sweeps import FILL
from femfg.inverse.models.basis import FIRST_MODES
from femfg.inverse.observations.tracks import BATCH_ROOM, BATCHES
from femfg.inverse.plan import choose_method, needs_prior
from femfg.runtime.parallel import Comm, together

#: PETSc's indices are 32 bits wide in most builds.
MAX_DOFS = 2_000_000_000
#: In bytes, as measured.
_PER_TRACK_ROW, _PER_MODE_AND_NODE = 500, 64
#: What a process takes before it has any problem.
_BASE = 2.2e8
#: The space-time fields of a solve and of a fit; and the Krylov basis where transport dominates.
_FIELDS, _KRYLOV = (12, 17), 35
#: For each node of each population: the plans of assembly, and the integration of the inputs.
_PER_NODE = 2_500
#: The matrices of walkers reach neighbours' neighbours. Their law is evaluated in so many arrays of
#: up to so many bytes.
_WALKERS, _LAW_ARRAYS, _LAW_BYTES = 130, 150, 1.6e6
#: An integral takes its field and its dual vector. A kernel, and the planner's toll, also double
#: the history of Anderson's method.
_PER_INTEGRAL, _PER_KERNEL, _PLANNER = 2, 10, 18
#: The Krylov basis with a market, and with a final density.
_MARKET, _PLANNING = 105, 70
#: Switching couples the populations' matrices, and multigrid in space and time has many levels. As
#: multiples of one set of matrices.
_SWITCHING, _SCHUR = 2.6, 38
#: Tracks are summed in chunks, whose work space takes as much again as up to so many rows.
_CHUNK_ROWS = 1_000_000


def memory_per_rank(problem: Problem, ranks: int, others: Sequence[Problem] = ()) -> float:
    """An estimate of the peak, in bytes. docs/clusters.md compares it with measurements."""
    case, domain = problem.case, problem.domain
    steps, newton = case.time.steps or 1, _takes_newton(case)
    total = _for_game(problem, ranks, 1, steps, newton or _is_linearized([problem, *others]))
    meshed = not isinstance(domain.cells, tuple) and case.space.polygon is None
    if case.data and case.inverse.estimate_error and meshed and case.space.degree == 1:
        for finer in (1, 2**domain.dimension):  # The grids that estimate the error.
            total += _for_game(problem, ranks, finer, steps / 2, newton)
    if domain.dimension == 1 and case.time.stationary and case.solver.estimate_error:
        total += _for_game(problem, ranks, 2, steps, newton)
    return _BASE + total + _for_data(problem, domain.dofs(case.space.degree) / ranks)


def _takes_newton(case: Case) -> bool:
    """A queue is expected where an upwinded crowd slows itself."""
    queue = case.space.stabilization == "upwind" and _is_congested(case)
    needed = queue or is_constrained(case.game) or _is_elliptic(case)
    return case.solver.method == "newton" or (case.solver.method == "auto" and needed)


def _is_elliptic(case: Case) -> bool:
    """Whether it is likely to take the preconditioner of `game/schur.py`."""
    game = case.game
    others = game.populations or game.discount or has_exit(game) or _is_congested(case)
    bare = game.diffusion == 0 and "m" in variables(game, "coupling")
    return bare and not (others or case.time.stationary)


def _is_linearized(problems: Sequence[Problem]) -> bool:
    """Whether their fit takes the tangent or the adjoint of the whole game."""
    if problems[0].objective:
        return True
    return problems[0].inverting and choose_method(problems) != ("policy", True)


def _is_congested(case: Case) -> bool:
    return any(sees_density(game, "hamiltonian") for game in populations(case.game))


def _for_game(problem: Problem, ranks: int, finer: int, steps: float, linearized: bool) -> float:
    """Its fields, matrices and factors, on a mesh with so many times the cells."""
    case, domain, degree = problem.case, problem.domain, problem.case.space.degree
    count, congested = len(case.game.populations) or 1, _is_congested(case)
    dofs, cells = finer * domain.dofs(degree) / ranks, finer * domain.simplices / ranks
    cell_entries = cells * math.comb(degree + domain.dimension, degree) ** 2
    set_up = 80 * cell_entries + 60 * cells * math.comb(degree + 2 + domain.dimension, degree + 2)
    # A fit to the share of entries that is left once neighbouring cells are summed.
    nonzeros = cell_entries * (degree / (degree + 0.6)) ** (2 * domain.dimension - 2)
    upwind = case.space.stabilization == "upwind"
    field, budget = 8 * count * steps * dofs, 1e9 * case.solver.matrix_memory
    matrices, factors = field * (nonzeros / dofs + 2), 0.0
    fits = budget > (1 + FILL * ranks) * matrices
    if fits and domain.dimension == 1:
        factors = ranks * matrices
    elif fits and domain.dimension == 2 and upwind:
        # Nested dissection fills in n log n entries, which every rank holds.
        factors = ranks * field * max(5.7 * math.log2(ranks * dofs) - 26, 7)
    fields: float = _FIELDS[bool(case.data)] * (1 + congested) + _KRYLOV * (linearized and upwind)
    fields += _WALKERS * (linearized and has_speed(case.game))
    fields += _PLANNER * case.game.cooperative
    if is_constrained(case.game):
        fields += _MARKET if has_market(case.game) else _PLANNING
    for aggregate in aggregates(case.game).values():
        fields += (_PER_KERNEL if aggregate.kernel else _PER_INTEGRAL) / count
    set_up += _PER_NODE * count * dofs
    set_up += has_speed(case.game) * _LAW_ARRAYS * min(field, _LAW_BYTES)
    # A linearisation has its own A, and E unless that is its transpose; and B and C if they fit.
    discounted = any(own.discount for own in populations(case.game))
    sweeps = 1 + discounted + linearized * (1 + (congested or discounted))
    blocks = 2 * linearized * (matrices < budget)
    blocks += _SCHUR * _is_elliptic(case)
    if any(own.switch for own in populations(case.game)):
        matrices, fields = (1 + _SWITCHING) * matrices, fields + _FIELDS[0]
    return set_up + fields * field + sweeps * (min(matrices, budget) + factors) + blocks * matrices


def _for_data(problem: Problem, dofs: float) -> float:
    """The rows of tracks, which every rank reads, their batches, and the prior's first modes."""
    case, domain = problem.case, problem.domain
    rows = sum(len(data.times) for data in problem.data if isinstance(data, Tracks | Sightings))
    modes = min(FIRST_MODES[domain.dimension - 1], dofs) * len(case.inverse.knots or [0])
    modes *= len(case.game.populations) or 1
    batches = bool(rows) * min(BATCHES * (case.time.steps or 1) * dofs, BATCH_ROOM)
    total = _PER_TRACK_ROW * (rows + min(rows, _CHUNK_ROWS)) + 8 * domain.dimension * batches
    return total + needs_prior(problem) * _PER_MODE_AND_NODE * modes * dofs


def check_size(problems: Sequence[Problem], comm: Comm) -> None:
    problem = max(problems, key=lambda each: memory_per_rank(each, comm.size))
    dofs = problem.domain.dofs(problem.case.space.degree)
    if dofs > MAX_DOFS:
        raise InputError(f"space.cells: the limit is {MAX_DOFS:,} unknowns. Use fewer cells.")
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed = node.size * (
        _BASE + sum(memory_per_rank(each, comm.size, problems[1:]) - _BASE for each in problems)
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
