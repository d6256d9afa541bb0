"""Minimising a reduced functional within its bounds, by TAO's quasi-Newton method.

TAO works in rounds, each within a box about where it starts. The box grows when an iterate reaches
its side, and shrinks when a trial's game cannot be solved or no step gains anything. The first
Hessian of a round is the mass matrix, times the curvature that the last step showed.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from femfg.arrays import Array
from femfg.case.parameters import owner
from femfg.case.settings import Inverse
from femfg.design.reduced import Evaluation, ReducedFunctional
from femfg.errors import BreakdownError, Stop
from femfg.inverse.least_squares.tao import minimize
from femfg.inverse.unknowns.vector import Unknowns
from femfg.runtime import parallel
from femfg.solvers.history import History
from femfg.solvers.state import State

#: The half-width of the first box relative to the unknowns, and the factor by which it changes.
_RADIUS, _FACTOR = 0.5, 4.0
#: No box is wider or narrower than these.
_WIDEST, _NARROWEST = 8.0, 1e-5
#: At a minimum, the gradient has fallen by this factor. Or the last so many iterations have gained
#: less than this share of all, as beside a kink.
_REDUCTION, _PATIENCE, _SETTLED = 1e-5, 5, 1e-7
#: An unknown that grows by this factor while the objective falls is running away.
_RUNAWAY = 1e6
#: The iterations of a round, and how often its first step is halved.
_ROUND, _HALVINGS = 40, 5


@dataclass(frozen=True)
class _Iterate:
    x: Array
    found: Evaluation
    gradient: Array


class Descent:
    def __init__(self, functional: ReducedFunctional, state: State, history: History) -> None:
        """`state` is the start, and follows the iterates."""
        self._functional, self._state, self._history = functional, state, history
        system, given = functional.system, Inverse(obstacle="given")
        self._unknowns = Unknowns(
            system, given, functional.parameters, system.diffusions, system.scales.cost
        )
        self._radius, self._curvature = _RADIUS, 0.0
        #: Why a trial of the last round could not be solved.
        self._refusal: BreakdownError | None = None
        #: What to tell a user who did not get a minimum.
        self.failure: str | None = None

    def run(self, first: Evaluation) -> tuple[Evaluation, Stop]:
        """`first` is that at the guesses."""
        unknowns, state = self._unknowns, self._state
        self._first = self._here = self._trial = self._iterate(unknowns.flat(), first)
        self._steepest = self._slope(self._first)
        if self._history.records:
            x = unknowns.vector(state.obstacle, state.parameters)
            self._here = self._iterate(x, self._functional.evaluate(state.parameters, state))
        while not (stop := self._verdict()):
            self._round()
        if stop is Stop.ITERATION_LIMIT:
            self.failure = (
                f"Not converged after {len(self._history.records)} iterations: the gradient is "
                f"still {self._slope(self._here) / self._steepest:.1g} of its largest. Raise "
                "solver.max_iterations, or go on with --resume."
            )
        return self._here.found, stop

    def doubts(self) -> list[str]:
        """About a minimum: whether it is one. The objective should rise beyond it."""
        first, here, name = self._first, self._here, self._functional.name
        if not (gain := first.found.value - here.found.value):
            return [
                f"No change of the guesses lowers {name}, to first order. They may be the best, or "
                "a place where nothing depends on them: try others."
            ]
        beyond = self._unknowns.bounds.clip(2 * here.x - first.x)
        if self._unknowns.rms(beyond - here.x) > self._unknowns.rms(here.x - first.x) / 2:
            with suppress(BreakdownError):
                found = self._functional.evaluate(self._unknowns.split(beyond)[1], here.found.state)
                if found.value - here.found.value < _REDUCTION * gain:
                    return [
                        f"{name} has no strict minimum here: it does not rise if {self._mover()} "
                        "goes as far again. Bound it, or charge for it in the objective."
                    ]
        return []

    def _verdict(self) -> Stop | None:
        values = [record["objective"] for record in self._history.records[-_PATIENCE - 1 :]]
        gain, name = self._first.found.value - self._here.found.value, self._functional.name
        own = np.maximum(np.abs(self._first.x), self._unknowns.scale)
        if parallel.largest(self._unknowns.comm, np.abs(self._here.x) / own) > _RUNAWAY:
            self.failure = (
                f"{name} has no minimum: it keeps falling as {self._mover()} grows, by now a "
                "millionfold. Bound it, or charge for it in the objective."
            )
            return Stop.DIVERGED
        if self._slope(self._here) <= _REDUCTION * self._steepest:
            return Stop.CONVERGED
        settled = len(values) > _PATIENCE and values[0] - values[-1] < _SETTLED * gain
        if settled or self._radius < _NARROWEST:
            if not self._refusal:
                return Stop.CONVERGED
            self.failure = (
                f"{name} may have no minimum: it still falls where the game can no longer be "
                f"solved, because {self._refusal}. Bound {self._mover()}."
            )
            return Stop.NO_DESCENT
        return Stop.ITERATION_LIMIT if self._history.exhausted else None

    def _round(self) -> None:
        unknowns, start, self._refusal = self._unknowns, self._here, None
        largest = [parallel.largest(unknowns.comm, np.abs(row)) for row in unknowns.rows(start.x)]
        rows = np.maximum(largest, unknowns.scale)[:, None] + np.zeros(unknowns.shape)
        reach = self._radius * unknowns.join(rows, unknowns.sizes(start.x))
        down = unknowns.join(
            rows + np.inf, np.where(unknowns.diffusions, 0.9 * unknowns.sizes(start.x), np.inf)
        )
        box = (
            np.maximum(unknowns.bounds.lower - start.x, -np.minimum(reach, down)),
            np.minimum(unknowns.bounds.upper - start.x, reach),
        )
        descent = -self._free(start) / unknowns.volumes
        longest = parallel.largest(unknowns.comm, np.abs(descent) / reach)
        curvature, known = max(self._curvature, longest), bool(self._curvature)

        def accept(step: Array, *_: object) -> bool:
            if not self._trial.found.value < self._here.found.value:
                return True
            self._move(self._trial)
            if parallel.anywhere(unknowns.comm, np.abs(step) > 0.99 * reach):
                self._radius = min(_FACTOR * self._radius, _WIDEST)
                return True
            return bool(self._verdict()) or not known

        first = np.clip(descent / curvature, *box)
        minimize(
            unknowns.comm, partial(self._try, start), first, box,
            lambda dual: dual / (curvature * unknowns.volumes), accept, _ROUND, _HALVINGS,
        )  # fmt: skip
        if self._refusal or self._here is start:
            last = parallel.largest(unknowns.comm, np.abs(self._trial.x - start.x) / reach)
            self._radius *= min(last / 2, 1 / _FACTOR)

    def _try(self, start: _Iterate, step: Array) -> tuple[float, Array] | None:
        x = self._unknowns.moved(start.x, step)
        try:
            found = self._functional.evaluate(self._unknowns.split(x)[1], self._here.found.state)
            self._trial = self._iterate(x, found)
        except BreakdownError as error:
            self._refusal = error
            return None
        return found.value - start.found.value, self._trial.gradient

    def _move(self, to: _Iterate) -> None:
        comm, step = self._unknowns.comm, to.x - self._here.x
        change = to.gradient - self._here.gradient
        if (bend := parallel.dot(comm, step, change)) > 0:
            self._curvature = parallel.dot(comm, change, change / self._unknowns.volumes) / bend
        self._here, self._steepest = to, max(self._steepest, self._slope(to))
        self._state.adopt(to.found.state)
        size = max(self._unknowns.rms(to.x), self._unknowns.scale)
        self._history.record(
            self._state, change=self._unknowns.rms(step) / size, objective=to.found.value,
            radius=self._radius,
        )  # fmt: skip

    def _iterate(self, x: Array, found: Evaluation) -> _Iterate:
        slopes, none = self._functional.gradient(found), self._unknowns.split(x)[0]
        return _Iterate(x, found, self._unknowns.gradient(none, 0.0, slopes))

    def _free(self, at: _Iterate) -> Array:
        """The gradient, without the entries that a bound holds."""
        bounds, gradient = self._unknowns.bounds, at.gradient
        held = ((at.x <= bounds.lower) & (gradient > 0)) | ((at.x >= bounds.upper) & (gradient < 0))
        return np.where(held, 0.0, gradient)

    def _slope(self, at: _Iterate) -> float:
        """The size of that, for changes of the unknowns by their own size."""
        size = max(self._unknowns.rms(at.x), self._unknowns.scale)
        return size * self._unknowns.rms(self._free(at) / self._unknowns.volumes)

    def _mover(self) -> str:
        """The unknown that has gone furthest, or wants to."""
        unknowns, step = self._unknowns, self._here.x - self._first.x
        step = step if self._unknowns.rms(step) else self._here.gradient / unknowns.volumes
        sizes = dict(zip(unknowns.names, np.abs(unknowns.numbers(step)), strict=True))
        for name, field in unknowns.fields.items():
            sizes[name] = parallel.largest(unknowns.comm, np.abs(unknowns.rows(step)[field.row]))
        return owner(max(sizes, key=sizes.__getitem__))
