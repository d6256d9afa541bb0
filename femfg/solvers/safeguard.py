"""Making policy iteration converge: acceleration first, then damping and continuation in ε."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from femfg.errors import BreakdownError
from femfg.game.system import System
from femfg.runtime.parallel import largest
from femfg.solvers.anderson import Anderson
from femfg.solvers.policy_iteration import StepTwo, policy_iteration
from femfg.solvers.state import History, State


@dataclass(frozen=True)
class AndersonSettings:
    depth: int
    damping: float
    #: Give up when the change has not halved in this many iterations,
    patience: float
    #: or exceeds its smallest value by this factor.
    blow_up: float


PLAIN = AndersonSettings(depth=0, damping=1.0, patience=math.inf, blow_up=math.inf)
ACCELERATED = AndersonSettings(depth=5, damping=1.0, patience=8, blow_up=10.0)
DAMPED = AndersonSettings(depth=50, damping=0.1, patience=50, blow_up=100.0)
#: For finding an ε from which to start, where a failure costs nothing but time.
SEARCHING = AndersonSettings(depth=20, damping=0.3, patience=10, blow_up=10.0)

#: Stages on the way to the true ε stop at this fraction of the policy's size.
_LOOSE = 1e-2
#: An iterate whose change is below this fraction of the policy's size is worth keeping.
_NEAR = 1e-3
#: The run is given up after so many attempts in a row that gain nothing,
_FAILURES = 4
#: or so many that find no ε from which to start,
_SCOUTS = 5
#: or when ε cannot be lowered by this factor.
_NARROWEST = 1.1
#: What a deep Anderson history may take on each rank.
_HISTORY_BYTES = 2e9


@dataclass
class Safeguard:
    """Drives forward and inverse runs alike. An easy case only ever meets `ACCELERATED`."""

    system: System
    step_two: StepTwo
    state: State
    history: History
    accelerate: bool = True
    #: Whether to turn to a larger ε if damping does not help.
    persistent: bool = True
    #: A looser tolerance that will do once the change has stopped falling, as at round-off.
    enough: float = 0.0

    def converge(self, tolerance: float, reduction: float = 0.0) -> bool:
        """Iterate until the change is below `tolerance`, in the case's own unit of q.

        Or until it is `reduction` times the first one.
        """
        restart = self.state.restart
        if not self.accelerate:
            return self._attempt(PLAIN, None, tolerance, reduction)
        if not restart.cautious:
            if self._attempt(ACCELERATED, None, tolerance, reduction):
                return True
            if self.history.exhausted:
                return False
            scout = self.persistent and not self._near
            restart.cautious, restart.diffusion = True, 4 * self.system.diffusion if scout else None
        return self._continue(tolerance, reduction)

    def _continue(self, tolerance: float, reduction: float) -> bool:
        """Find an ε that converges, then lower it in steps that shrink when one fails."""
        restart, reached, ratio, failures = self.state.restart, None, 0.5, 0
        while not self.history.exhausted:
            target = self.system.diffusion
            if restart.diffusion is not None and restart.diffusion <= target:
                restart.diffusion = None
            diffusion = restart.diffusion or target
            if restart.diffusion is None:
                if self._attempt(DAMPED, None, tolerance, reduction):
                    return True
            elif self._attempt(DAMPED if reached else SEARCHING, diffusion, tolerance):
                reached, failures = diffusion, 0
                restart.diffusion = ratio * diffusion if ratio * diffusion >= 1.1 * target else None
                continue
            if not (self.persistent or self._near):
                break
            failures = 0 if self._near and self._gained else failures + 1
            cornered = not self._near and reached is not None and reached < _NARROWEST * diffusion
            if cornered or failures >= (_FAILURES if reached or self._near else _SCOUTS):
                self.history.stalled = not self.history.exhausted
            elif self._near or self.history.exhausted:
                continue
            elif reached is not None:
                ratio = math.sqrt(diffusion / reached)
                restart.diffusion = ratio * reached
            else:
                restart.diffusion = 4 * diffusion
        return False

    def _attempt(
        self,
        settings: AndersonSettings,
        raised: float | None,
        tolerance: float,
        reduction: float = 0.0,
    ) -> bool:
        """On failure, go back to the start, unless the iterate is `_near` a solution."""
        system, state, history = self.system, self.state, self.history
        start, changes = (state.policy, state.obstacle, state.parameters), list[float]()
        self._near = self._gained = False
        share = 8 * len(state.policy) * system.space.dofs / system.comm.size
        depth = min(settings.depth, max(ACCELERATED.depth, int(_HISTORY_BYTES / share)))
        mixing = Anderson(system.comm, depth, settings.damping)
        steps = policy_iteration(system, self.step_two, state, raised, mixing)
        while not history.exhausted:
            try:
                change, found = next(steps)
                if not np.isfinite(change):
                    raise BreakdownError("the policy is not finite")
            except BreakdownError as error:
                history.trouble = str(error)
                history.record(state, change=None, **self._context(raised))
                change = math.inf
                break
            history.trouble = None
            history.record(state, change=change, **self._context(raised))
            changes.append(change)
            if found.cut_short:
                del changes[1:]
                continue
            goal = _LOOSE * self._policy_size() if raised else reduction * changes[0]
            # With no horizon, the unit of speed is that of diffusion, which may be far too small.
            unit = max(system.scales.policy, self._policy_size() if system.grid.stationary else 0)
            goal = max(unit * tolerance, goal)
            if change < goal and found.settled and self._value_settled(goal / unit):
                return True
            if _hopeless(changes, settings):
                if change < unit * self.enough and not raised:
                    return True
                break
        if history.exhausted or settings is PLAIN:
            return False
        self._near = change < _NEAR * self._policy_size()
        self._gained = bool(changes) and change < 0.5 * changes[0]
        if not self._near:
            state.policy, state.obstacle, state.parameters = start
            state.density = state.value = None
        return False

    def _context(self, raised: float | None) -> dict[str, Any]:
        """What the record of an iteration says about ε."""
        if raised:
            return {"diffusion": raised, "continuation": True}
        return {"diffusion": self.system.diffusion}

    def _value_settled(self, goal: float) -> bool:
        """Where H_p hardly depends on p, the policy stands still while u does not."""
        (value, _), system = self.state.fields(), self.system
        pairs = zip(value.stages, self.state.policy, strict=False)
        moved, size = np.array([[np.abs(x).max(initial=0) for x in (u - w, u)] for u, w in pairs]).T
        size = max(system.scales.value, largest(system.comm, size))
        return largest(system.comm, moved) <= 10 * goal * size

    def _policy_size(self) -> float:
        system, policy = self.system, self.state.policy
        rest = np.broadcast_to(0.0, (len(system.grid), system.space.size))
        return system.policy_distance(policy, system.iterate(rest, system.policy(policy).crowd))


def _hopeless(changes: list[float], settings: AndersonSettings) -> bool:
    # The first iterations from q = 0 overshoot even when all goes well.
    if len(changes) > 3 and changes[-1] > settings.blow_up * min(changes[2:]):
        return True
    if len(changes) <= settings.patience + 1:
        return False
    recent = int(settings.patience)
    return min(changes[-recent:]) > 0.5 * min(changes[1:-recent])
