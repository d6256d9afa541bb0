"""The setting of a run: its ranks, its listeners and its resources."""

import gc
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from petsc4py import PETSc
from threadpoolctl import ThreadpoolController

from femfg.activity import announce, heard, mention
from femfg.budget import check_size
from femfg.data.problem import Problem
from femfg.fem.calculus import Calculus
from femfg.fem.mesh import build_mesh
from femfg.fem.space import NodalSpace
from femfg.fem.time_grid import TimeGrid
from femfg.game.coupled import CoupledSystem
from femfg.game.linearization import Equations
from femfg.results.checkpoints import Checkpoints
from femfg.results.start import read_start
from femfg.runtime import clock, options
from femfg.runtime.helpers import Helpers
from femfg.runtime.parallel import SELF, Comm
from femfg.solvers.history import History, Listener, Record, mention_iteration
from femfg.solvers.state import State

_THREADS = ThreadpoolController()
#: With so many unknowns on a rank, building the mesh takes seconds.
_LARGE = 100_000
#: A game holds a dozen communicators in cycles, and MPICH has about 2,000. Python's own collections
#: are too rare for that, so there is one after so many games.
_GAMES, _COLLECTED = itertools.count(1), 50


@dataclass(frozen=True)
class Session:
    comm: Comm
    #: Called on every rank with the record of each iteration.
    progress: Callable[[Record], None] | None = None
    checkpoints: Checkpoints | None = None
    helpers: Helpers = field(default_factory=Helpers)

    @property
    def ranks(self) -> int:
        return self.comm.size * self.helpers.size

    @contextmanager
    def running(self, *problems: Problem) -> Iterator[None]:
        check_size(problems, self.comm)
        # The ranks are the parallelism; BLAS threads on top of them only get in the way.
        chosen = {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"} & os.environ.keys()
        # PETSc frees parallel objects only when all ranks ask it to.
        PETSc.garbage_cleanup(self.comm)
        with (
            _THREADS.limit(limits=None if chosen else 1),
            options.overrides(
                {k: v for each in problems for k, v in each.case.solver.petsc.items()}
            ),
            np.errstate(all="ignore"),  # A diverging iterate is found by its norm.
        ):
            yield

    @clock.stage("Set-up")
    def discretize(
        self, problem: Problem, others: Sequence[CoupledSystem] = (), grid: TimeGrid | None = None
    ) -> CoupledSystem:
        """It shares the finite elements of any of the `others` that has the same."""
        case, domain = problem.case, problem.domain
        if not next(_GAMES) % _COLLECTED:
            gc.collect()
            PETSc.garbage_cleanup(self.comm)
        kind = case.space.degree, case.space.stabilization == "upwind"
        plain = case.solver.linear == "petsc"
        for calculus in (other.calculus for other in others):
            if (calculus.space.degree, calculus.lumped, calculus.plain) == (
                *kind,
                plain,
            ) and domain.is_meshed_as(calculus.space.domain):
                break
        else:
            if (dofs := domain.dofs(case.space.degree)) > _LARGE * self.comm.size:
                announce(f"Setting up: a mesh with {dofs:,} unknowns")
            calculus = Calculus(NodalSpace(build_mesh(domain, self.comm), *kind), kind[1], plain)
        mention("Setting up: the equations")
        grid = grid or TimeGrid.build(case.time, problem.moments(), problem.switches)
        system = CoupledSystem(problem, calculus, grid)
        known = problem.blind() if problem.inverting else problem
        system.helpers, system.recipe = self.helpers, partial(_twin, known, grid)
        if case.solver.start is not None:
            system.begin_at(partial(read_start, problem, system))
        return system

    def begin(
        self,
        systems: Sequence[CoupledSystem],
        state: State,
        limit: int,
        listeners: Sequence[Listener] = (),
    ) -> History:
        """Begin the main iteration from `state`, or put the checkpoint into it."""
        listeners = [*listeners, self._report]
        if self.checkpoints is None:
            return History(limit, listeners)
        spaces = [system.space for system in systems]
        records = self.checkpoints.restore(spaces, state)
        history = History(limit, [*listeners, self.checkpoints], records)
        self.checkpoints.follow(spaces, state, history)
        return history

    def aside(self, limit: int, *listeners: Listener) -> History:
        """The history of a solve that only serves the main one."""
        return History(limit, [mention_iteration, *listeners, *filter(None, [self.checkpoints])])

    @clock.paused()
    def _report(self, record: Record, state: State) -> None:
        heard()
        if self.progress:
            self.progress(dict(record))


@contextmanager
def _twin(problem: Problem, grid: TimeGrid) -> Iterator[Equations]:
    """A helper's own copy of a game."""
    with (session := Session(SELF)).running(problem):
        yield Equations(session.discretize(problem, grid=grid))
