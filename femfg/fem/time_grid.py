"""Time steps of the θ-method, and fields over time.

Step n solves for one stage value, which lies a fraction θ of the way through the step in the
direction of travel. The equations are linear in it, and the value at the next node follows by
extrapolation. θ = 1 is implicit Euler, and θ = ½ the midpoint rule.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from femfg.arrays import Array, Indices
from femfg.case.settings import Time

_SDIRK = 1 - 0.5**0.5


@dataclass(frozen=True, eq=False)
class TimeGrid:
    times: Array
    theta: Array
    #: A stationary game is one step of unit weight, with no derivative in time.
    stationary: bool = False

    @staticmethod
    def build(
        time: Time, moments: Iterable[float] = (), switches: Sequence[float] = ()
    ) -> "TimeGrid":
        """That of a scheme. It has a node at each moment, and at the switches if they are few."""
        if time.horizon is None or time.steps is None:
            return TimeGrid(np.array([0.0, 1.0]), np.ones(1), stationary=True)
        knots = np.unique([0.0, *moments, time.horizon])
        if len(knots) + len(switches) <= time.steps / 2 + 2 and len(switches) < time.steps:
            knots = np.union1d(
                knots, [s for s in switches if not np.isclose(s, knots, 1e-9, 0).any()]
            )
        knots = knots[np.r_[np.diff(knots) > 1e-12 * time.horizon, True]]
        scheme = SCHEMES[time.scheme]
        return scheme.weigh(scheme.place(knots, time.steps), knots)

    def __len__(self) -> int:
        return len(self.theta)

    @cached_property
    def dt(self) -> Array:
        return np.diff(self.times)

    @cached_property
    def tau(self) -> Array:
        """θ dt: the stage is an implicit Euler step of this length."""
        return self.theta * self.dt

    @cached_property
    def stage_times(self) -> Array:
        """When the stages of the value lie. H, F and b are taken at these times.

        They lie strictly within their steps, so a condition that switches at a node is the step's.
        """
        return self.within(self.times[1:] - self.tau)

    def within(self, times: Array) -> Array:
        """A time for each step, moved off its ends by a little more than round-off."""
        margin = 0.0 if self.stationary else np.minimum(1e-12 * self.horizon, self.dt / 4)
        return times.clip(self.times[:-1] + margin, self.times[1:] - margin)

    @property
    def damped(self) -> bool:
        """Whether every step is an Euler step."""
        return bool(self.theta.min() == 1)

    @property
    def horizon(self) -> float:
        return float(self.times[-1])

    def node_at(self, time: float) -> int:
        return int(np.abs(self.times - time).argmin())

    def interpolation(self, times: Array, width: int) -> tuple[Indices, Array]:
        return interpolation(self.times, times, width)


def interpolation(known: Array, times: Array, width: int) -> tuple[Indices, Array]:
    """The `width` known times around each time, and their Lagrange weights: two (times, width)."""
    width = min(width, len(known))
    first = np.searchsorted(known, times) - width // 2
    nodes = first.clip(0, len(known) - width)[:, None] + np.arange(width)
    near, weights = known[nodes], np.ones(nodes.shape)
    for i, j in itertools.permutations(range(width), 2):
        weights[:, i] *= (times - near[:, j]) / (near[:, i] - near[:, j])
    return nodes, np.where(np.abs(weights) < 1e-9, 0.0, weights)


@dataclass(frozen=True)
class Scheme:
    order: int
    #: Maps uniform points of [0, 1] to the nodes, as fractions of the horizon.
    grading: Callable[[Array], Array]
    #: Gives each step its θ. It may move the nodes that are not knots.
    weigh: Callable[[Array, Array], TimeGrid]

    def place(self, knots: Array, steps: int) -> Array:
        """Graded nodes, stretched just enough that one falls on each knot."""
        where = np.zeros(len(knots))
        for bit in 0.5 ** np.arange(1, 54):  # Inverts the grading by bisection.
            where += bit * (self.grading(where + bit) <= knots / knots[-1])
        rank = np.arange(len(knots))
        spare = np.clip(np.round(where * steps).astype(int) - rank, 0, steps - rank[-1])
        spare[0], spare[-1] = 0, steps - rank[-1]
        nodes = np.maximum.accumulate(spare) + rank
        times = knots[-1] * self.grading(np.interp(np.arange(steps + 1), nodes, where))
        times[nodes] = knots
        return times


def _graded(s: Array) -> Array:
    """Steps that shrink towards the layer at each end, but never to round-off.

    This resolves those layers better than cosine grading does.
    """
    return 1e-4 * s + (1 - 1e-4) * s**2.5 / (s**2.5 + (1 - s) ** 2.5)


def _euler(times: Array, knots: Array) -> TimeGrid:
    return TimeGrid(times, np.ones(len(times) - 1))


def _damped_midpoint(times: Array, knots: Array) -> TimeGrid:
    """The midpoint rule, but for a few pairs of steps at each end that damp rough data.

    A pair is split so that it is one step of the L-stable SDIRK method of order 2. Few are used
    at t = 0, because their error reaches u(·, 0) before diffusion can smooth it.
    """
    times, steps = times.copy(), len(times) - 1
    theta = np.full(steps, 0.5)
    if steps < 4:
        theta[[0, -1]] = 1.0
    at_start = 1 + sum(steps >= many for many in (30, 80, 160))
    for nodes, weights, pairs in ((times, theta, at_start), (times[::-1], theta[::-1], 4)):
        n = 0
        for _ in range(pairs):
            while n < steps and nodes[n + 1] in knots:  # These must not move.
                n += 1
            if n + 2 > steps // 2:
                break
            nodes[n + 1] = nodes[n] + _SDIRK * (nodes[n + 2] - nodes[n])
            weights[n : n + 2] = 1.0, _SDIRK / (1 - _SDIRK)
            n += 2
    return TimeGrid(times, theta)


SCHEMES = {
    "euler": Scheme(1, lambda s: s, _euler),
    "second-order": Scheme(2, _graded, _damped_midpoint),
}


@dataclass(frozen=True, eq=False)
class Trajectory:
    """This rank's share of a field over time: the stage values, and the node it starts from."""

    grid: TimeGrid
    stages: Array
    start: Array
    backward: bool

    def __getitem__(self, node: int) -> Array:
        """The field at a node, from x(next) = x + (stage − x)/θ summed in closed form."""
        node %= len(self.grid) + 1
        steps = slice(node, None) if self.backward else slice(0, node)
        latest_first = slice(None, None, 1 if self.backward else -1)
        theta = self.grid.theta[steps][latest_first]
        memory = np.cumprod(np.r_[1.0, 1 - 1 / theta])
        # An Euler step forgets all before it.
        used = min(np.count_nonzero(memory), len(theta))
        stages = self.stages[steps][latest_first][:used][latest_first]
        return (memory[:used] / theta[:used])[latest_first].copy() @ stages + memory[
            -1
        ] * self.start

    def of(self, nodes: slice) -> Self:
        """At some of the nodes in space, without a copy."""
        return replace(self, stages=self.stages[:, nodes], start=self.start[nodes])

    def copy(self) -> Self:
        return replace(self, stages=self.stages.copy())

    def at_nodes(self, nodes: Sequence[int]) -> Array:
        """The field at these nodes, in one pass."""
        rows = {node: row for row, node in enumerate(nodes)}
        fields = np.empty((len(rows), len(self.start)))
        for node, field in self.walk():
            if node in rows:
                fields[rows[node]] = field
        return fields

    def walk(self) -> Iterator[tuple[int, Array]]:
        """Every node and the field there, in the direction of travel."""
        count, current = len(self.grid), self.start
        yield count * self.backward, current
        for step in reversed(range(count)) if self.backward else range(count):
            stage = self.stages[step]
            current = stage + (1 / self.grid.theta[step] - 1) * (stage - current)
            yield step + (not self.backward), current
