"""Newton's method for the game, damped by Deuflhard's test of natural monotonicity.

Policy iteration is Newton's method without the blocks that couple the two equations. With them,
the crowd responds within a step, so a queue can travel upstream.

A step is taken if the next correction, found with the same Jacobian, is shorter than it was. The
residual would be a poor judge: it is largest in a few cells at a door, where it does little harm.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from femfg.arrays import Array
from femfg.errors import BreakdownError, Stop
from femfg.game.aggregates.arrival import miss
from femfg.game.closures import Damping
from femfg.game.fields import Fields
from femfg.game.frozen import FrozenGame
from femfg.game.linearization import Equations, Linearization
from femfg.runtime import parallel
from femfg.solvers.history import History
from femfg.solvers.start import best_response
from femfg.solvers.state import State
from femfg.solvers.stopping import Goal, diffusion_record, shortfall

#: The relative tolerance of each linear solve, and that at a raised ε, which only gives a start.
_FORCING, _ROUGH = 2e-2, 1e-1
#: The shortest fraction of a correction that is tried.
_SHORTEST = 1 / 32
#: A Jacobian is kept while it shrinks the correction by this factor.
_CHORD = 0.2
#: Both of these, from the solution of a nearby game, where the convergence is quadratic at once.
_NEAR = 1e-4
#: The method gives up when so many steps have not halved the correction.
_PATIENCE = 8
#: A correction above this relative size is kept from making an upwinded density negative.
_FAR = 1e-2
#: The reduction of the sweep that finds the density after a step.
_CARRIED = 1e-6
#: The slack of a planning problem changes by this factor after each step.
_LOOSER = 3.0
#: The policy iterations that may follow a step.
_RESPONSES = 20


@dataclass(frozen=True)
class Correction:
    """The Newton correction at some fields, and its size relative to those of the Jacobian."""

    fields: Fields
    value: Array
    density: Array
    aggregates: Mapping[str, Array]
    size: float


@dataclass
class Newton:
    equations: Equations
    state: State
    history: History
    #: In a planning problem: the share of the crowd that misses, and a factor on the slack.
    _misses: list[float] = field(default_factory=list)
    _looseness: float = 1.0

    def attempt(self, goal: Goal, raised: float | None = None) -> Stop:
        """If it fails far from a solution, the state goes back to where it was."""
        system, state = self.equations.system, self.state
        start = state.policy, state.value, state.density
        figures = diffusion_record(system, state, raised) | {"method": "newton"}
        sizes, changes = list[float](), list[float]()
        try:
            for correction, whole in self._corrections(raised):
                if self.history.exhausted:
                    return Stop.ITERATION_LIMIT
                state.move_to(system, correction.fields)
                new = system.response(whole.value, whole.density)
                changes.append(system.policy_distance(new, state.policy, state.parameters))
                sizes.append(correction.size)
                if converged := self._arrived(goal, changes, sizes, whole):
                    state.move_to(system, whole)
                self.history.record(state, change=changes[-1], **figures)
                if converged:
                    return Stop.CONVERGED
                if self._stalled(sizes):
                    break
            stop = shortfall(system, changes[-1], state)
        except BreakdownError as error:
            stop = self.history.broke_down(state, error, **figures)
        if stop not in (Stop.STALLED, Stop.ROUND_OFF):
            state.policy, state.value, state.density = start
        return stop

    @property
    def _forcing(self) -> float:
        return _NEAR if self.state.restart.near else _FORCING

    def _arrived(self, goal: Goal, changes: list[float], sizes: list[float], at: Fields) -> bool:
        return goal.met(self.equations.system, changes, self.state, at.value.stages, at.raised)

    def _stalled(self, sizes: list[float]) -> bool:
        if self._misses[_PATIENCE:] and self._misses[-1] < 0.9 * min(self._misses[:-_PATIENCE]):
            return False
        return min(sizes) > 0.5 * min(sizes[:-_PATIENCE], default=math.inf)

    def _slack(self, fields: Fields) -> float:
        """Levenberg's damping. It falls to 0 as the crowd nears its final density."""
        if not (system := self.equations.system).planning:
            return 0.0
        planned = [(own, part) for own, part in system if own.final_density is not None]
        self._misses.append(
            max(miss(own, fields.density.stages[-1, part]) for own, part in planned)
        )
        return min(self._looseness, 1.0) * self._misses[-1] ** 2

    def _corrections(self, raised: float | None) -> Iterator[tuple[Correction, Fields]]:
        """That of each iterate, and where all of it leads. They end if no part of one will do."""
        fields, length, self._misses, self._looseness = self._start(raised), 1.0, [], 1.0
        while True:
            linear = self.equations.linearize(fields, Damping(slack=self._slack(fields)))
            correction = self._correct(linear, fields)
            while True:
                yield correction, (whole := self._along(correction, 1.0))
                length = min(1.0, 2 * length)
                while (after := self._try(linear, correction, length, whole)) is None:
                    if (length := length / 2) < _SHORTEST:
                        return
                self._looseness *= 1 / _LOOSER if length == 1 else _LOOSER
                if after.size > (_NEAR if self.state.restart.near else _CHORD) * correction.size:
                    break
                correction = after
            fields = after.fields

    def _try(
        self, linear: Linearization, correction: Correction, length: float, whole: Fields
    ) -> Correction | None:
        """The correction after this step, if it is shorter."""
        try:
            after = self._correct(linear, whole if length == 1 else self._along(correction, length))
        except BreakdownError:
            return None
        return after if after.size < correction.size else None

    def _correct(self, linear: Linearization, fields: Fields) -> Correction:
        system = self.equations.system
        sources = self.equations.residual.sources(fields)
        y, z = linear.tangent(sources, _ROUGH if fields.raised else self._forcing)
        if (size := self._size(linear.fields, y.stages, z.stages)) > _FAR:
            m = fields.density.stages
            z.stages[:] = system.admissible(m + z.stages) - m
            size = self._size(linear.fields, y.stages, z.stages)
        return Correction(fields, y.stages, z.stages, z.aggregates, size)

    def _size(self, at: Fields, y: Array, z: Array) -> float:
        """The L² norms of a correction in space and time, relative to those of u and m."""
        system = self.equations.system
        weights = np.tile(system.calculus.nodal_volumes, len(system.parts))
        weights /= system.calculus.volume * system.grid.horizon
        squares = [
            system.grid.dt @ x**2 @ weights for x in (y, z, at.value.stages, at.density.stages)
        ]
        steps, sizes = parallel.total(system.comm, squares).reshape(2, 2)
        floors = np.square([1e-3 * system.scales.value, 1e-3 * system.scales.density])
        if not math.isfinite(size := np.sqrt((steps / np.maximum(sizes, floors)).sum())):
            raise BreakdownError(Stop.NOT_FINITE, "Newton's step is not finite")
        return float(size)

    def _along(self, correction: Correction, length: float) -> Fields:
        """An ergodic or a planned m goes like exp(−u/ε), which no straight step follows.

        So it is solved for. So is u beside a stationary market, where the place at which agents
        turn round moves by many cells with the price.
        """
        system, at = self.equations.system, correction.fields
        u = at.value.stages + length * correction.value
        m = at.density.stages + length * correction.density
        aggregates = {
            key: at.density.aggregates[key] + length * x for key, x in correction.aggregates.items()
        }
        ergodic = system.grid.stationary and not (system.has_exit or system.holds_crowd)
        if ergodic or system.planning:
            iterate, setting = system.iterate(u, m, aggregates), (at.parameters, at.raised)
            with suppress(BreakdownError):
                if system.has_markets and ergodic:
                    iterate = best_response(system, iterate, m, at.obstacle, *setting, _RESPONSES)
                    u = system.policy(iterate).w.copy()
                FrozenGame(system, iterate, *setting).fokker_planck(m, _CARRIED)
        return system.fields(at.obstacle, at.parameters, u, m, aggregates, at.raised)

    def _start(self, raised: float | None) -> Fields:
        """Without fields, those of the state's policy."""
        system, state = self.equations.system, self.state
        if state.value is not None and state.density is not None:
            u, m = state.value.stages.copy(), state.density.stages.copy()
            return system.fields(
                state.obstacle, state.parameters, u, m, state.density.aggregates, raised
            )
        policy = system.policy(state.policy)
        u, m, moving = policy.w.copy(), policy.crowd.copy(), system.is_moving(state.policy)
        if not (moving and system.holds_crowd):
            frozen = FrozenGame(system, state.policy, state.parameters, raised)
            density = frozen.fokker_planck(m := system.blank(), 1e-9)
            u = u if moving else frozen.hjb(state.obstacle, density).stages
        return system.fields(state.obstacle, state.parameters, u, m, policy.aggregates, raised)
