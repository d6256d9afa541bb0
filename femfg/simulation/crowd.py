"""Agents who play the solved game: dX = velocity dt + √(2ε) dW, by the Euler–Maruyama method.

Rank 0 moves all of them, so that the tracks do not depend on the ranks. It is sent the motion
of one stored step at a time.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from femfg.activity import announce
from femfg.arrays import Array, Indices
from femfg.case.tracks import Tracks
from femfg.errors import InputError
from femfg.fem.floor import EXIT, Floor
from femfg.results.contents import Contents
from femfg.runtime.parallel import together
from femfg.simulation.arrivals import arrive
from femfg.simulation.motion import Motion, nodal_columns

MAX_POSITIONS = 50_000_000
#: A stationary game has no horizon, so its agents are followed for this many intervals.
STATIONARY_INTERVALS = 50
#: In one substep, diffusion moves an agent by about this fraction of the domain's size at most,
_SHAKE = 1 / 50
#: and the velocity by this fraction.
_STRIDE = 1 / 200
#: An interval has at least this many substeps.
_SUBSTEPS = 8
#: The whole simulation has at most this many, however wild the velocity.
_MOST_SUBSTEPS = 100_000
#: In one substep, an agent switches with this chance at most.
_CHANCE = 0.02


def simulate(
    group: Mapping[str, Contents], agents: int, interval: float, seed: int
) -> tuple[Tracks, np.ndarray] | None:
    """On rank 0, the positions at the multiples of `interval`, and the population at each.

    The `group` has the populations that exchange agents, or one.
    """
    first = next(iter(group.values()))
    comm = first.space.comm
    if not first.stationary and interval > first.times[-1] * (1 + 1e-9):
        raise InputError(
            f"The interval {interval:g} is longer than the result, [0, {first.times[-1]:g}]."
        )
    times = np.array([0, STATIONARY_INTERVALS * interval]) if first.stationary else first.times
    count = math.floor(min(times[-1] / interval + 1e-9, 1e18)) + 1
    if agents * count > MAX_POSITIONS:
        raise InputError(
            f"{agents:,} agents at {count:,} times exceed the limit of {MAX_POSITIONS:,} "
            "positions. Take fewer agents or a longer interval."
        )
    moments, keys = (interval * np.arange(count)).clip(max=times[-1]), comm.gather(first.space.keys)
    densities = [comm.gather(own.fields["density"][0]) for own in group.values()]

    def motions(index: int) -> list[Any]:
        return [comm.gather(nodal_columns(own, index, list(group))) for own in group.values()]

    def gather_crowd() -> _Crowd | None:
        if keys is None:
            return None
        return _Crowd(group, np.concatenate(keys), densities, times, moments, agents, seed)

    def follow(span: tuple[float, float], *ends: Any) -> None:
        if crowd:
            crowd.follow(span, *ends)

    crowd, before = together(comm, gather_crowd), motions(0)
    for index in range(1, len(times)):
        announce(f"Simulating agents: t = {times[index - 1]:.3g} of {times[-1]:.3g}")
        after = motions(index)
        together(comm, functools.partial(follow, (times[index - 1], times[index]), before, after))
        before = after
    return crowd.tracks() if crowd else None


class _Crowd:
    """The agents, each with its population, its cell, its position, and its time of coming in."""

    def __init__(
        self, group: Mapping[str, Contents], keys: Indices, densities: list[Any], times: Array,
        moments: Array, agents: int, seed: int,
    ) -> None:  # fmt: skip
        space, self._names = next(iter(group.values())).space, np.array(list(group))
        self._domain, self._moments, self._random = (
            space.domain,
            moments,
            np.random.default_rng(seed),
        )
        self._floors = [
            Floor(
                space.domain, space.degree, keys, [d.facets for d in own.doors if d.kind == "exit"]
            )
            for own in group.values()
        ]
        self._floor = self._floors[0]
        sources = [
            (self._floor.whole(m), own.doors)
            for m, own in zip(densities, group.values(), strict=True)
        ]
        self._kinds, self._cells, self._points, self._arrivals = arrive(
            self._floor, sources, times, agents, self._random
        )
        self._seen: list[tuple[Indices, Indices, Array]] = []
        self._observe(0.0)

    def follow(self, span: tuple[float, float], *ends: Any) -> None:
        """Go from one stored time to the next. The motion is linear between them."""
        (start, end), dimension = span, self._domain.dimension
        fields = [
            np.stack(list(map(self._floor.whole, own)), axis=1) for own in zip(*ends, strict=True)
        ]
        moments, time = self._moments[(start < self._moments) & (self._moments <= end)], start
        for stop in np.union1d(moments, [end]):
            while time < stop:
                inside = np.flatnonzero((self._cells != EXIT) & (self._arrivals < stop))
                first, last = self._at_the_agents(fields, inside).swapaxes(0, 1)
                longest = self._substep(*(Motion.of(each, dimension) for each in (first, last)))
                substeps = math.ceil((stop - time) / longest)
                later = stop if substeps == 1 else time + (stop - time) / substeps
                share = ((time + later) / 2 - start) / (end - start)
                durations = (later - self._arrivals[inside]).clip(0, later - time)
                self._move(inside, Motion.of(first + share * (last - first), dimension), durations)
                time = later
            if stop in moments:
                self._observe(stop)

    def tracks(self) -> tuple[Tracks, np.ndarray]:
        ids, kinds, points = (np.concatenate(part) for part in zip(*self._seen, strict=True))
        times = np.repeat(self._moments, [len(agents) for agents, *_ in self._seen])
        order = np.argsort(ids, kind="stable")
        tracks = Tracks(ids[order] + 1, times[order], self._domain.wrap(points[order]))
        return tracks, self._names[kinds[order]]

    def _at_the_agents(self, fields: list[Array], agents: Indices) -> Array:
        values = np.empty((len(agents), *fields[0].shape[1:]))
        for kind, field in enumerate(fields):
            own = agents[chosen := self._kinds[agents] == kind]
            values[chosen] = self._floor.evaluate(field, self._cells[own], self._points[own])
        return values

    def _substep(self, *motions: Motion) -> float:
        speeds = np.linalg.norm([each.velocity for each in motions], axis=-1)
        fast = np.quantile(speeds, 0.99) if speeds.size else 0.0
        if not np.isfinite(fast):
            raise InputError(
                "The velocity of this result is not finite, so no agent can follow it."
            )
        rates = (
            _SUBSTEPS / self._moments[1],
            2 * motions[0].diffusion.max(initial=0) / (_SHAKE * self._floor.length) ** 2,
            fast / (_STRIDE * self._floor.length),
            max(each.rates.sum(axis=1).max(initial=0) for each in motions) / _CHANCE,
        )
        return max(1 / max(rates), self._moments[-1] / _MOST_SUBSTEPS)

    def _move(self, agents: Indices, motion: Motion, durations: Array) -> None:
        random, spread = self._random, motion.diffusion * durations[:, None]
        steps = durations[:, None] * motion.velocity + np.sqrt(2 * spread) * random.standard_normal(
            spread.shape
        )
        chances = spread.mean(axis=1) * random.exponential(size=len(agents))
        for kind, floor in enumerate(self._floors):
            own = agents[chosen := self._kinds[agents] == kind]
            moved = floor.diffuse(
                self._cells[own], self._points[own], steps[chosen], chances[chosen]
            )
            self._cells[own], self._points[own] = moved
        if self._floors[1:]:  # The first of several exponential clocks.
            with np.errstate(divide="ignore"):
                clocks = random.exponential(size=motion.rates.shape) / motion.rates
            switched = clocks.min(axis=1) < durations
            self._kinds[agents[switched]] = clocks.argmin(axis=1)[switched]

    def _observe(self, time: float) -> None:
        inside = np.flatnonzero((self._cells != EXIT) & (self._arrivals <= time))
        self._seen.append((inside, self._kinds[inside], self._points[inside]))
