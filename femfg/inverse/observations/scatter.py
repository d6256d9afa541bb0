"""The ε and the position noise of tracks in a solved game, on any number of ranks."""

from functools import partial
from typing import Any

import numpy as np

from femfg.fem.floor import Floor
from femfg.game.fields import Fields
from femfg.game.system import System
from femfg.inverse.observations.moments import OTHER, Moments, Scatter
from femfg.inverse.observations.steps import Steps
from femfg.runtime.parallel import on_root, together

#: The moments are linearised in ε so many times at most.
_ROUNDS = 4


class ScatterGauge:
    """Rank 0 moves the agents, and is sent the velocity of one time node at a time."""

    def __init__(self, system: System, steps: Steps, lags: tuple[int, ...]) -> None:
        """`lags` are the numbers of `steps` that make one of each length."""
        self._system, comm, doors = system, system.comm, system.doors
        keys = comm.gather(system.space.keys)
        exits = [
            np.concatenate(comm.allgather(doors.facets.corners[d.facets])) for d in doors.exits
        ]

        def prepare() -> Moments | None:
            if keys is None:
                return None
            floor = Floor(system.space.domain, system.space.degree, np.concatenate(keys), exits)
            return Moments(
                floor, steps, lags, None if system.grid.stationary else system.grid.horizon
            )

        self._moments = together(comm, prepare)

    def __call__(self, fields: Fields, guess: float) -> Scatter | None:
        """None if the steps are too few, or so long that their scatter no longer grows with ε."""
        for _ in range(_ROUNDS):
            if (found := self._at(fields, guess)) is None:
                return None
            guess, last = found.diffusion, guess
            if abs(np.log(guess / last)) < np.log(OTHER):
                break
        return found

    def _at(self, fields: Fields, diffusion: float) -> Scatter | None:
        system, comm, moments = self._system, self._system.comm, self._moments
        times = [0.0, np.inf] if system.grid.stationary else system.grid.times
        together(comm, lambda: moments.begin(diffusion) if moments else None)
        before = None
        for node, time in enumerate(times):
            local = system.velocity_at(fields, 0 if system.grid.stationary else node)
            after = comm.gather(local.T)
            if node:
                together(comm, partial(self._follow, times[node - 1], time, before, after))
            before = after
        return on_root(comm, lambda: moments.estimate() if moments else None)

    def _follow(self, start: float, end: float, before: Any, after: Any) -> None:
        if self._moments:
            self._moments.follow(start, end, before, after)
