"""When an iteration for the game has converged, and what it means if it has not."""

from dataclasses import dataclass

import numpy as np

from femfg.arrays import Array
from femfg.errors import Stop
from femfg.game.coupled import CoupledSystem
from femfg.runtime.parallel import largest
from femfg.solvers.history import Record
from femfg.solvers.state import State

#: As fractions of the policy's size: the change at which a stage of a continuation ends, that of
#: an iterate that is near a solution, and that which round-off may leave.
_STAGE, _NEAR, _ROUND_OFF = 5e-2, 1e-3, 1e-10


@dataclass(frozen=True)
class Goal:
    """A change of the policy below `tolerance`, in the case's own unit of q."""

    tolerance: float
    #: Or below this fraction of the first change.
    reduction: float = 0.0

    def met(
        self,
        system: CoupledSystem,
        changes: list[float],
        old: State,
        value: Array,
        raised: float | None,
    ) -> bool:
        """The last of the `changes` led from the policy of `old` to these stages of u."""
        # With no horizon, the unit of speed is that of diffusion, which may be far too small.
        size = (
            system.policy_size(old.policy, old.parameters)
            if raised or system.grid.stationary
            else 0.0
        )
        unit = max(system.scales.policy, size * system.grid.stationary)
        goal = max(unit * self.tolerance, _STAGE * size if raised else self.reduction * changes[0])
        return changes[-1] < goal and _value_settled(system, old.policy, value, goal / unit)


def shortfall(system: CoupledSystem, change: float, state: State) -> Stop:
    """Why an iteration that makes no more headway ends at this change."""
    size = system.policy_size(state.policy, state.parameters)
    if change < _ROUND_OFF * size:
        return Stop.ROUND_OFF
    return Stop.STALLED if change < _NEAR * size else Stop.DIVERGED


def diffusion_record(system: CoupledSystem, state: State, raised: float | None) -> Record:
    """What the record of an iteration says about ε."""
    if raised:
        return {"diffusion": raised, "continuation": True}
    return {"diffusion": system.diffusion(state.parameters)}


def _value_settled(system: CoupledSystem, old: Array, value: Array, goal: float) -> bool:
    """Where H_p hardly depends on p, the policy stands still while u does not."""
    pairs = zip(value, old, strict=False)
    moved, size = np.array([[np.abs(x).max(initial=0) for x in (u - w, u)] for u, w in pairs]).T
    size = max(system.scales.value, largest(system.comm, size))
    return largest(system.comm, moved) <= 10 * goal * size
