"""Newton's method for walkers, whose queues end in sharp fronts.

If a front must move by several cells, the linearised game puts all that mass on one node, and no
shorter step is any better. The remedies are those of simulators of oil reservoirs.

- Appleyard's chop limits the change of the density at each node, and leaves the others their step.
- A viscosity in the Jacobian spreads the change over more cells. It falls to 0 as the changes do.
- A stationary queue has no size of its own, so it takes steps in pseudo-time. They grow as the
  residual falls.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from femfg.arrays import Array
from femfg.errors import BreakdownError, Stop
from femfg.game.closures import Damping
from femfg.game.fields import Fields, MeanField
from femfg.game.frozen import FrozenGame
from femfg.game.linearization import Linearization
from femfg.game.residual import Sources
from femfg.runtime import parallel
from femfg.solvers.newton import Correction, Newton
from femfg.solvers.stopping import Goal

#: The relative tolerance of each linear solve, and that while it is not the true Jacobian's.
_FORCING, _ROUGH = 2e-2, 5e-2
#: The viscosity keeps the largest change near the first of these multiples of the critical density.
#: A change beyond the second is found anew with more, so many times at most.
_AIM, _REFUSED, _TRIES = 3.0, 20.0, 8
#: The factors on the viscosity in one step: the least, the least near the aim, and the largest.
_FALL, _EASE, _RISE = 0.2, 0.6, 1.5
#: Below this share of the scheme's own, it is 0.
_NONE = 1e-3
#: Without a speed law, this share of the density that an agent meets stands for the critical one.
_CHOP = 0.3
#: A stage of a continuation ends at a correction of this relative size.
_STAGE = 0.1
#: The method gives up when so many steps have not lowered the residual by a tenth.
_PATIENCE = 40


@dataclass
class QueueNewton(Newton):
    _viscosity: float = 0.0
    _residuals: list[float] = field(default_factory=list)

    def _arrived(self, goal: Goal, changes: list[float], sizes: list[float], at: Fields) -> bool:
        """In free flow the policy stands still while the density does not."""
        if at.raised:
            return sizes[-1] < _STAGE
        settled = sizes[-1] < max(10 * goal.tolerance, 10 * goal.reduction * sizes[0])
        return settled and not self._viscosity and super()._arrived(goal, changes, sizes, at)

    def _stalled(self, sizes: list[float]) -> bool:
        return min(self._residuals) > 0.9 * min(self._residuals[:-_PATIENCE], default=math.inf)

    def _corrections(self, raised: float | None) -> Iterator[tuple[Correction, Fields]]:
        system, fields, self._residuals = self.equations.system, self._start(raised), []
        small, share, last = system.viscosity, np.ones(1), np.zeros(1)
        while True:
            sources, (bound, room) = self.equations.residual.sources(fields), self._limits(fields)
            lost = system.grid.dt @ np.abs(sources.fokker_planck).sum(axis=1)
            self._residuals.append(float(parallel.total(system.comm, lost)))
            linear, y, change, excess = self._solve(fields, sources, bound)
            m, z, aggregates = fields.density.stages, change.stages, change.aggregates
            size = self._size(fields, y, np.maximum(z, -m))

            # A node whose changes swing to and fro gets less room, so that it cannot cycle.
            share = np.clip(share * np.where(z * last < 0, 0.5, 1.5), 0.02, 1.0)
            last = np.clip(z, -np.minimum(share * bound, m), np.minimum(share * bound, room))
            if excess > 0.5:
                y = linear.value_change((last, dict(aggregates)), sources, _FORCING).stages
            correction = Correction(fields, y, last, aggregates, size)
            yield correction, (fields := self._along(correction, 1.0))

            viscosity = max(self._viscosity, small / 2 * (excess > _AIM))
            viscosity *= np.clip(excess / _AIM, _EASE if excess > _AIM / 10 else _FALL, _RISE)
            self._viscosity = float(viscosity) if viscosity > _NONE * small else 0.0

    def _solve(
        self, fields: Fields, sources: Sources, bound: Array
    ) -> tuple[Linearization, Array, MeanField, float]:
        """The changes of u and m, and the largest ratio of the latter to its `bound`."""
        system, failure = (
            self.equations.system,
            BreakdownError(Stop.DIVERGED, "a queue does not settle"),
        )
        heads = system.calculus.integral(system.apart(fields.density.stages[0]).sum(axis=0))
        heads = heads or system.scales.mass  # A step may have emptied the room.
        rate = self._residuals[-1] / heads if system.grid.stationary else 0.0
        for _ in range(_TRIES):
            linear = self.equations.linearize(
                fields, Damping(self._viscosity, rate, self._slack(fields))
            )
            rough = fields.raised or self._viscosity > system.viscosity / 2
            try:
                y, z = linear.tangent(sources, _ROUGH if rough else _FORCING)
                if (excess := parallel.largest(system.comm, np.abs(z.stages) / bound)) < _REFUSED:
                    return linear, y.stages, z, excess
            except BreakdownError as error:
                failure = error
            self._viscosity = max(4 * self._viscosity, 2 * system.viscosity, fields.raised or 0.0)
        self._viscosity = 0.0
        raise failure

    def _limits(self, fields: Fields) -> tuple[Array, Array]:
        """How far the density may change at each node, and how far it may rise.

        It goes half of the way to the jam at most, where the time to get through has its pole.
        """
        system = self.equations.system
        bound, room = np.full((2, *fields.density.stages.shape), np.inf)
        for (own, part), at in zip(system, system.split(fields), strict=True):
            if own.walkers:
                law, point, times = own.walkers.law(), own.point(at), system.grid.stage_times
                critical, gap = (
                    own.walkers.evaluate(nodal, at.density.stages, point, times=times)
                    for nodal in (law.critical, law.jam - law.density)
                )
                # An entrance may heap people up beyond the jam.
                bound[:, part] = np.maximum(critical, -gap)
                room[:, part] = np.where(gap > 0, np.maximum(gap / 2, critical / 100), np.inf)
            elif own.congested:
                m = at.density.stages.clip(0)
                sums = [system.grid.dt @ m**k @ own.calculus.weights for k in (2, 1)]
                bound[:, part] = _CHOP * np.divide(*parallel.total(system.comm, sums))
        return bound, room

    def _start(self, raised: float | None) -> Fields:
        """From rest, u is the free walking time. Only a stationary crowd follows it at once."""
        system, state = self.equations.system, self.state
        if (
            state.value is not None
            or system.is_moving(state.policy)
            or not any(own.walkers for own in system.populations)
        ):
            return super()._start(raised)
        policy = system.policy(state.policy)
        u = policy.w + system.join([own.free_value(state.parameters) for own in system.populations])
        moving = system.iterate(u, policy.crowd) if system.grid.stationary else state.policy
        FrozenGame(system, moving, state.parameters, raised).fokker_planck(
            m := system.blank(), 1e-9
        )
        return system.fields(state.obstacle, state.parameters, u, m, policy.aggregates, raised)
