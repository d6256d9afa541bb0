"""The least-squares problem for the unknowns, and one round of TAO on it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from femfg.arrays import Array
from femfg.inverse.least_squares import tao
from femfg.inverse.least_squares.bounds_step import BoundsStep
from femfg.inverse.misfit import Misfit
from femfg.inverse.preconditioners.hessian import Hessian, RestrictedHessian
from femfg.inverse.priors.base import Prior
from femfg.inverse.unknowns.vector import Unknowns
from femfg.runtime import clock, parallel


class DataTerm(Protocol):
    """The misfit near a point. The three methods differ in this."""

    #: At the point itself.
    gradient: Array

    def __call__(self, step: Array) -> tuple[float, Array] | None:
        """The misfit's change and gradient after a step, or None if there is none."""

    def accept(self, step: Array, change: float, decrease: float) -> bool:
        """Take note of an iterate, and of the RMS and the gain of the model's next step.

        True ends the round.
        """


@dataclass(frozen=True)
class InnerLimits:
    """How far one round goes."""

    #: The factor by which iteration k must have reduced the gradient, in the model's norm.
    reduction: Callable[[int], float]
    iterations: int
    #: How often the bounds are placed anew if the round ends short of that.
    restarts: int = 0
    #: How often the first step is halved if it overshoots.
    halvings: int = 0
    #: Whether that step is the model's even without bounds, and not left to TAO's line search.
    seeded: bool = False


class Objective:
    """misfit(x) + prior(x), within bounds."""

    def __init__(self, unknowns: Unknowns, misfit: Misfit, prior: Prior, model: Hessian) -> None:
        self.unknowns, self.misfit, self.prior, self.model = unknowns, misfit, prior, model
        #: Places the active bounds and the edges before TAO starts, if there can be any.
        self.bounds_step: BoundsStep | None = None
        needed = unknowns.bounds.any or not prior.quadratic or not unknowns.linear
        if isinstance(model, RestrictedHessian) and needed:
            self.bounds_step = BoundsStep(unknowns, model, prior)

    @clock.stage("Optimisation")
    def descend(
        self, origin: Array, data_term: DataTerm, limits: InnerLimits, radius: float = np.inf
    ) -> "Descent":
        """No parameter moves beyond the `radius`."""
        self.calibrate(origin, data_term)
        descent = Descent(self, origin, data_term, limits, self.unknowns.room(origin, radius))
        for _ in range(limits.restarts + 1 if self.bounds_step else 1):
            descent.run()
            if descent.reached:
                break
        return descent

    def calibrate(self, origin: Array, data_term: DataTerm) -> None:
        """Give the model of the Hessian true products with steps of size 1, if it waits for any."""

        def product(step: Array) -> Array | None:
            shift = 0.1 * self.unknowns.size(self.unknowns.split(origin)[0])
            shifted = data_term(shift * step)
            return None if shifted is None else (shifted[1] - data_term.gradient) / shift

        if self.model.uncalibrated:
            self.model.calibrate(product)

    def model_step(self, origin: Array, gradient: Array, radius: float = np.inf) -> Array:
        """The step that the model of the Hessian would take, for this gradient of the misfit."""
        room = self.unknowns.room(origin, radius)
        if self.bounds_step:
            return self.bounds_step(origin, np.zeros_like(origin), gradient, room)
        return np.clip(-self.model.solve(gradient + self.prior.gradient(origin)), *room)


class Descent:
    """One round from `origin`. TAO calls `evaluate` and `stop`."""

    def __init__(
        self, objective: Objective, origin: Array, data_term: DataTerm, limits: InnerLimits,
        room: tuple[Array, Array],
    ) -> None:  # fmt: skip
        self._objective, self._origin, self._data_term = objective, origin, data_term
        self._effort, self._comm = limits, objective.unknowns.comm
        self._low, self._high = self._room = room
        self.step = self._start = np.zeros_like(origin)
        self._data_gradient = data_term.gradient
        #: Twice the decrease that the model promised, and twice the best one found.
        self._expected = self._gained = 0.0
        self._iterations = 0
        #: Whether the goal was met.
        self.reached = False
        #: The RMS of the step that the model would take next.
        self.remaining = np.inf

    def run(self) -> None:
        objective, limits, self._start = self._objective, self._effort, self.step
        if objective.bounds_step:
            self._start = objective.bounds_step(
                self._origin, self.step, self._data_gradient, self._room
            )
            slope = self._data_term.gradient + objective.prior.gradient(self._origin)
            self._expected = self._expected or abs(parallel.dot(self._comm, slope, self._start))
        elif limits.seeded:
            self._start = objective.model_step(self._origin, self._data_gradient)
        self.step = tao.minimize(
            self._comm, self.evaluate, self._start, self._room,
            objective.model.solve, self.stop, limits.iterations, limits.halvings,
        )  # fmt: skip

    def evaluate(self, step: Array) -> tuple[float, Array] | None:
        prior, moved = self._objective.prior, parallel.anywhere(self._comm, step)
        data = self._data_term(step) if moved else (0.0, self._data_term.gradient)
        if data is None:
            return None
        change, self._data_gradient = data[0] + prior.change(self._origin, step), data[1]
        self._gained = max(self._gained, -2 * change)
        return change, self._data_gradient + prior.gradient(self._origin + step)

    def stop(self, step: Array, decrement: float, direction: Array) -> bool:
        expected = self._expected = self._expected or decrement
        self.remaining = self._objective.unknowns.rms(direction)
        # A model that promised too much is also too stiff elsewhere, and hides what is left.
        trust = min(1.0, 2 * self._gained / expected) if expected else 1.0
        goal = (trust * self._effort.reduction(self._iterations)) ** 2 * expected
        self.reached = (
            self._data_term.accept(step, self.remaining, decrement / 2) or decrement <= goal
        )
        self._iterations += 1
        if step is not self._start and self._outgrown(step):
            self.reached = False
            return True
        return self.reached

    def _outgrown(self, step: Array) -> bool:
        """Once TAO runs into a new bound, the model no longer fits the free unknowns."""
        model, bounded = self._objective.model, (step <= self._low) | (step >= self._high)
        return isinstance(model, RestrictedHessian) and parallel.anywhere(
            self._comm, bounded & ~model.fixed
        )
