"""Carrying an iterate from one discretisation of a game to another."""

import numpy as np

from femfg.arrays import Array
from femfg.fem.mesh_transfer import MeshTransfer
from femfg.game.coupled import CoupledSystem
from femfg.solvers.state import RestartState, State


def interpolated_state(
    state: State, source: CoupledSystem, target: CoupledSystem, transfer: MeshTransfer
) -> State:
    """A start for the target. Each of its steps takes the policy of the step it lies in."""
    middles = target.grid.times[:-1] + target.grid.dt / 2
    steps, policy = np.searchsorted(source.grid.times, middles) - 1, source.policy(state.policy)

    def interpolated(stages: Array) -> Array:
        return target.join([transfer(stages[steps, part]) for part in source.parts])

    w = interpolated(policy.w)
    iterate = target.iterate(w, interpolated(policy.crowd) if target.congested else w)
    obstacle, parameters = (
        state.obstacle.like(transfer(state.obstacle.rows)),
        transfer.values(state.parameters),
    )
    # Policy iteration would lead away from a queue, however near it starts.
    return State(iterate, obstacle, parameters, RestartState(cautious=target.congested))
