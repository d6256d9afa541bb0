"""Tracks of agents who follow dX = v dt + √(2ε) dW, with v = −H_p(∇u, m).

To first order in its duration Δt, the negative log-likelihood of a step ΔX is the mean over its
two ends of the Onsager–Machlup function

    |ΔX − v Δt|²/(4εΔt) + (Δt/2) div v + (d/2) log ε.

The divergence makes up for the noise in the step's end, and so relies on that noise being white.
People walk smoothly instead. Their steps are compared with v at the start alone, which assumes
nothing of the noise, but damps a wave k by εk²Δt/2. Without diffusion, their noise is a level of
its own, which the residuals choose.

Either way the function is quadratic in v, so the steps are summed once, into a matrix and a vector
for each time node. After that, the cost of an inversion does not depend on their number.

Noise in the positions, walls and long steps bias the ε at which this function is least. So the
weight of log ε is set, between the stages of a fit, to put that least at the ε of `moments`.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import ufl
from scipy.sparse import block_diag, csr_array

from femfg.activity import announce, mention
from femfg.arrays import Array, Indices
from femfg.case.data import Data
from femfg.case.parameters import Values
from femfg.case.tracks import Tracks
from femfg.errors import InputError
from femfg.fem.assembly import FormKernel
from femfg.fem.crowd import STRAY
from femfg.fem.sampling import Located
from femfg.fem.time_grid import TimeGrid
from femfg.game.fields import Fields
from femfg.game.system import System
from femfg.inverse.observations.base import MisfitNorm
from femfg.inverse.observations.comparisons import Comparison, Likelihood
from femfg.inverse.observations.moments import Scatter
from femfg.inverse.observations.scatter import ScatterGauge
from femfg.inverse.observations.steps import Steps, take_steps, to_the_exits
from femfg.inverse.observations.velocity import Velocity
from femfg.runtime import parallel

_CHUNK = 200_000
#: The scatter between agents is measured on about so many positions, in so many batches,
_SAMPLE, BATCHES = 200_000, 32
#: which may have so many nodal values in all.
BATCH_ROOM = 2e7


class Displacements(Velocity):
    def compare(self, name: str, source: Any, norm: MisfitNorm) -> Comparison:
        return StepLikelihood(self.system, source, self.data)

    def speed(self, comparison: Comparison) -> float:
        """From the product of consecutive steps, in which their scatter cancels."""
        assert isinstance(comparison, StepLikelihood)
        steps = comparison.steps
        speeds, pairs = steps.displacements / steps.durations[:, None], np.diff(steps.first) == 1
        products = (speeds[1:] * speeds[:-1])[pairs]
        return float(np.sqrt(max(products.sum() / max(len(products), 1), 0.0)))


class StepLikelihood(Likelihood):
    """Its readings are the velocities ΔX/Δt, each with the weight Δt over the mean Δt."""

    #: The likelihood weight: the share of an independent reading that each counts for.
    weight = 1.0

    def __init__(self, system: System, tracks: Tracks, data: Data) -> None:
        self._system, self.space, grid = system, system.space, system.grid
        domain, self.stated = self.space.domain, None
        self.sampling = take_steps(tracks, domain, data.interval, data.likelihood)
        steps, brownian = self.sampling.steps, self.sampling.brownian
        if brownian and not system.diffusion:
            raise InputError(
                f"{tracks.source}: these tracks are Brownian, which needs diffusion. Make "
                'game.diffusion an unknown parameter, or set likelihood = "smooth".'
            )
        #: What `measure` found last, and the weight of log ε.
        self.scatter: Scatter | None = None
        self._bias = 1.0
        mention(f"Finding {len(steps.times):,} positions in the mesh")
        located = Located.of(self.space, domain.wrap(steps.points), STRAY)
        if brownian and system.doors.exits and len(steps.first):
            steps = to_the_exits(steps, located.inside, system.doors.exit_points(), domain)
            located = Located.of(self.space, domain.wrap(steps.points), STRAY)
        #: The weight of a step's end, beside its start.
        self.steps, self._end = steps, 0.5 * brownian
        #: Which positions lie in the room.
        self.inside = located.inside
        slack = 1e-9 * grid.horizon
        timely = grid.stationary | ((-slack <= steps.times) & (steps.times <= grid.horizon + slack))
        first = steps.first
        in_time, in_room = (ok[first] & ok[first + 1] for ok in (timely, self.inside))
        reasons = {
            "across a gap in the track": steps.gaps,
            "outside the horizon": (~in_time).sum(),
            "outside the room": (~self.inside[first] & ~self.inside[first + 1] & in_time).sum(),
            "across a door or a wall": (self.inside[first] != self.inside[first + 1])[
                in_time
            ].sum(),
        }
        #: How many steps were left out, and why.
        self.left_out = {reason: int(count) for reason, count in reasons.items() if count}
        used = in_time & in_room
        if not used.any():
            raise _no_steps(tracks, steps, self.left_out)
        self.agents, self.used = len(np.unique(steps.ids[first[used]])), int(used.sum())

        durations, displacements = steps.durations[used], steps.displacements[used]
        self._duration = float(durations.mean())
        self.count = displacements.size
        self._total = float(((displacements**2).sum(axis=1) / durations).sum()) / self._duration
        self.rms = self.variation = float(np.sqrt(self._total / self.count)) or 1.0
        #: Unless it is taken `at` other parameters, an unknown ε has its guess.
        self.diffusion = system.diffusion
        self.adjustable, self._sigma = not system.diffusion, self.rms
        self._sum(located, first[used], durations / self._duration, displacements / self._duration)

    def at(self, parameters: Values) -> Self:
        twin = copy.copy(self)
        twin.diffusion = self._system.coefficients.at(parameters).diffusion
        return twin

    @property
    def sigma(self) -> float:
        return float(np.sqrt(2 * self.diffusion / self._duration)) or self._sigma

    @sigma.setter
    def sigma(self, sigma: float) -> None:
        self._sigma = sigma

    @property
    def mixing(self) -> float:  # type: ignore[override]
        return self.sampling.brownian * self.diffusion * self._duration

    def evaluate(self, prediction: Array) -> tuple[float, Array]:
        divergence = parallel.dot(self.space.comm, self._divergence, prediction)
        misfit = self.squares(prediction) / (2 * self.sigma**2) + divergence
        if self.diffusion:
            misfit += self._bias * self.count / 2 * np.log(self.diffusion / self._system.diffusion)
        slope = (self._apply(prediction) - self._moves) / self.sigma**2 + self._divergence
        return self.weight * misfit, self.weight * slope

    def curvature(self, change: Array) -> Array:
        return self.weight * self._apply(change) / self.sigma**2

    def squares(self, prediction: Array) -> float:
        dual = self._apply(prediction) - 2 * self._moves
        return self._total + parallel.dot(self.space.comm, dual, prediction)

    def change_of_readings(self, change: Array) -> float:
        squares = parallel.dot(self.space.comm, self._apply(change), change)
        return float(np.sqrt(squares / self.count))

    def residual_diffusion(self, prediction: Array) -> float:
        """The ε that the scatter of the steps about the predicted flow implies."""
        return self.squares(prediction) * self._duration / (2 * self._bias * self.count)

    def measure(self, fields: Fields, prediction: Array) -> float:
        """Correct the bias of ε. Return by how many of its standard deviations that moves it."""
        before = self.residual_diffusion(prediction)
        if not self.sampling.brownian:
            return 0.0
        if not before > 0 or not (found := self._gauge(fields, before)):
            return 0.0
        self.scatter, self._bias = found, self._bias * before / found.diffusion
        return abs(found.diffusion - before) / found.std

    @cached_property
    def _gauge(self) -> ScatterGauge:
        return ScatterGauge(self._system, self.sampling.shortest, self.sampling.lags)

    def diffusion_terms(self, prediction: Array) -> tuple[float, float]:
        eps, half = self.diffusion, self.weight * self._bias * self.count / 2
        return half * (1 - self.residual_diffusion(prediction) / eps) / eps, half / eps**2

    def batches(self, prediction: Array) -> Array | None:
        """People keep their own pace, and a wave that diffusion mixes within a step is seen only at
        the step's ends. Both make the gradient scatter more than independent readings would.
        """
        if (sample := self._sample) is None:
            return None
        local = self.space.with_ghosts(prediction)
        duals = np.zeros((sample.batch.shape[0], *local.shape))
        for axis, slope in enumerate(sample.slopes):
            fitted = sample.values @ local[:, axis].ravel()
            residual = (sample.shares * fitted - sample.pulls[:, axis]) / self.sigma**2
            dual = sample.batch.multiply(residual) @ sample.values
            dual += sample.batch.multiply(self._duration * self._end * sample.shares) @ slope
            duals[:, :, axis] = dual.toarray().reshape(duals[:, :, axis].shape)
        duals *= self.weight * sample.scale
        return duals

    @property
    def batch_count(self) -> int:
        return self._sample.batch.shape[0] if self._sample else 0

    @property
    def batch_scale(self) -> float:
        return self._sample.scale if self._sample else 1.0

    def batch_of(self, ids: Indices) -> Indices | None:
        """Of each of these agents, or −1. None if the batches do not hold whole tracks."""
        agents = np.unique(self.steps.ids)
        if self._sample is None or len(agents) < self.batch_count:
            return None
        place, rest = np.divmod(np.searchsorted(agents, ids), self._sample.stride)
        return np.where(rest == 0, place % self.batch_count, -1)

    def _apply(self, prediction: Array) -> Array:
        local = self.space.with_ghosts(prediction).swapaxes(1, 2)
        product = self._normal @ local.reshape(-1, local.shape[2])
        return self.space.accumulate(product.reshape(local.shape).swapaxes(1, 2))

    def _quadrature(
        self, located: Located, first: Indices, weights: Array, moves: Array
    ) -> tuple[Located, Array, Indices, Array, Array]:
        """Positions with their times and agents, and their weights in ∫ · dt and in ∫ · dX.

        A Brownian step is long, so ∫ v·dX takes Simpson's rule along it, at its middle time.
        """
        steps, domain, count = self.steps, self.space.domain, len(self.inside)
        shares, pulls = np.zeros(count), np.zeros((count, domain.dimension))
        if not self._end:
            shares[first], pulls[first] = weights, moves
            return located, steps.times, steps.ids, shares, pulls
        shares[first] += weights / 2
        shares[first + 1] += weights / 2
        shares[steps.exited] = 0.0  # Nobody lingers there.
        halfway = (steps.points[first] + steps.points[first + 1]) / 2
        between = Located.of(self.space, domain.wrap(halfway), STRAY)
        middle = 2 / 3 * between.inside[:, None] * moves
        for part in (located.picked(first), located.picked(first + 1), between):
            located = located.followed_by(part)
        times = (steps.times[first] + steps.times[first + 1]) / 2
        return (
            located,
            np.r_[steps.times, np.tile(times, 3)],
            np.r_[steps.ids, np.tile(steps.ids[first], 3)],
            np.pad(shares, (0, 3 * len(first))),
            np.r_[pulls, (moves - middle) / 2, (moves - middle) / 2, middle],
        )

    def _sum(self, located: Located, first: Indices, weights: Array, moves: Array) -> None:
        """Each position is shared between two time nodes."""
        space, grid = self.space, self._system.grid
        dimension, width = space.domain.dimension, space.local_size
        located, times, ids, shares, pulls = self._quadrature(located, first, weights, moves)
        times = np.zeros(len(times)) if grid.stationary else times.clip(0, grid.horizon)
        layers = len(grid) + 1
        normal = csr_array((layers * width,) * 2)
        vectors = np.zeros((2, dimension, layers * width))
        for start in range(0, len(located.mine), _CHUNK):
            announce(f"Summing the tracks: {100 * start // len(located.mine)} %")
            part = located.take(slice(start, start + _CHUNK))
            visits = bool(shares[part.mine].any())
            for nearness, values, slopes in _readers(part, grid, times[part.mine], visits):
                vectors[0] += (nearness[:, None] * pulls[part.mine]).T @ values
                if visits:
                    share = nearness * shares[part.mine]
                    normal += values.T @ values.multiply(share[:, None]).tocsr()
                    vectors[1] += [share @ slope for slope in slopes]

        spans = [slice(n * width, (n + 1) * width) for n in range(layers)]
        seen = parallel.total(
            space.comm, [normal[s, s].sum() + np.abs(vectors[..., s]).sum() for s in spans]
        )
        self.nodes = np.flatnonzero(seen).tolist()
        self.normals = [csr_array(normal[spans[node], spans[node]]) for node in self.nodes]
        self._normal = csr_array(block_diag(self.normals))
        by_node = vectors.reshape(2, dimension, layers, width).swapaxes(1, 2)[:, self.nodes]
        self._moves, divergence = space.accumulate(by_node)
        self._divergence = self._duration * self._end * _along_walls(self._system, divergence)
        self._sample = self._take_sample(located, ids, times, shares, pulls)

    def _take_sample(
        self, located: Located, ids: Indices, times: Array, shares: Array, pulls: Array
    ) -> "_Sample | None":
        """Whole tracks, dealt into batches. A few long ones are cut into as many pieces."""
        space, agents = self.space, np.unique(self.steps.ids)
        tracks = np.searchsorted(agents, ids)
        count = min(BATCHES, len(ids) // 20, int(BATCH_ROOM / (len(self.nodes) * space.dofs)))
        if count < 4:
            return None
        if len(agents) < count:
            tracks = count * np.lexsort([times, ids]).argsort() // len(ids)
        stride = 1 + min(len(ids) // _SAMPLE, int(tracks.max()) // (2 * count))
        chosen = tracks % stride == 0
        part = located.take(chosen[located.mine])
        columns = (
            space.local_size * np.array(self.nodes)[:, None] + np.arange(space.local_size)
        ).ravel()
        (a, first, early), (b, second, late) = _readers(part, self._system.grid, times[part.mine])
        values, *slopes = (
            csr_array(x.multiply(a[:, None]) + y.multiply(b[:, None]))[:, columns]
            for x, y in zip([first, *early], [second, *late], strict=True)
        )
        members = tracks[part.mine] // stride % count, np.arange(len(part.mine))
        batch = csr_array((np.ones(len(part.mine)), members), (count, len(part.mine)))
        scale = float(np.sqrt(shares.sum() / shares[chosen].sum()))
        return _Sample(values, slopes, shares[part.mine], pulls[part.mine], batch, scale, stride)


@dataclass(frozen=True)
class _Sample:
    """Some positions, with the matrices that read a velocity and its slopes there."""

    values: csr_array
    slopes: list[csr_array]
    shares: Array
    pulls: Array
    #: Which positions each batch holds.
    batch: csr_array
    #: Makes the scatter of the batches that of all tracks.
    scale: float
    #: Every so many tracks, one is taken.
    stride: int


def _along_walls(system: System, duals: Array) -> Array:
    """Leave out what acts on a velocity through a wall.

    The true velocity has no such part. The discrete one has a little, whose divergence no
    reflection would make up for.
    """
    space, calculus = system.space, system.calculus
    v = ufl.TestFunction(space.V)
    normals = np.array(
        [FormKernel(space, v.dx(a) * ufl.dx).vector() for a in range(duals.shape[1])]
    )
    lengths = np.linalg.norm(normals, axis=0)
    on_wall = lengths > 1e-6 * calculus.nodal_volumes ** (1 - 1 / len(normals))
    if system.doors.fixed is not None:
        on_wall &= ~system.doors.fixed
    normals = on_wall * normals / lengths.clip(1e-300)
    return duals - normals * (normals * duals).sum(axis=1, keepdims=True)


def _readers(
    located: Located, grid: TimeGrid, times: Array, sloped: bool = True
) -> Iterator[tuple[Array, csr_array, list[csr_array]]]:
    """For the time node before each position, and then the one after: its weight, and the
    matrices that read a field and its slopes there from the fields of all nodes side by side.
    """
    space, tables = located.space, located.basis(derivatives=int(sloped))
    starts = tables.shape[2] * np.arange(len(times) + 1)
    shape = len(times), (len(grid) + 1) * space.local_size
    for nodes, nearness in zip(*(a.T for a in grid.interpolation(times, 2)), strict=True):
        columns = (space.cell_nodes[located.cells] + space.local_size * nodes[:, None]).ravel()
        values, *slopes = (csr_array((t.ravel(), columns.copy(), starts), shape) for t in tables)
        yield nearness, values, slopes


def _no_steps(tracks: Tracks, steps: Steps, left_out: dict[str, int]) -> InputError:
    reasons = ", ".join(f"{count:,} lie {reason}" for reason, count in left_out.items())
    return InputError(
        f"{tracks.source}: there is no step to use: "
        f"{reasons or f'no agent is seen twice, {steps.interval:g} apart'}. The times run from "
        f"{tracks.times.min():.10g} to {tracks.times.max():.10g}, and the game starts at 0. Check "
        "the columns, frame_rate, scale and interval, and set start to the time that is t = 0, "
        'or "first".'
    )
