"""How the ranks of a command work together: on parts of the mesh, or on whole tasks."""

import gc
import os
import signal
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from femfg.cli.failure import open_channel
from femfg.errors import STOP_SIGNALS

if TYPE_CHECKING:
    from femfg.data.problem import Problem
    from femfg.session import Session

#: On so few nodes, the messages of each time step cost more than another rank saves.
_NODES = 3_000
#: With more values of a field in space and time, the memory of the other ranks is of use.
_VALUES = 5e6


def suits_one_rank(problems: Iterable["Problem"]) -> bool:
    """PETSc's options speak of the solvers on all ranks, so with any of them the mesh is split."""
    if os.environ.get("FEMFG_SPLIT_MESH") or "log_view" in os.environ.get("PETSC_OPTIONS", ""):
        return False
    for case, domain in ((problem.case, problem.domain) for problem in problems):
        nodes = domain.dofs(case.space.degree)
        values = nodes * (case.time.steps or 1) * (len(case.game.populations) or 1)
        if case.solver.petsc or nodes > _NODES or values > _VALUES:
            return False
    return True


def on_the_ranks(problems: Iterable["Problem"], job: Callable[["Session"], int]) -> int:
    """Run the job on all ranks; or on rank 0 alone, while the others help. Return its status."""
    from femfg.runtime.helpers import Helpers, serve
    from femfg.runtime.parallel import SELF, WORLD

    open_channel()
    helped = WORLD.size > 1 and WORLD.bcast(suits_one_rank(problems))
    channel = WORLD.Dup() if helped else SELF
    if channel.rank:
        gc.enable()
        for number in STOP_SIGNALS:  # Rank 0 gets them too, and saves its state first.
            signal.signal(number, signal.SIG_IGN)
        serve(channel)
        return 0
    with (helpers := Helpers(channel)).employed():
        from femfg.session import Session

        if not gc.isenabled():  # `main` has spared the imports from it.
            gc.freeze()
            gc.enable()
        return job(Session(SELF if helped else WORLD, helpers=helpers))
