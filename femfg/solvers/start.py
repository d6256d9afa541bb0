"""The first iterate of a solve."""

from contextlib import suppress

from femfg.arrays import Array
from femfg.case.parameters import Values
from femfg.errors import BreakdownError
from femfg.game.coupled import CoupledSystem
from femfg.game.frozen import FrozenGame
from femfg.game.obstacle import Obstacle
from femfg.solvers.state import RestartState, State

#: Policy iterations on the HJB equations alone: for a rough best response, and at most.
ROUGHLY, _MOST = 5, 50
#: They end when the policy changes by this share of its first change, or of its scale.
_SETTLED, _ROUND_OFF = 1e-3, 1e-9


def first_state(system: CoupledSystem, obstacle: Obstacle, parameters: Values) -> State:
    """At rest, or at the case's start. A density counts by the best response to it."""
    if system.start is None:
        return State(system.at_rest(), obstacle, parameters)
    start = system.start()
    u = system.blank() if start.value is None else start.value.copy()
    m = system.initial_stages if start.density is None else start.density
    aggregates = system.aggregates.complete(u, m, start.aggregates, parameters)
    iterate = system.iterate(u, m, aggregates)
    if not start.solved and (start.density is not None or system.one_sided):
        with suppress(BreakdownError):
            iterate = best_response(system, iterate, m, obstacle, parameters)
    return State(iterate, obstacle, parameters, RestartState(near=start.solved))


def best_response(
    system: CoupledSystem, iterate: Array, m: Array, obstacle: Obstacle, parameters: Values,
    raised: float | None = None, most: int = _MOST,
) -> Array:  # fmt: skip
    """That to the stages of a density, by Howard's method from an iterate. It needs no damping."""
    changes = list[float]()
    while len(changes) < most and not (changes and changes[-1] <= _SETTLED * changes[0]):
        frozen = FrozenGame(system, before := iterate, parameters, raised)
        crowd = system.mean_field(frozen.policy.w, m, parameters, frozen.policy)
        iterate = system.response(frozen.hjb(obstacle, crowd), crowd)
        changes.append(system.policy_distance(iterate, before, parameters))
        if changes[-1] < _ROUND_OFF * system.scales.policy:
            break
    return iterate
