"""Agents who play the solved game: dX = velocity dt + √(2ε) dW, by the Euler–Maruyama method.

Rank 0 moves all of them, so that the tracks do not depend on the ranks. It is sent the velocity
of one stored step at a time.

Between nodes, walkers take the mean velocity of the people on them. A plain mean would let the
empty floor behind a queue push its tail forwards.
"""

import functools
import math
import tomllib
from typing import Any

import numpy as np

from femfg.activity import announce
from femfg.arrays import Array, Indices
from femfg.case.tracks import Tracks
from femfg.errors import InputError
from femfg.fem.floor import EXIT, Floor
from femfg.results.contents import Contents
from femfg.runtime import parallel
from femfg.runtime.parallel import together
from femfg.simulation.arrivals import arrive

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
#: An empty node has this share of the weight of the fullest.
_NOBODY = 1e-9


def simulate(contents: Contents, agents: int, interval: float, seed: int) -> Tracks | None:
    """The positions at the multiples of `interval`, on rank 0. The other ranks get None."""
    comm = contents.space.comm
    if not contents.stationary and interval > contents.times[-1] * (1 + 1e-9):
        raise InputError(
            f"The interval {interval:g} is longer than the result, [0, {contents.times[-1]:g}]."
        )
    times = (
        np.array([0, STATIONARY_INTERVALS * interval]) if contents.stationary else contents.times
    )
    count = math.floor(min(times[-1] / interval + 1e-9, 1e18)) + 1
    if agents * count > MAX_POSITIONS:
        raise InputError(
            f"{agents:,} agents at {count:,} times exceed the limit of {MAX_POSITIONS:,} "
            "positions. Take fewer agents or a longer interval."
        )
    moments = (interval * np.arange(count)).clip(max=times[-1])

    keys = comm.gather(contents.space.keys)
    density, walkers = comm.gather(contents.fields["density"][0]), "law" in contents.summary

    def velocity(index: int) -> list[Array] | None:
        """Times its weight, which comes last."""
        m = contents.fields["density"][index := 0 if contents.stationary else index]
        weight = m.clip(_NOBODY * parallel.largest(comm, m) or 1.0) if walkers else np.ones_like(m)
        return comm.gather(np.transpose([*(weight * contents.velocity(index)), weight]))

    def gather_crowd() -> _Crowd | None:
        if keys is None or density is None:
            return None
        return _Crowd(contents, np.concatenate(keys), density, times, moments, agents, seed)

    def follow(span: tuple[float, float], *velocities: Any) -> None:
        if crowd:
            crowd.follow(span, *velocities)

    crowd, before = together(comm, gather_crowd), velocity(0)
    for index in range(1, len(times)):
        announce(f"Simulating agents: t = {times[index - 1]:.3g} of {times[-1]:.3g}")
        after = velocity(index)
        span = times[index - 1], times[index]
        together(comm, functools.partial(follow, span, before, after))
        before = after
    return crowd.tracks() if crowd else None


class _Crowd:
    """The agents, each with its cell, its position, and the time at which it comes in."""

    def __init__(
        self, contents: Contents, keys: Indices, density: list[Array], times: Array,
        moments: Array, agents: int, seed: int,
    ) -> None:  # fmt: skip
        self._domain, self._moments = contents.space.domain, moments
        exits = [door.facets for door in contents.doors if door.kind == "exit"]
        self._floor = Floor(self._domain, contents.space.degree, keys, exits)
        self._diffusion, self._random = _diffusion(contents), np.random.default_rng(seed)
        self._cells, self._points, self._arrivals = arrive(
            self._floor, self._floor.whole(density), contents.doors, times, agents, self._random
        )
        self._seen: list[tuple[Indices, Array]] = []
        self._observe(0.0)

    def follow(self, span: tuple[float, float], *velocities: Any) -> None:
        """Go from one stored time to the next. The velocity is linear between them."""
        (start, end), both = (
            span,
            np.stack([self._floor.whole(parts) for parts in velocities], axis=1),
        )
        moments = self._moments[(start < self._moments) & (self._moments <= end)]
        time = start
        for stop in np.union1d(moments, [end]):
            while time < stop:
                inside = np.flatnonzero((self._cells != EXIT) & (self._arrivals < stop))
                first, last = self._floor.evaluate(
                    both, self._cells[inside], self._points[inside]
                ).swapaxes(0, 1)
                substeps = math.ceil((stop - time) / self._substep(*map(_mean, (first, last))))
                later = stop if substeps == 1 else time + (stop - time) / substeps
                share = ((time + later) / 2 - start) / (end - start)
                durations = (later - self._arrivals[inside]).clip(0, later - time)
                self._move(inside, _mean(first + share * (last - first)), durations)
                time = later
            if stop in moments:
                self._observe(stop)

    def tracks(self) -> Tracks:
        ids, points = (np.concatenate(part) for part in zip(*self._seen, strict=True))
        times = np.repeat(self._moments, [len(agents) for agents, _ in self._seen])
        order = np.argsort(ids, kind="stable")
        return Tracks(ids[order] + 1, times[order], self._domain.wrap(points[order]))

    def _substep(self, *velocities: Array) -> float:
        speeds = np.linalg.norm(velocities, axis=-1)
        fast = np.quantile(speeds, 0.99) if speeds.size else 0.0
        if not np.isfinite(fast):
            raise InputError(
                "The velocity of this result is not finite, so no agent can follow it."
            )
        rates = (
            _SUBSTEPS / self._moments[1],
            2 * self._diffusion / (_SHAKE * self._floor.length) ** 2,
            fast / (_STRIDE * self._floor.length),
        )
        return max(1 / max(rates), self._moments[-1] / _MOST_SUBSTEPS)

    def _move(self, agents: Indices, velocity: Array, durations: Array) -> None:
        floor, cells, points = self._floor, self._cells[agents], self._points[agents]
        spread = self._diffusion * durations
        noise = np.sqrt(2 * spread)[:, None] * self._random.standard_normal(points.shape)
        chances = spread * self._random.exponential(size=len(cells))
        steps = durations[:, None] * velocity + noise
        self._cells[agents], self._points[agents] = floor.diffuse(cells, points, steps, chances)

    def _observe(self, time: float) -> None:
        inside = np.flatnonzero((self._cells != EXIT) & (self._arrivals <= time))
        self._seen.append((inside, self._points[inside]))


def _mean(weighted: Array) -> Array:
    return weighted[:, :-1] / weighted[:, -1:]


def _diffusion(contents: Contents) -> float:
    """Format 1 has it only in the case."""
    if (diffusion := contents.summary.get("diffusion")) is not None:
        return float(diffusion)
    try:
        case: Any = contents.case
        return float(
            tomllib.loads(case)["game"]["diffusion"]
            if isinstance(case, str)
            else case.game.diffusion
        )
    except (KeyError, ValueError):
        raise InputError(
            "This result does not state its diffusion: case-as-run.toml is missing or damaged."
        ) from None
