"""Under a frozen policy, u is linear in b. This is that map, and its transpose."""

from functools import cached_property

import numpy as np

from femfg.arrays import Array
from femfg.game import parameters
from femfg.game.obstacle import Obstacle
from femfg.game.sweeps import REDUCTION
from femfg.game.system import System
from femfg.inverse.fields import Change, Fields, Sensitivity
from femfg.inverse.unknowns import Unknowns
from femfg.runtime import parallel


class FrozenMap:
    """Linearised at `fields`, whose policy the sweeps hold."""

    def __init__(self, system: System, unknowns: Unknowns, fields: Fields) -> None:
        self._system, self._unknowns, self.fields = system, unknowns, fields

    @cached_property
    def sources(self) -> dict[str, parameters.Sources]:
        value, density = self.fields.value, self.fields.density
        return {
            n: parameters.sources(self._system, n, value, density) for n in self._unknowns.names
        }

    def __call__(self, obstacle: Obstacle, numbers: dict[str, float], stages: Array) -> Change:
        """The change of u with a change of b and of the parameters, solved into `stages`."""
        system, load, times = (
            self._system,
            self._system.load(obstacle),
            self._system.grid.stage_times,
        )
        terminal = sum(
            (d * self.sources[n].terminal for n, d in numbers.items()), system.space.zeros()
        )

        def source(n: slice) -> Array:
            return sum(
                (d * self.sources[p].hjb[n] for p, d in numbers.items()), load.over(times[n])
            )

        stages[:] = 0.0
        impulses = {len(system.grid): system.calculus.mass(terminal)} if numbers else {}
        system.sweeps.backward(impulses, source, stages)
        return Change(obstacle, system.trajectory(stages, terminal, backward=True), None, numbers)

    def transpose(
        self, sensitivity: Sensitivity, adjoint: Array, reduction: float = REDUCTION
    ) -> Array:
        """∫ λ dt, where λ solves the Fokker–Planck equation from the residual (appendix B.1).

        `adjoint` holds a guess for λ, and receives it.
        """
        if not sensitivity.value:
            return self.gradient(sensitivity, None, self._system.space.zeros())
        at_end = self._system.sweeps.forward(sensitivity.value, None, adjoint, reduction)
        return self.gradient(sensitivity, adjoint, at_end)

    def gradient(
        self, sensitivity: Sensitivity, lam: Array | None, at_end: Array, mu: Array | None = None
    ) -> Array:
        """By x, from the multipliers of the HJB equation, of u(·, T) and of the other equation."""
        system, obstacle, dt = self._system, self.fields.obstacle, self._system.grid.dt
        rows, numbers = sensitivity.obstacle, dict(sensitivity.parameters)
        if lam is not None:
            weights = obstacle.shares(system.grid.stage_times).T * dt
            rows = rows + system.load(obstacle.like(weights @ lam)).rows
        for name, sources in self.sources.items():
            pairs = (lam, sources.hjb), (mu, sources.fokker_planck)
            local = at_end @ sources.terminal + sum(
                dt @ np.einsum("ij,ij->i", multiplier, source)
                for multiplier, source in pairs
                if multiplier is not None and source is not None
            )
            numbers[name] = numbers.get(name, 0.0) + float(parallel.total(system.comm, local))
        return self._unknowns.gradient(obstacle, rows, numbers)
