"""From tracks to the steps that their likelihood is a sum over."""

from dataclasses import dataclass

import numpy as np

from femfg.model.arrays import Array, Indices
from femfg.model.domain import Domain
from femfg.model.tracks import Tracks

#: A step that is longer than this many intervals spans a gap in its track.
_GAP = 2.5
#: Motion counts as Brownian over an interval if twice that changes its ε by less than this factor.
_PLATEAU = 1.25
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

    @property
    def durations(self) -> Array:
        return self.times[self.first + 1] - self.times[self.first]

    @property
    def displacements(self) -> Array:
        return self.points[self.first + 1] - self.points[self.first]


def take_steps(tracks: Tracks, domain: Domain, interval: float | None) -> Steps:
    same = np.diff(tracks.ids) == 0
    spacing = float(np.median(np.diff(tracks.times)[same])) if same.any() else 1.0
    points = _unwrapped(tracks.points, domain)
    if interval is None:
        interval = _brownian_interval(tracks.ids, tracks.times, points, spacing)
    return _thin(tracks.ids, tracks.times, points, max(interval, spacing), spacing)


def _unwrapped(points: Array, domain: Domain) -> Array:
    if not any(domain.periodic):
        return points
    turns = np.round(np.diff(points, axis=0, prepend=points[:1]) / domain.size) * domain.periodic
    return points - domain.size * np.cumsum(turns, axis=0)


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
        ids, times, points, np.flatnonzero(joined & short), interval, (joined & ~short).sum()
    )


def _brownian_interval(ids: Indices, times: Array, points: Array, spacing: float) -> float:
    """The shortest interval over which the agents' scatter grows as that of a diffusion.

    Over shorter ones, people walk smoothly, or the error of the measurement dominates. The
    scatter is taken from the change between consecutive steps, in which the drift cancels.
    """
    sample = ids[:_SAMPLE], times[:_SAMPLE], points[:_SAMPLE]
    multiples, levels = 2 ** np.arange(20), []
    for multiple in multiples:
        steps = _thin(*sample, multiple * spacing, spacing)
        pairs = np.flatnonzero(np.diff(steps.first) == 1)
        # Longer steps would leave too few of each track.
        if len(pairs) < max(30, 3 * len(np.unique(steps.ids))):
            break
        durations, speeds = steps.durations, steps.displacements / steps.durations[:, None]
        jumps = ((speeds[pairs + 1] - speeds[pairs]) ** 2).mean(axis=1)
        levels.append(np.mean(jumps / (1 / durations[pairs] + 1 / durations[pairs + 1])) / 2)
    if len(levels) < 2 or not min(levels):
        return spacing
    changes = np.abs(np.diff(np.log(levels)))
    flat = np.flatnonzero(changes < np.log(_PLATEAU))
    return float(spacing * multiples[flat[0] if len(flat) else changes.argmin()])
