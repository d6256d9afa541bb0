"""The game as a function that other programs can call."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from femfg.arrays import Array
from femfg.case.case import Case
from femfg.case.data import Data
from femfg.case.game import Game
from femfg.case.parameters import Values, bounds, owner
from femfg.case.settings import Inverse, Output, Solver, Time
from femfg.case.space import Space
from femfg.data.inputs import load_problem
from femfg.design.reduced import Evaluation, ReducedFunctional
from femfg.errors import BreakdownError, InputError, NotConvergedError, Stop
from femfg.runtime.parallel import WORLD, Comm, together
from femfg.session import Session
from femfg.solution import Solution
from femfg.solvers.history import History

_SOLVER, _OUTPUT = Solver(), Output()


class Objective:
    """A number that depends on the unknown parameters of a game, with its exact gradient.

    `name` is an aggregate, which is integrated over time, or "mean_cost". With `data` in its place,
    it is their negative log-likelihood, up to a constant. Called with a flat vector, it returns
    the value and the gradient. All ranks call it together, and all have the whole vector.

    The vector holds the parameters in their order: a number, the spline coefficients of a curve,
    and the values of a field at the `points`.
    """

    def __init__(
        self, game: Game, space: Space, time: Time, name: str | None = None, *,
        data: Data | Sequence[Data] | None = None, solver: Solver = _SOLVER,
        output: Output = _OUTPUT, comm: Comm = WORLD,
    ) -> None:  # fmt: skip
        if (name is None) == (data is None) or not isinstance(name, str | None):
            raise InputError('An Objective takes a name, such as "mean_cost", or else data.')
        blocks = (data,) if isinstance(data, Data) else tuple(data or ())
        if any(isinstance(block, Data) and block.synthetic for block in blocks):
            raise InputError("data: a likelihood needs a file or values in each block.")
        case = Case(game, space, time, blocks, Inverse(obstacle="given"), solver, output)
        self._problem = together(comm, lambda: load_problem(case, name is None, name))
        self._session = Session(comm)
        with self._session.running(self._problem):
            self._reduced = ReducedFunctional(self._problem, self._session)
        self._space, known = self._reduced.system.space, self._reduced.system.coefficients
        points = np.concatenate(comm.allgather(self._space.points))
        keys = np.concatenate(comm.allgather(self._space.keys))
        self._order = np.lexsort([keys, *(points / self._space.domain.size).round(10).T[::-1]])
        first = sum(comm.allgather(self._space.size)[: comm.rank])
        self._mine = self._order.argsort()[first : first + self._space.size]
        #: The nodes of the mesh, in the order in which a field has them on any number of ranks.
        self.points: Array = points[self._order]
        stated = self._reduced.parameters
        self._guesses = dict(
            sorted(known.values({}).items(), key=lambda item: list(stated).index(owner(item[0])))
        )
        limits = {name: (entry.lower, entry.upper) for name, entry in known.entries.items()}
        limits |= {name: bounds(stated[name]) for name in known.fields}
        self._sizes = [len(points) if name in known.fields else 1 for name in self._guesses]
        self._limits = np.repeat([limits[name] for name in self._guesses], self._sizes, axis=0)
        self._last: Evaluation | None = None
        self._history = History(0)

    @property
    def guess(self) -> Array:
        """The vector of the guesses."""
        return self._flat(self._guesses)

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """The lower and the upper bound of each entry, which may be infinite."""
        return [(lower, upper) for lower, upper in self._limits.tolist()]

    def __call__(self, vector: ArrayLike) -> tuple[float, Array]:
        """The solve starts from that of the call before.

        Raises:
            InputError: The vector has the wrong length, or is not finite.
            NotConvergedError: The game could not be solved. The next call is not affected.
        """
        with self._session.running(self._problem):
            try:
                near = self._last.state if self._last else None
                found = self._reduced.evaluate(self._values(vector), near)
                gradient = self._flat(self._reduced.gradient(found))
            except BreakdownError as error:
                raise NotConvergedError(
                    f"The game could not be solved for these parameters, because {error}. Bound "
                    "them, or take a shorter step."
                ) from None
        if self._last is None and np.array_equal(vector, self.guess):
            vars(self)["_first"] = found
        self._last = found
        vars(self).pop("solution", None)
        self._history.record(found.state, change=0.0, objective=found.value)
        return found.value, gradient

    def unpack(self, vector: ArrayLike) -> dict[str, Any]:
        """The parameters by name: a number, a curve at its knots, and a field at the `points`."""
        values = self._whole(vector)
        return {
            name: self._reduced.at_knots(name, values) if stated.knots else values[name]
            for name, stated in self._reduced.parameters.items()
        }

    @cached_property
    def solution(self) -> Solution:
        """The game of the last call."""
        if self._last is None:
            raise InputError("An Objective has a solution only after it has been called.")
        history = History(0, records=self._history.records)
        with self._session.running(self._problem):
            return self._reduced.solution(self._first, self._last, history, Stop.CONVERGED, [])

    @cached_property
    def _first(self) -> Evaluation:
        assert self._last is not None
        try:
            return self._reduced.evaluate(self._guesses)
        except BreakdownError:
            return replace(self._last, value=np.nan)

    def _whole(self, vector: ArrayLike) -> Values:
        numbers = np.array(vector, float).ravel()
        if len(numbers) != sum(self._sizes) or not np.isfinite(numbers).all():
            raise InputError(
                f"The vector should have {sum(self._sizes):,} finite numbers, as guess does, but "
                f"has {np.isfinite(numbers).sum():,} among {len(numbers):,}."
            )
        parts = zip(
            self._guesses.items(), np.split(numbers, np.cumsum(self._sizes)[:-1]), strict=True
        )
        return {name: part if np.ndim(guess) else float(part[0]) for (name, guess), part in parts}

    def _values(self, vector: ArrayLike) -> Values:
        return {name: x[self._mine] if np.ndim(x) else x for name, x in self._whole(vector).items()}

    def _flat(self, values: Values) -> Array:
        gather = self._space.comm.allgather
        return np.concatenate([
            np.concatenate(gather(values[name]))[self._order] if np.ndim(guess) else [values[name]]
            for name, guess in self._guesses.items()
        ])  # fmt: skip
