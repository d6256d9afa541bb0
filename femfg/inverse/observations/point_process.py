"""The likelihood of sightings, for a predicted density p of mean 1.

Its curvature is Σ (δp/p)², which has Fisher's information as its mean. One sighting in all may be
a stray from anywhere, which keeps the logarithm finite where the game has nobody.

Frames that follow each other closely show the same agents in the same places. The residual counts
in a few large zones tell how many frames are worth one, and the likelihood counts so much less.
"""

from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from femfg.arrays import Array, Indices
from femfg.case.data import Data
from femfg.data.sightings import Sightings
from femfg.errors import InputError
from femfg.fem.crowd import STRAY
from femfg.fem.sampling import Sampler
from femfg.fem.time_grid import TimeGrid
from femfg.game.system import System
from femfg.inverse.observations.comparisons import Likelihood
from femfg.inverse.observations.readings import Readout
from femfg.inverse.observations.zones import in_view, zone_integrals
from femfg.runtime import parallel

#: Zones along an axis, in 1D, 2D and 3D: those that tell the persistence, and the most of a census.
_FEW, _MANY = (8, 4, 3), (60, 20, 8)
#: A zone of a census holds about so many sightings, in each of three parts of the watch.
_PER_ZONE = 30
#: More sightings than this share beyond the walls are no strays.
_OUTSIDE = 0.5


@dataclass(frozen=True)
class Census:
    """The sightings in each frame and zone, and the numbers that the game expects."""

    centres: Array
    seen: Array
    expected: Array

    @property
    def given_totals(self) -> Array:
        """The expected numbers, if each frame has as many as were seen in it."""
        totals = self.expected.sum(axis=1, keepdims=True).clip(1e-300)
        return self.expected * self.seen.sum(axis=1, keepdims=True) / totals


