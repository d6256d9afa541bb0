"""Comparing a prediction with what a `View` counts.

There are three sums: the agents in each zone, the head count, and the velocities of all in view.
The last is the flow, which only smooth tracks show. It decides a forecast, and a game that is not
exact may miss it although it comes as near to the speeds and the densities as it can. An unknown
speed law is also held against the mean speed in each zone.
The residuals choose the noise of each sum, from a least value upwards.
"""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy.sparse import csr_array

from femfg.arrays import Array
from femfg.inverse.observations.comparisons import Likelihood
from femfg.inverse.observations.view import View
from femfg.runtime import parallel

type Sum = Literal["zones", "heads", "flow", "speeds"]

#: Bodies keep apart, so a zone's count may have as little as this share of Poisson's variance.
_ORDERLY = 0.1
#: A zone that is nearly always empty has the variance of this mean count.
_FEWEST = 0.25
#: People's speeds at one density differ by this share of their RMS velocity, or more.
_PACES = 0.1
#: Counts and steps are of the same agents. If their errors go together, they add up to twice one.
_REPEATED = 2.0


class CountLikelihood(Likelihood):
    """Σ weight (∫field − count)²/(2 sigma²). Counts are (time nodes, components, sums)."""

    adjustable, variation = True, 0.0

    def __init__(self, view: View, kind: Sum) -> None:
        self.view, self.kind, self.space, self.nodes = view, kind, view.space, view.nodes
        zones = len(view.volumes)
        self._pooling = np.eye(zones) if kind in ("zones", "speeds") else np.ones((1, zones))
        self._matrix = csr_array(csr_array(self._pooling) @ view.integrals)
        self.counts = self._of(view.sums)
        # A zone's count at one time would give the low ones too much weight.
        poisson = _ORDERLY * self.counts.mean(axis=0).clip(_FEWEST)
        variances = {"zones": poisson, "heads": 1.0, "flow": view.steps.rms**2}.get(kind, 1.0)
        self._weights = view.samples[:, None, None] / variances + 0 * self.counts
        self.count = max(round(view.samples.sum() * self.counts.any(axis=0).sum()), 1)
        if kind == "speeds":
            # They stand for the steps, so each agent counts once for each axis.
            pairs = view.space.domain.dimension * view.counts[:, None] * view.heads_per_mass
            self.count = max(round((self._weights * pairs).sum()), 1)
            self._weights *= pairs / (_PACES * view.steps.rms * view.volumes) ** 2
        self.rms = self._rms(self.counts) or 1.0
        self.sigma = self.stated = 1.0

    def allow_for_chance(self) -> None:
        """Raise the noise to what independent agents give, where no sandwich will count that."""
        if not self.view.orderly:
            self.sigma = self.stated = max(_REPEATED * self._design_effect() ** 0.5, 1.0)

    def fitted(self, prediction: Array) -> Array:
        return self._integrate(self.space.with_ghosts(prediction))

    def evaluate(self, prediction: Array) -> tuple[float, Array]:
        residual = self.fitted(prediction) - self.counts
        return self.count * self._rms(residual / self.sigma) ** 2 / 2, self._dual(residual)

    def curvature(self, change: Array) -> Array:
        return self._dual(self.fitted(change))

    def squares(self, prediction: Array) -> float:
        return self.count * self._rms(self.fitted(prediction) - self.counts) ** 2

    def change_of_readings(self, change: Array) -> float:
        return self._rms(self.fitted(change))

    def hessian(self, layers: Sequence[int], left: Array, right: Array) -> Array:
        weights = self._weights[list(layers)].sum(axis=0) / (self.sigma**2 * self.space.comm.size)
        return np.tensordot(
            weights * self._integrate(left), self._integrate(right), ([1, 2], [1, 2])
        )

    def scores(self, prediction: Array, changes: Array) -> Array | None:
        """An agent's counts depend on each other, and on its steps. Those of others do not."""
        if (batches := self.view.batches) is None:
            return None
        pulls = self._weights * self.fitted(changes) / self.sigma**2
        counts = self._of(batches)
        if self.kind == "speeds":  # A batch adds to a mean what it lies above it.
            counts -= self.fitted(prediction) * batches[..., :1, :] / self._heads
        counts = self.view.steps.batch_scale * counts
        return -np.tensordot(counts, pulls, ([1, 2, 3], [1, 2, 3]))

    def _design_effect(self) -> float:
        """How many times more the longest waves of the sums scatter than their weights say.

        Bodies keep a crowd's density even. Independent agents keep a chance excess for as long as
        they take to cross the room, so that counts at all times repeat the same error.
        """
        view, first = self.view, int(self.kind == "flow")
        waves = np.ones((1, len(self._pooling)))
        if self.kind == "zones":
            angles = 2 * np.pi * view.centres.T / self.space.domain.size[:, None]
            waves = np.r_[waves, np.cos(angles), np.sin(angles)]
        return max(
            view.scatter((weights * wave) @ self._pooling, amount) / np.sum(weights * wave**2)
            for amount, weights in enumerate(self._weights.swapaxes(0, 1), first)
            for wave in waves
        )

    def _of(self, sums: Array) -> Array:
        if self.kind == "speeds":
            return sums[..., -1:, :] / self._heads * self.view.volumes
        return (sums[..., 1:-1, :] if self.kind == "flow" else sums[..., :1, :]) @ self._pooling.T

    @property
    def _heads(self) -> Array:
        return self.view.counts[:, None].clip(1e-300)

    def _integrate(self, local: Array) -> Array:
        sums = local.reshape(math.prod(local.shape[:-1]), self.space.local_size) @ self._matrix.T
        return parallel.total(self.space.comm, sums).reshape(*local.shape[:-1], -1)

    def _dual(self, residual: Array) -> Array:
        weighted = (self._weights * residual / self.sigma**2).reshape(-1, residual.shape[-1])
        local = np.ascontiguousarray(weighted @ self._matrix)
        return self.space.accumulate(local.reshape(*residual.shape[:-1], self.space.local_size))

    def _rms(self, counts: Array) -> float:
        return float(np.sqrt((self._weights * counts**2).sum() / self.count))
