"""Ranks that take whole tasks, because the mesh is too small to be split among them.

Rank 0 runs the job as if it were alone. Where it has independent tasks, it sends some to the
others. A task works on a subject, such as a game, of which a helper builds its own twin once.
Helpers decide nothing, so the ranks cannot fall out of step.

The tasks are the draws of a band, the solves of several experiments, the derivatives of a
calibration, and the comparison grids of a fit.
"""

import itertools
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, Protocol

from mpi4py import MPI

from femfg.errors import FemfgError
from femfg.runtime.parallel import SELF, Comm

#: Builds a twin. Like the tasks that travel and their results, it must be picklable.
type Recipe = Callable[[], AbstractContextManager[Any]]


class Subject(Protocol):
    @property
    def recipe(self) -> Recipe: ...


type Task[S: Subject, T] = tuple[S, Callable[[S], T]]

#: A rank that waits sleeps for so many seconds at a time, which leaves its core to others.
_NAP = 5e-4
_ABSENT = object()


class Helpers:
    """As rank 0 sees them. Without a `comm` there are none."""

    def __init__(self, comm: Comm = SELF) -> None:
        self._comm, self._numbers = comm, itertools.count()
        #: With rank 0.
        self.size: int = comm.size
        #: The number of each subject, and the ranks that have its twin.
        self._twins = weakref.WeakKeyDictionary[Subject, tuple[int, set[int]]]()
        self._sending: list[MPI.Request] = []

    def prepare(self, subjects: Sequence[Subject]) -> None:
        """Have the twins built now, for a `map` with tasks on these subjects."""
        for rank in range(1, min(self.size, len(subjects))):
            self._send(rank, [(subject, None) for subject in subjects[rank :: self.size]])

    def map[S: Subject, T](self, tasks: Sequence[Task[S, T]]) -> list[T]:
        """The results in order, or the first error. The ranks take the tasks in turn.

        So the first task does not travel.
        """
        if self.size == 1:
            return [work(subject) for subject, work in tasks]
        ranks = range(1, min(self.size, len(tasks)))
        for rank in ranks:
            self._send(rank, tasks[rank :: self.size])
        shares = [_attempt(tasks[:: self.size]), *(_receive(self._comm, rank) for rank in ranks)]
        results = []
        for result in itertools.chain(*itertools.zip_longest(*shares, fillvalue=_ABSENT)):
            if isinstance(result, Exception):
                raise result
            results += [result] * (result is not _ABSENT)
        return results

    @contextmanager
    def employed(self) -> Iterator[None]:
        """They leave when this ends, and fail if it has failed."""
        succeeded = False
        try:
            yield
            succeeded = True
        finally:
            self._sending += [self._comm.isend(succeeded, rank) for rank in range(1, self.size)]
        MPI.Request.waitall(self._sending)

    def _send(self, rank: int, tasks: Sequence[tuple[Subject, Any]]) -> None:
        parcel = []
        for subject, work in tasks:
            number, known = self._twins.setdefault(subject, (next(self._numbers), set()))
            parcel.append((number, None if rank in known else subject.recipe, work))
            known.add(rank)
        self._sending = [request for request in self._sending if not request.Test()]
        self._sending.append(self._comm.isend(parcel, rank))


def serve(comm: Comm) -> None:
    """The life of a helper. If rank 0 fails, so does this, and rank 0 says why."""
    twins: dict[int, Any] = {}
    with ExitStack() as exits:
        while isinstance(parcel := _receive(comm, 0), list):
            for number, recipe, _ in parcel:
                if recipe is not None:
                    twins[number] = exits.enter_context(recipe())
            if tasks := [(twins[number], work) for number, _, work in parcel if work]:
                comm.send(_attempt(tasks), 0)
    if not parcel:
        raise FemfgError("Rank 0 has failed.")


def _attempt(tasks: Sequence[Task[Any, Any]]) -> list[Any]:
    """The results, up to an error that the job may recover from, which is then the last of them."""
    results = []
    try:
        for subject, work in tasks:
            results.append(work(subject))
    except FemfgError as error:
        results.append(error)
    return results


def _receive(comm: Comm, rank: int) -> Any:
    while not comm.iprobe(rank):
        time.sleep(_NAP)
    return comm.recv(source=rank)