class PointProcess(Likelihood):
    rms, variation = 1.0, 1.0

    def __init__(self, system: System, data: Data, name: str, seen: Sightings) -> None:
        self.space, self._grid, self.frames = system.space, system.grid, seen.frames
        self._holds = partial(in_view, system.game, data.view)
        points = self.space.domain.wrap(seen.points)
        sampler = Sampler.at(self.space, points, STRAY)
        inside = ~np.isnan(sampler.collect(np.zeros(len(sampler.mine))))
        kept = inside & self._holds(points)
        if not kept.any() or (inside.mean() < 1 - _OUTSIDE and not isinstance(data.view, str)):
            raise InputError(
                f"{name}: {(~kept).sum():,} of {len(kept):,} positions lie outside the room or the "
                "view. Check their units and the order of their columns, or set view."
            )
        self.left_out = {
            "outside the room": int((~inside).sum()),
            "out of view": int((inside & ~kept).sum()),
        }
        self._times, self._points, self.count = seen.times[kept], points[kept], int(kept.sum())
        own = kept[sampler.mine]
        moments = time_weights(self._grid, seen.times[sampler.mine[own]])
        self._read = Readout(self.space, sampler.matrix[own], *moments)
        # Frames without a sighting count too, so all their nodes are predicted.
        self._watch = time_weights(self._grid, self.frames)
        self.nodes = (
            np.union1d(self._read.nodes, self._watch[0][self._watch[1] != 0]).astype(int).tolist()
        )
        self._layers = np.searchsorted(self.nodes, self._read.nodes)
        self.sigma = self.stated = 1.0
        #: 1/p at this rank's sightings, near some prediction.
        self._slopes = np.ones(own.sum())

    def near(self, prediction: Array) -> Self:
        local = copy(self)
        local._slopes = self._logarithms(prediction)[1]
        vars(local).pop("normals", None)
        return local

    def evaluate(self, prediction: Array) -> tuple[float, Array]:
        logarithms, slopes = self._logarithms(prediction)
        misfit = -float(parallel.total(self.space.comm, logarithms.sum())) / self.sigma**2
        return misfit, self._dual(-slopes)

    def curvature(self, change: Array) -> Array:
        return self._dual(self._slopes**2 * self._at_sightings(change))

    def squares(self, prediction: Array) -> float:
        """It has no residuals, and its noise is what it should be."""
        return self.count * self.sigma**2

    def change_of_readings(self, change: Array) -> float:
        relative = self._slopes * self._at_sightings(change)
        return float(np.sqrt(parallel.dot(self.space.comm, relative, relative) / self.count))

    def relative_residual(self, prediction: Array) -> float:
        census = self.in_three_parts(prediction)
        return float(np.linalg.norm(census.seen - census.expected) / np.linalg.norm(census.seen))

    def log_score(self, prediction: Array) -> float:
        """The mean of log p: what a sighting gains over an even crowd, in nats."""
        return -self.evaluate(prediction)[0] * self.sigma**2 / self.count

    def measure_persistence(self, prediction: Array) -> float:
        """Take the integrated autocorrelation of the residuals as σ². Return log σ's change.

        It is summed while it exceeds twice its own standard error.
        """
        census = self.census(prediction, _FEW[self.space.domain.dimension - 1])
        expected = census.given_totals
        residuals = (census.seen - expected) / np.sqrt(expected + 0.5)
        squares, repeats = np.sum(residuals**2), 1.0
        for lag in range(1, len(residuals) * bool(squares)):
            products = residuals[lag:] * residuals[:-lag]
            if products.sum() < 2 * np.linalg.norm(products):  # It may be chance.
                break
            repeats += 2 * products.sum() / squares
        before, self.sigma = self.sigma, 1.1 ** round(np.log(repeats) / 2 / np.log(1.1))
        self.stated = self.sigma
        return float(abs(np.log(self.sigma / before)))

    def in_three_parts(self, prediction: Array) -> Census:
        """A census of early, middle and late frames. A stationary game has one part."""
        dimension, parts = self.space.domain.dimension, self.parts
        side = (self.count / (parts[-1] + 1) / _PER_ZONE) ** (1 / dimension)
        census = self.census(
            prediction, int(np.clip(side, _FEW[dimension - 1], _MANY[dimension - 1]))
        )
        pooling = np.eye(parts[-1] + 1)[parts].T
        return Census(census.centres, pooling @ census.seen, pooling @ census.given_totals)

    @property
    def parts(self) -> Indices:
        """That of each frame."""
        count = 1 if self._grid.stationary else min(3, len(self.frames))
        return count * np.arange(len(self.frames)) // len(self.frames)

    def census(self, prediction: Array, side: int) -> Census:
        """In so many zones along each axis of the box about the sightings."""
        zones, integrals, centres = self._zones(side)
        sums = self.space.with_ghosts(prediction[:, 0]) @ integrals.T
        nodes, weights = self._watch
        layers = np.searchsorted(self.nodes, nodes).clip(max=len(self.nodes) - 1)
        expected = np.einsum(
            "fk,fkz->fz", weights, parallel.total(self.space.comm, sums)[layers]
        ).clip(0)
        frames = np.searchsorted((self.frames[1:] + self.frames[:-1]) / 2, self._times)
        seen = np.zeros(expected.shape)
        places = np.searchsorted(zones, self._keys(side, self._points)).clip(max=len(zones) - 1)
        np.add.at(seen, (frames, places), 1)
        return Census(centres, seen, expected * self.count / expected.sum())

    @cached_property
    def normals(self) -> list[csr_array]:  # type: ignore[override]
        found = dict(zip(self._read.nodes, self._read.normals(self._slopes), strict=True))
        return [found.get(node, csr_array((self.space.local_size,) * 2)) for node in self.nodes]

    def _zones(self, side: int) -> tuple[Indices, csr_array, Array]:
        zones, integrals = zone_integrals(self.space, self._holds, partial(self._keys, side))
        places = np.transpose(np.unravel_index(zones, (side,) * self._points.shape[1])) + 0.5
        return (
            zones,
            integrals,
            self._points.min(axis=0) + np.ptp(self._points, axis=0) * places / side,
        )

    def _keys(self, side: int, points: Array) -> Indices:
        """The outer zones reach to the walls."""
        low, high = self._box
        index = (
            np.floor(side * (points - low) / (high - low + 1e-300)).clip(0, side - 1).astype(int)
        )
        return np.ravel_multi_index(tuple(index.T), (side,) * points.shape[1])

    @cached_property
    def _box(self) -> Array:
        return np.array([self._points.min(axis=0), self._points.max(axis=0)])

    def _logarithms(self, prediction: Array) -> tuple[Array, Array]:
        """Those of p at this rank's sightings, and their slopes.

        Below p = 0, they go on straight.
        """
        p, stray = self._at_sightings(prediction), 1 / self.count
        slopes = 1 / (p.clip(0) + stray)
        return p.clip(max=0) * slopes - np.log(slopes), slopes

    def _at_sightings(self, prediction: Array) -> Array:
        return self._read(prediction[self._layers])[:, 0]

    def _dual(self, values: Array) -> Array:
        dual = np.zeros((len(self.nodes), 1, self.space.size))
        dual[self._layers] = self._read.transpose(values[:, None] / self.sigma**2)
        return dual


def time_weights(grid: TimeGrid, times: Array) -> tuple[Indices, Array]:
    """The time nodes that read the density at these times, and their weights."""
    if grid.stationary:
        return np.zeros((len(times), 1), int), np.ones((len(times), 1))
    return grid.interpolation(times, 2 if grid.damped else 4)
