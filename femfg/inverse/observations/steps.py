"""From tracks to the steps that their likelihood is a sum over."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from femfg.arrays import Array, Indices, Mask
from femfg.case.domain import Domain
from femfg.case.tracks import Tracks
from femfg.data.screening import resolution

#: A step that is longer than this many intervals spans a gap in its track.
_GAP = 2.5
#: Motion counts as Brownian over an interval if twice that changes its ε by less than this factor.
_PLATEAU = 1.25
#: The kurtosis of Brownian steps is 3.
_KURTOSIS = 4.0
#: An agent can reach an exit from this many typical steps away.
_LAST_STEP = 4.0
#: A position is on the line between its neighbours if it is off by this share of their distance.
_STRAIGHT = 0.005
#: So many positions are enough to choose the interval.
_SAMPLE = 200_000


@dataclass(frozen=True)
class Steps:
    """Positions that are about `interval` apart in time. A step joins `first[i]` to the next."""

    ids: Indices
    times: Array
    #: Unwrapped along each track, so that a step round a torus is as short as it was.
    points: Array
    first: Indices
    interval: float
    gaps: int
    #: The positions that were added on an exit.
    exited: Indices = field(default_factory=lambda: np.empty(0, int))

    @property
    def durations(self) -> Array:
        return self.times[self.first + 1] - self.times[self.first]

    @property
    def displacements(self) -> Array:
        return self.points[self.first + 1] - self.points[self.first]


class Sampling(NamedTuple):
    """How tracks are read."""

    steps: Steps
    #: Whether they are Brownian paths, unlike the smooth ones of people.
    brownian: bool
    #: The shortest steps that tell of ε, and how many of them make each length that is compared.
    shortest: Steps
    lags: tuple[int, ...]
    #: How many positions were left out as interpolated.
    interpolated: int


def take_steps(tracks: Tracks, domain: Domain, interval: float | None, likelihood: str) -> Sampling:
    path = domain.unwrap(tracks.points)
    measured = ~_interpolated(tracks.ids, tracks.times, path, resolution(tracks.points))
    ids, times, points = tracks.ids[measured], tracks.times[measured], path[measured]
    same = np.diff(ids) == 0
    spacing = float(np.median(np.diff(times)[same])) if same.any() else 1.0
    levels, kurtosis = _scatter(ids[:_SAMPLE], times[:_SAMPLE], points[:_SAMPLE], spacing)
    growth, given = np.diff(np.log(levels)), interval
    if interval is None:
        # Over shorter intervals, people walk smoothly, or the error of the measurement dominates.
        flat = np.flatnonzero(np.abs(growth) < np.log(_PLATEAU))
        doublings = flat[0] if len(flat) else np.abs(growth).argmin() if len(growth) else 0
        interval = float(spacing * 2**doublings)
    # Tracks that are too short to tell count as smooth, which assumes nothing of their noise.
    brownian = bool(len(growth) and growth[0] < np.log(_PLATEAU) and kurtosis < _KURTOSIS)
    brownian = {"auto": brownian}.get(likelihood, likelihood == "brownian")
    steps = shortest = _thin(ids, times, points, max(interval, spacing), spacing)
    lags: tuple[int, ...] = (1,)
    if brownian and len(growth):
        shortest = steps if given else _thin(ids, times, points, spacing, spacing)
        # Noise σ adds 3σ²/2Δt to a level. The best lag grows with its ratio to ε.
        ratio = max(levels[0] / levels.min() - 1, 0) * spacing / shortest.interval
        lags = 1, round(2 + ratio ** (2 / 3))
    return Sampling(steps, brownian, shortest, lags, int((~measured).sum()))


def to_the_exits(steps: Steps, inside: Mask, exits: Array, domain: Domain) -> Steps:
    """End each track that vanishes near an exit with a step onto it.

    Without that step, only those who turn back would be seen there. `exits` are points on them.
    """
    from scipy.spatial import KDTree

    ids, times, interval = steps.ids, steps.times, steps.interval
    goes_on = np.r_[np.diff(ids) == 0, False]
    recorded = times < times.max() - interval / 2
    last = np.flatnonzero(inside & ~(goes_on & np.roll(inside, -1)) & recorded)
    here = domain.wrap(steps.points[last])
    distances, nearest = KDTree(exits).query(here)
    near = distances < _LAST_STEP * np.sqrt((steps.displacements**2).sum(axis=1).mean())
    last, ends = last[near], (steps.points[last] + exits[nearest] - here)[near]

    starts = np.zeros(len(ids), bool)
    starts[steps.first] = starts[last] = True
    return replace(
        steps,
        ids=np.insert(ids, last + 1, ids[last]),
        times=np.insert(times, last + 1, times[last] + interval),
        exited=last + 1 + np.arange(len(last)),
        points=np.insert(steps.points, last + 1, ends, axis=0),
        first=np.flatnonzero(np.insert(starts, last + 1, False)),
    )


def _interpolated(ids: Indices, times: Array, points: Array, digit: float) -> Mask:
    """The positions on a straight line between key frames, which would hide the scatter.

    Some lie on such a line by chance, but then about as many lie just beside it.
    """
    found, inner = np.zeros(len(ids), bool), np.flatnonzero(ids[2:] == ids[:-2]) + 1
    if len(inner) < 30:
        return found
    chords = points[inner + 1] - points[inner - 1]
    shares = (times[inner] - times[inner - 1]) / (times[inner + 1] - times[inner - 1])
    bends = np.abs(points[inner] - points[inner - 1] - shares[:, None] * chords).max(axis=1)
    slack = max(1.01 * digit, _STRAIGHT * np.median(np.linalg.norm(chords, axis=1)))
    straight, beside = bends <= slack, (slack < bends) & (bends <= 2 * slack)
    kinks = bends[~straight]
    # Tracks that are straight nearly throughout, or that bend gently, have no key frames.
    if len(kinks) > 0.02 * len(bends) and np.median(kinks) > 4 * slack:
        found[inner] = straight & (straight.mean() > 5 * beside.mean() + 0.05)
    return found


def _thin(ids: Indices, times: Array, points: Array, interval: float, spacing: float) -> Steps:
    """Keep each track's first position in every interval, counted from its own start."""
    new = np.diff(ids, prepend=ids[:1] - 1) != 0
    elapsed = times - times[new][np.cumsum(new) - 1]
    slots = np.floor((elapsed + spacing / 2) / interval * (1 + 1e-12))
    kept = new | (np.diff(slots, prepend=0) > 0)
    if not kept.all():
        ids, times, points = ids[kept], times[kept], points[kept]
    joined, short = np.diff(ids) == 0, np.diff(times) < _GAP * interval
    return Steps(
        ids, times, points, np.flatnonzero(joined & short), interval, int((joined & ~short).sum())
    )


def _scatter(ids: Indices, times: Array, points: Array, spacing: float) -> tuple[Array, float]:
    """The ε that steps of 1, 2, 4, … spacings imply, and the kurtosis behind the first.

    It is taken from the change between consecutive steps, in which the drift cancels.
    """
    levels, kurtosis = list[float](), 3.0
    for doublings in range(20):
        steps = _thin(ids, times, points, spacing * 2**doublings, spacing)
        pairs = np.flatnonzero(np.diff(steps.first) == 1)
        # The first doubling tells the kind of path. Later ones must leave enough of each track.
        if len(pairs) < max(30, 3 * len(np.unique(steps.ids)) * (doublings > 1)):
            break
        rates, speeds = 1 / steps.durations[:, None], steps.displacements / steps.durations[:, None]
        squares = (speeds[pairs + 1] - speeds[pairs]) ** 2 / (rates[pairs] + rates[pairs + 1])
        if not squares.any():
            break
        kurtosis = kurtosis if levels else float(np.mean(squares**2) / squares.mean() ** 2)
        levels.append(squares.mean() / 2)
    return np.array(levels), kurtosis
