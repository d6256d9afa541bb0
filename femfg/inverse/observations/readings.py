"""Comparing a prediction with readings at points, at one time or at many."""

from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array, diags_array

from femfg.arrays import Array, Indices
from femfg.case.data import Data
from femfg.case.spelling import spell
from femfg.data.readings import Readings
from femfg.errors import InputError
from femfg.fem.assembly import distributed
from femfg.fem.linear.algebra import combine
from femfg.fem.sampling import Sampler
from femfg.fem.space import NodalSpace
from femfg.game.system import System
from femfg.inverse.observations.comparisons import Likelihood
from femfg.runtime import parallel


class Readout:
    """The matrix that reads a prediction at points, each at its own time."""

    def __init__(
        self, space: NodalSpace, spatial: csr_array, nodes: Indices, weights: Array
    ) -> None:
        """For each of this rank's points: a row that reads a field, and weighted time nodes."""
        self._space, self._spatial, used = space, spatial, np.unique(nodes[weights != 0])
        self.nodes: list[int] = np.unique(np.concatenate(space.comm.allgather(used))).tolist()
        self._nearest = np.take_along_axis(nodes, weights.argmax(axis=1)[:, None], 1)[:, 0]
        layers = np.searchsorted(self.nodes, nodes).clip(max=len(self.nodes) - 1)
        self.matrix = _over_time(spatial, layers, weights, len(self.nodes))

    def __call__(self, prediction: Array) -> Array:
        """A row for each point, and a column for each component."""
        return self.matrix @ self.stack(prediction)

    def transpose(self, values: Array) -> Array:
        return self.unstack(self.matrix.T @ values)

    def normals(self, factors: Array | float = 1.0) -> list[csr_array]:
        """With a factor on each row. Each point counts for the node that is nearest to it."""
        scaled = csr_array(diags_array(factors * np.ones(len(self._nearest))) @ self._spatial)
        return [csr_array((rows := scaled[self._nearest == node]).T @ rows) for node in self.nodes]

    def stack(self, prediction: Array) -> Array:
        """A column for each component, with the time nodes one below the other."""
        return self._space.with_ghosts(prediction).swapaxes(1, 2).reshape(-1, prediction.shape[1])

    def unstack(self, columns: Array) -> Array:
        shape = len(self.nodes), self._space.local_size, columns.shape[1]
        return self._space.accumulate(columns.reshape(shape).swapaxes(1, 2))


class PointComparison(Likelihood):
    """Σ (prediction(xᵢ, tᵢ) − dataᵢ)²/(2σᵢ²), with σᵢ = sigma × spreadᵢ."""

    adjustable = True

    def __init__(
        self, sampler: Sampler, nodes: Indices, weights: Array, data: Array, spread: Array
    ) -> None:
        """For each of this rank's readings: time nodes, their weights, and a row of `data`."""
        self.sampler, self.space, self._comm = sampler, sampler.space, sampler.space.comm
        spatial = csr_array(diags_array(1 / spread) @ sampler.matrix)
        self._read = Readout(self.space, spatial, nodes, weights)
        self.nodes, self._spread, self.data = self._read.nodes, spread[:, None], data
        self.count = self._comm.allreduce(data.size)
        self.rms = self._rms(data) or 1.0
        mean = parallel.total(self._comm, data.sum(axis=0)) * data.shape[1] / self.count
        self.variation = self._rms(data - mean)
        self.sigma, self.stated = self.rms, None

    def fitted(self, prediction: Array) -> Array:
        """The prediction at this rank's readings."""
        return self._spread * self._read(prediction)

    def evaluate(self, prediction: Array) -> tuple[float, Array]:
        residual = (self.fitted(prediction) - self.data) / (self._spread * self.sigma)
        misfit = 0.5 * parallel.dot(self._comm, residual, residual)
        return misfit, self._read.transpose(residual / self.sigma)

    def curvature(self, change: Array) -> Array:
        return self._read.unstack(self._normal @ self._read.stack(change) / self.sigma**2)

    def squares(self, prediction: Array) -> float:
        return self.count * self._rms((self.fitted(prediction) - self.data) / self._spread) ** 2

    def relative_residual(self, prediction: Array) -> float:
        return self._rms(self.fitted(prediction) - self.data) / self.rms

    def change_of_readings(self, change: Array) -> float:
        return self._rms(self._read(change))

    @cached_property
    def normals(self) -> list[csr_array]:  # type: ignore[override]
        return self._read.normals()

    @property
    def matrix(self) -> PETSc.Mat:
        return combine((self.sigma**-2, self._distributed))

    def probe(self, seed: list[int]) -> Array:
        """A random dual vector whose covariance is `matrix`, the same on any number of ranks."""
        heads = np.random.default_rng(seed).integers(2, size=self.sampler.count, dtype=bool)
        return self.sampler.spread(2.0 * heads[self.sampler.mine] - 1) / self.sigma

    @cached_property
    def _normal(self) -> csr_array:
        return csr_array(self._read.matrix.T @ self._read.matrix)

    @cached_property
    def _distributed(self) -> PETSc.Mat:
        return distributed(self.space, self._normal)

    def _rms(self, values: Array) -> float:
        return float(np.sqrt(parallel.dot(self._comm, values, values) / self.count))


