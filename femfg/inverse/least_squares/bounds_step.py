"""Minimising the model of the Hessian with the true bounds and prior.

This takes no sweeps. It finds which bounds are active, and where the edges of a total-variation
solution lie, which a quasi-Newton method does only slowly.
"""

import numpy as np

from femfg.arrays import Array
from femfg.inverse.preconditioners.hessian import RestrictedHessian
from femfg.inverse.priors.base import Prior
from femfg.inverse.priors.penalty import Roughness
from femfg.inverse.unknowns.vector import Unknowns
from femfg.runtime import parallel

_SWITCHES = 5
_NEWTON_STEPS = 40
#: The interior-point method ends when the duality gap has fallen by this factor.
_GAP = 1e-11
#: A prior that is not quadratic is linearised anew when x has moved by this fraction,
_MOVED = 1e-5
#: and has settled when Newton's method changes the step by this one.
_SETTLED = 0.03


class BoundsStep:
    def __init__(self, unknowns: Unknowns, model: RestrictedHessian, prior: Prior) -> None:
        self._model, self._prior = model, prior
        self._comm = unknowns.comm
        self._hold(np.zeros(len(model.fixed)))

    def __call__(
        self, origin: Array, taken: Array, gradient: Array, room: tuple[Array, Array]
    ) -> Array:
        """The whole step from `origin`, given the misfit's gradient after the part `taken`."""
        self._x, self._gradient = origin + taken, gradient
        low, high = room
        self._low, self._high = low - taken, high - taken
        step, found = self._active_set(np.zeros_like(origin))
        if not found:
            interior, side = self._interior_point(np.abs(step))
            self._hold(side)
            step, found = self._active_set(interior)
            if not found:
                self._hold(side)
                step = interior
        return np.select(
            [self._side < 0, self._side > 0], [low, high], np.clip(taken + step, low, high)
        )

    def _active_set(self, step: Array) -> tuple[Array, bool]:
        """Primal–dual active-set steps: fast from a good guess, but they cycle from a poor one."""
        model, switches = self._model, 0
        for _ in range(_NEWTON_STEPS):
            held = np.where(self._side < 0, self._low, self._high)
            new, force = model.minimize(self._rhs(step), held)
            # A bound is released when it pulls rather than pushes.
            violated = 1.0 * (new > self._high) - (new < self._low)
            side = np.where(force * self._side > 0, self._side, violated)
            settled, step = self._advance(step, new), new
            if parallel.anywhere(self._comm, side != self._side):
                if (switches := switches + 1) > _SWITCHES:
                    return step, False
                self._hold(side)
            elif settled:
                break
        return step, True

    def _interior_point(self, reach: Array) -> tuple[Array, Array]:
        """Mehrotra's method, which takes about the same number of steps from any start."""
        model, comm, signs = self._model, self._comm, np.array([[1.0], [-1.0]])
        limits = np.array([self._low, self._high])
        finite = np.isfinite(limits)
        margin = 0.25 * np.minimum(self._high - self._low, parallel.largest(comm, reach))
        step = np.clip(0.0, self._low + margin, self._high - margin)
        slack = np.where(finite, signs * (step - limits), 1.0)
        scale = parallel.largest(comm, np.abs(self._rhs(step)) * margin)
        force, count = finite * scale / slack, comm.allreduce(finite.sum())
        signs = signs * finite

        def direction(rhs: Array, target: Array | float) -> tuple[Array, Array, float]:
            """Newton's step towards slack × force = target, and how far it may be taken."""
            pull = (force / slack * step + signs * target / slack).sum(axis=0)
            move = model.solve(rhs + pull) - step
            change = finite * (target - force * signs * move) / slack - force
            shrink = np.maximum(-signs * move / slack, -change / force)[finite]
            return move, change, min(1.0, 0.99 / max(parallel.largest(comm, shrink), 1e-9))

        for _ in range(_NEWTON_STEPS):
            gap = parallel.dot(comm, slack, force) / count
            model.restrict(np.zeros(len(step), bool), (force / slack).sum(axis=0))
            rhs = self._rhs(step)
            move, change, length = direction(rhs, 0.0)
            # Where the slack vanishes faster than the force, the bound is active.
            active = signs * move / slack < np.minimum(change / force, -0.5)
            if gap < _GAP * scale:
                break
            hoped = (
                parallel.dot(comm, slack + length * signs * move, force + length * change) / count
            )
            move, change, length = direction(rhs, (hoped / gap) ** 3 * gap - signs * move * change)
            self._advance(step, step + length * move)
            step, slack = step + length * move, slack + length * signs * move
            force = force + length * change
        return step, -(signs * active).sum(axis=0)

    def _rhs(self, step: Array) -> Array:
        """For Newton's method in the whole step, with the prior linearised after `step`."""
        prior = self._prior
        if prior.quadratic:
            return -prior.gradient(self._x) - self._gradient
        return prior.curvature(step) - prior.gradient(self._x + step) - self._gradient

    def _advance(self, step: Array, new: Array) -> bool:
        """Move the linearisation of the prior along, and say whether it had settled."""
        prior, x = self._prior, self._x + new
        if prior.quadratic or not isinstance(prior, Roughness):
            return True

        def size(field: Array) -> float:
            return parallel.largest(self._comm, np.abs(field))

        prior.follow(self._x + step, new - step)
        if size(x - prior.linearized_at) > _MOVED * size(x):
            self._model.linearize_prior(x)
        return size(new - step) <= _SETTLED * size(new)

    def _hold(self, side: Array) -> None:
        """`side` is −1 where the lower bound is active, +1 where the upper one is, else 0."""
        self._side = side
        self._model.restrict(side != 0)
