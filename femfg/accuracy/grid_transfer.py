"""Carrying an iterate from one discretisation of a game to another."""

from collections.abc import Callable
from functools import partial

import numpy as np

from femfg.arrays import Array
from femfg.case.game import is_constrained
from femfg.fem.mesh_transfer import MeshTransfer
from femfg.fem.time_grid import interpolation
from femfg.game.coupled import CoupledSystem
from femfg.solvers.state import RestartState, State


def interpolated_state(
    state: State, source: CoupledSystem, target: CoupledSystem, transfer: MeshTransfer
) -> State:
    """A start for the target, from the state's policy."""
    policy = source.policy(state.policy)

    def interpolated(stages: Array, move: Callable[[Array], Array]) -> Array:
        times = source.grid.stage_times
        nodes, weights = interpolation(times, target.grid.stage_times.clip(times[0], times[-1]), 2)
        return np.array([move(w @ stages[n]) for n, w in zip(nodes, weights, strict=True)])

    w = interpolated(policy.w, whole := partial(moved, source=source, transfer=transfer))
    aggregates = {
        key: transfer(rows)
        if source.aggregates.definitions[key].final
        else interpolated(rows, transfer)
        for key, rows in policy.aggregates.items()
    }
    iterate = target.iterate(
        w, interpolated(policy.crowd, whole) if target.holds_crowd else w, aggregates
    )
    obstacle, parameters = (
        state.obstacle.like(transfer(state.obstacle.rows)),
        transfer.values(state.parameters),
    )
    # Policy iteration would lead away from a queue, however near it starts.
    return State(
        iterate,
        obstacle,
        parameters,
        RestartState(cautious=target.congested or is_constrained(target.game)),
    )


def moved(field: Array, source: CoupledSystem, transfer: MeshTransfer) -> Array:
    """A field with all populations."""
    return transfer(source.apart(field)).ravel()