def at_readings(system: System, data: Data, node: int, name: str, source: Any) -> PointComparison:
    """For `Readings`, or for a Function, or one for each component, which is read at the nodes."""
    space, grid = system.space, system.grid
    times, sigma = None, data.sigma if isinstance(data.sigma, float) else None
    if isinstance(source, Readings):
        sampler, samples = _sampler(system, source), source.samples
        values = samples.values.reshape(len(samples.values), -1)[sampler.mine]
        spread = np.ones(len(values))
        if samples.times is not None and not grid.stationary:
            times = samples.times[sampler.mine]
        if samples.sigma is not None:
            sigma = float(np.sqrt(np.mean(samples.sigma**2)))
            spread = samples.sigma[sampler.mine] / sigma
    else:
        sampler, spread = Sampler.at_nodes(space), np.ones(space.size)
        parts = source if isinstance(source, tuple) else (source,)
        values = np.column_stack([system.transfer.interpolate(name, part) for part in parts])
    if times is None:
        nodes, weights = np.full((len(values), 1), node), np.ones((len(values), 1))
    else:
        nodes, weights = grid.interpolation(times, 2 if grid.damped else 4)
    comparison = PointComparison(sampler, nodes, weights, values, spread)
    comparison.stated = data.noise * comparison.rms if data.noise else sigma
    return comparison


def _sampler(system: System, readings: Readings) -> Sampler:
    samples = readings.samples
    sampler = Sampler.at(system.space, samples.points)
    outside = np.flatnonzero(np.isnan(sampler.collect(np.zeros(len(sampler.mine)))))
    # A complete grid cannot help covering the holes of a mesh.
    if len(outside) and readings.axes is None:
        raise InputError(
            f"{samples.source}, {readings.place(outside[0])}: the point "
            f"{spell(samples.points[outside[0]])} lies in a hole or beyond a wall of the mesh"
            f"{f', as do {len(outside) - 1} more' if len(outside) > 1 else ''}. "
            "Remove such readings, or leave their values empty."
        )
    return sampler


def _over_time(spatial: csr_array, layers: Indices, weights: Array, count: int) -> csr_array:
    """The matrix that reads `count` fields side by side: each row at its own `layers`."""
    width, entries = spatial.shape[1], np.diff(spatial.indptr)
    total = csr_array((spatial.shape[0], count * width))
    for layer, weight in zip(layers.T, weights.T, strict=True):
        columns = spatial.indices + width * np.repeat(layer, entries)
        values = spatial.data * np.repeat(weight, entries)
        total += csr_array((values, columns, spatial.indptr), total.shape)
    return total
