"""Where agents were seen, as a Poisson process of intensity α m within the view.

The rate α of being seen is the same throughout a block, and unknown. Given the number of
sightings, each is a draw from p = m/Λ, where Λ is the mean of m over the view and the frames. That
p is the prediction, and the misfit is −Σ log p(xᵢ, tᵢ).
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.case.data import Data
from femfg.data.sightings import Sightings
from femfg.fem.time_grid import Trajectory
from femfg.game.coupled import CoupledSystem
from femfg.game.fields import Change, Fields, Sensitivity
from femfg.inverse.observations.base import MisfitNorm, OfTheGame
from femfg.inverse.observations.comparisons import Comparison
from femfg.inverse.observations.density import Density
from femfg.inverse.observations.point_process import PointProcess, time_weights
from femfg.inverse.observations.populations import Kind, of_its_populations
from femfg.inverse.observations.zones import in_view, zone_integrals
from femfg.runtime import parallel


class Positions(OfTheGame):
    def __init__(self, whole: CoupledSystem, data: Data, frames: Array | None = None) -> None:
        """The times of the `frames` come with the data."""
        super().__init__(whole, data)
        self._density, self._frames = of_its_populations(whole, data, Density), frames
        self.symbol = f"sightings{f' of {data.population}' * bool(data.population)}"
        self._known: list[tuple[object, Array]] = []

    @property
    def kind(self) -> Kind:
        return partial(Positions, frames=self._frames)

    def compare(self, name: str, source: Any, norm: MisfitNorm) -> Comparison:
        assert isinstance(source, Sightings)
        self._frames = source.frames
        return PointProcess(self.system, self.data, name, source)

    def transfer_function(self, wavenumber: float) -> float:
        mean = self.system.scales.mass / self.system.calculus.volume
        return self._density.transfer_function(wavenumber) / mean

    def predict(self, fields: Fields, nodes: Sequence[int]) -> Array:
        return self._density.predict(fields, nodes) / self._mean(fields)

    def tangent(self, fields: Fields, node: int, change: Change) -> Array:
        own, share = self._density.tangent(fields, node, change), self._mean(fields, change)
        return (own - np.multiply.outer(share, self.predict(fields, [node])[0])) / self._mean(
            fields
        )

    def increment(self, fields: Fields, nodes: Sequence[int], change: Change) -> Array:
        own = self._density.increment(fields, nodes, change)
        return (own - self._mean(fields, change) * self.predict(fields, nodes)) / self._mean(fields)

    def pull_back(self, fields: Fields, node: int, dual: Array, into: Sensitivity) -> None:
        self.pull_back_all(fields, [node], dual[None], into)

    def pull_back_all(
        self, fields: Fields, nodes: Sequence[int], duals: Array, into: Sensitivity
    ) -> None:
        (watched, shares), duals = self._watch, duals / self._mean(fields)
        total = parallel.dot(self.whole.comm, duals, self.predict(fields, nodes))
        self._density.pull_back_all(fields, nodes, duals, into)
        self._density.pull_back_all(
            fields, watched, -total * shares[:, None, None] * self._view, into
        )

    def _mean(self, fields: Fields, change: Change | None = None) -> Array:
        """Λ, or how a change alters it. The last of each is kept."""
        key = change or fields
        for known, mean in self._known:
            if known is key:
                return mean
        (nodes, shares), density = self._watch, self._density
        if change is None:
            local = shares @ density.predict(fields, nodes)[:, 0] @ self._view
        elif isinstance(change.density, Trajectory):
            local = shares @ density.increment(fields, nodes, change)[:, 0] @ self._view
        else:  # Many changes, which would not fit into memory for all times at once.
            parts = (density.tangent(fields, node, change)[:, 0] @ self._view for node in nodes)
            local = shares @ np.array(list(parts))
        mean = parallel.total(self.whole.comm, local)
        self._known = [*(x for x in self._known if type(x[0]) is not type(key)), (key, mean)]
        return mean

    @cached_property
    def _watch(self) -> tuple[list[int], Array]:
        """Time nodes, and their shares of the frames."""
        assert self._frames is not None
        nodes, weights = time_weights(self.system.grid, self._frames)
        shares = np.bincount(nodes.ravel(), weights.ravel()) / len(self._frames)
        return np.flatnonzero(shares).tolist(), shares[shares != 0]

    @cached_property
    def _view(self) -> Array:
        """The weights of the mean over it."""
        weights, space = self.system.calculus.weights, self.system.space
        if isinstance(self.data.view, str):
            holds = partial(in_view, self.system.game, self.data.view)
            integrals = zone_integrals(space, holds, lambda x: np.zeros(len(x), int))[1]
            weights = space.accumulate(integrals.sum(axis=0))
        return weights / parallel.total(space.comm, weights.sum())
