"""The gradient of a functional of the full game: appendices B.2 and B.3, for the discrete game.

λ runs forward like the density, driven by how the policy moves μ. μ runs backward like the
value, driven by F′(m) λ. The two are iterated to a fixed point, as the game itself is.
"""

import numpy as np

from femfg.arrays import Array
from femfg.errors import BreakdownError
from femfg.game.system import System
from femfg.inverse.fields import Fields, Sensitivity
from femfg.inverse.frozen import FrozenMap
from femfg.solvers.anderson import Anderson

_ITERATIONS = 300
_ROUND_OFF = 1e-11


class CoupledAdjoint:
    """Keeps its last solution as the start for the next."""

    #: The source of λ; and below it, with congestion, the part of μ's source that the policy adds.
    _drive: Array

    def __init__(self, system: System) -> None:
        self._system = system
        #: Brings μ's source to the unit of λ's.
        self._unit = system.scales.density / system.scales.value
        self._reset()

    def gradient(self, frozen: FrozenMap, sensitivity: Sensitivity, reduction: float) -> Array:
        """The derivative by the unknowns, at a solution whose policy the sweeps hold."""
        mixing, first = Anderson(self._system.comm, depth=20), 0.0
        for _ in range(_ITERATIONS):
            drive, at_end = self._pass(frozen.fields, sensitivity)
            change, size = self._norm(drive - self._drive), self._norm(drive)
            first = first or change
            if not np.isfinite(change):
                break
            if change <= max(reduction * first, _ROUND_OFF * size):
                self._drive = drive
                return frozen.gradient(sensitivity, self._lam, at_end, self._mu)
            self._drive = mixing.next(self._drive, drive)
        self._reset()
        raise BreakdownError("the adjoint of the game did not converge")

    def _pass(self, fields: Fields, sensitivity: Sensitivity) -> tuple[Array, Array]:
        """Solve for λ and then μ. Return the drive that they imply, and the multiplier of u_T."""
        system, linear, lam, mu = self._system, self._system.linearization, self._lam, self._mu
        u, m, times = fields.value.stages, fields.density.stages, system.grid.stage_times
        last, impulses = len(times), dict(sensitivity.density)

        def source(n: slice) -> Array:
            cost = linear.cost_wrt_density(u[n], m[n], lam[n], times[n])
            return cost + self._drive[last:][n] / self._unit if system.congested else cost

        at_end = system.sweeps.forward(sensitivity.value, self._drive.__getitem__, lam)
        if system.terminal_cost:
            through_cost = system.terminal_cost.pull_back(at_end, fields.density)
            impulses[last] = impulses.get(last, 0.0) + through_cost
        system.sweeps.backward(impulses, source, mu)
        parts = [("w", -1.0), ("crowd", -self._unit)][: 1 + system.congested]
        drive = [
            scale * linear.both_wrt_policy(u, m, lam, mu, times, part) for part, scale in parts
        ]
        return np.concatenate(drive), at_end

    def _norm(self, source: Array) -> float:
        squares = np.einsum("ij,ij->i", source, source)
        local = np.resize(self._system.grid.dt, len(squares)) @ squares
        return float(np.sqrt(self._system.comm.allreduce(local)))

    def _reset(self) -> None:
        self._lam, self._mu = self._system.blank(), self._system.blank()
        self._drive = np.zeros_like(self._system.at_rest())
