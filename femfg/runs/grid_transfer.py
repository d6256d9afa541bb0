"""Carrying fields and iterates from one discretisation of a domain to another."""

import numpy as np

from femfg.arrays import Array
from femfg.fem.sampling import Sampler
from femfg.fem.space import NodalSpace
from femfg.game.system import System
from femfg.solvers.state import RestartState, State


class GridTransfer:
    """Interpolates fields of one space into another of the same domain."""

    def __init__(self, source: NodalSpace, target: NodalSpace) -> None:
        points = target.comm.allgather(target.points)
        first = sum(map(len, points[: target.comm.rank]))
        self._own = slice(first, first + target.size)
        self._sampler = Sampler.at(source, np.concatenate(points))

    def __call__(self, fields: Array) -> Array:
        """Along the last axis."""
        sampler = self._sampler
        rows = fields.reshape(int(np.prod(fields.shape[:-1])), fields.shape[-1])
        carried = np.array([sampler.collect(sampler(row))[self._own] for row in rows])
        return carried.reshape(*fields.shape[:-1], carried.shape[-1])

    def state(self, state: State, source: System, target: System) -> State:
        """A start for the target. Each of its steps takes the policy of the step it lies in."""
        middles = target.grid.times[:-1] + target.grid.dt / 2
        steps, policy = np.searchsorted(source.grid.times, middles) - 1, source.policy(state.policy)
        w = self(policy.w[steps])
        iterate = target.iterate(w, self(policy.crowd[steps]) if target.congested else w)
        obstacle = state.obstacle.like(self(state.obstacle.rows))
        # Policy iteration would lead away from a queue, however near it starts.
        return State(iterate, obstacle, state.parameters, RestartState(cautious=target.congested))
