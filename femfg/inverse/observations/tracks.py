"""Tracks of agents who follow dX = v dt + √(2ε) dW, with v = −H_p(∇u, m).

To first order in its duration Δt, the negative log-likelihood of a step ΔX is the mean over its
two ends of the Onsager–Machlup function

    |ΔX − v Δt|²/(4εΔt) + (Δt/2) div v + (d/2) log ε.

Taking v at the start alone would damp a wave k by εk²Δt/2. The function is quadratic in v, so the
steps are summed once, into a matrix and a vector for each time node. After that, the cost of an
inversion does not depend on their number.
"""

from typing import Any

import numpy as np
from scipy.sparse import block_diag, csr_array

from femfg.discretization.crowd import STRAY
from femfg.discretization.sampling import Located
from femfg.equations.system import System
from femfg.errors import InputError
from femfg.inverse.observations.base import Manner
from femfg.inverse.observations.comparisons import Comparison, Likelihood
from femfg.inverse.observations.steps import Steps, take_steps
from femfg.inverse.observations.velocity import Velocity
from femfg.model.activity import announce
from femfg.model.arrays import Array, Indices
from femfg.model.tracks import Tracks
from femfg.runtime import parallel

_CHUNK = 200_000
END = 0.5


class Displacements(Velocity):
    def compare(self, name: str, source: Any, manner: Manner) -> Comparison:
        return StepLikelihood(self.system, source, self.data.interval)


class StepLikelihood(Likelihood):
    """Its readings are the velocities ΔX/Δt, each with the weight Δt over the mean Δt."""

    def __init__(self, system: System, tracks: Tracks, interval: float | None) -> None:
        self._system, self.space, grid = system, system.space, system.grid
        domain, self.stated = self.space.domain, None
        self.steps = steps = take_steps(tracks, domain, interval)
        located = Located.of(self.space, domain.wrap(steps.points), STRAY)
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
        self._reference = system.diffusion
        self._sum(located, first[used], durations / self._duration, displacements / self._duration)

    @property
    def sigma(self) -> float:  # type: ignore[override]
        return float(np.sqrt(2 * self._system.diffusion / self._duration))

    def evaluate(self, prediction: Array) -> tuple[float, Array]:
        divergence = parallel.dot(self.space.comm, self._divergence, prediction)
        misfit = self.squares(prediction) / (2 * self.sigma**2) + divergence
        misfit += self.count / 2 * np.log(self._system.diffusion / self._reference)
        return misfit, (self._apply(prediction) - self._moves) / self.sigma**2 + self._divergence

    def curvature(self, change: Array) -> Array:
        return self._apply(change) / self.sigma**2

    def squares(self, prediction: Array) -> float:
        dual = self._apply(prediction) - 2 * self._moves
        return self._total + parallel.dot(self.space.comm, dual, prediction)

    def change_of_readings(self, change: Array) -> float:
        squares = parallel.dot(self.space.comm, self._apply(change), change)
        return float(np.sqrt(squares / self.count))

    def residual_diffusion(self, prediction: Array) -> float:
        """The ε that the scatter of the steps about the predicted flow implies."""
        return self.squares(prediction) * self._duration / (2 * self.count)

    def diffusion_terms(self, prediction: Array) -> tuple[float, float]:
        eps, half = self._system.diffusion, self.count / 2
        return half * (1 - self.residual_diffusion(prediction) / eps) / eps, half / eps**2

    def dispersion(self, eigenvalues: Array) -> Array:
        """A wave that diffusion mixes within a step is seen only at the step's ends."""
        half = np.maximum(self._system.diffusion * eigenvalues * self._duration / 2, 1e-9)
        return half / np.tanh(half)

    def _apply(self, prediction: Array) -> Array:
        local = self.space.with_ghosts(prediction).swapaxes(1, 2)
        product = self._normal @ local.reshape(-1, local.shape[2])
        return self.space.accumulate(product.reshape(local.shape).swapaxes(1, 2))

    def _sum(self, located: Located, first: Indices, weights: Array, moves: Array) -> None:
        """Each position is an end of up to two steps, and is shared between two time nodes."""
        space, grid, count = self.space, self._system.grid, len(self.inside)
        dimension, width = space.domain.dimension, space.local_size
        shares, pulls = np.zeros(count), np.zeros((count, dimension))
        for end, fraction in ((first, 1 - END), (first + 1, END)):
            shares[end] += weights * fraction
            pulls[end] += moves * fraction
        times = np.zeros(count) if grid.stationary else self.steps.times.clip(0, grid.horizon)
        layers = len(grid) + 1
        normal = csr_array((layers * width,) * 2)
        vectors = np.zeros((2, dimension, layers * width))
        for start in range(0, len(located.mine), _CHUNK):
            announce(f"Summing the tracks: {start:,} of {len(located.mine):,} positions")
            part = located.take(slice(start, start + _CHUNK))
            basis, *slopes = part.basis(derivatives=1)
            starts = basis.shape[1] * np.arange(len(basis) + 1)
            for nodes, nearness in zip(
                *(a.T for a in grid.interpolation(times[part.mine], 2)), strict=True
            ):
                columns = (space.cell_nodes[part.cells] + width * nodes[:, None]).ravel()
                share, shape = nearness * shares[part.mine], (len(basis), layers * width)
                values = csr_array((basis.ravel(), columns, starts), shape)
                normal += values.T @ values.multiply(share[:, None]).tocsr()
                vectors[0] += (nearness[:, None] * pulls[part.mine]).T @ values
                for axis, slope in enumerate(slopes):
                    vectors[1, axis] += share @ csr_array((slope.ravel(), columns, starts), shape)

        blocks = [
            normal[n * width : (n + 1) * width, n * width : (n + 1) * width] for n in range(layers)
        ]
        self.nodes = np.flatnonzero(parallel.total(space.comm, [b.sum() for b in blocks])).tolist()
        self.normals = [csr_array(blocks[node]) for node in self.nodes]
        self._normal = csr_array(block_diag(self.normals))
        by_node = vectors.reshape(2, dimension, layers, width).swapaxes(1, 2)[:, self.nodes]
        self._moves, divergence = space.accumulate(by_node)
        self._divergence = self._duration * END * divergence


def _no_steps(tracks: Tracks, steps: Steps, left_out: dict[str, int]) -> InputError:
    reasons = ", ".join(f"{count:,} lie {reason}" for reason, count in left_out.items())
    return InputError(
        f"{tracks.source}: there is no step to use: "
        f"{reasons or f'no agent is seen twice, {steps.interval:g} apart'}. The times run from "
        f"{tracks.times.min():.10g} to {tracks.times.max():.10g}, and the game starts at 0. Check "
        "the columns, frame_rate, scale and interval."
    )
