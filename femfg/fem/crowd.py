"""A smooth density from the positions of agents."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from femfg.arrays import Array
from femfg.case.tracks import Tracks
from femfg.errors import InputError
from femfg.fem.calculus import Calculus
from femfg.fem.linear.algebra import combine
from femfg.fem.sampling import Sampler

#: A measured position may lie this many cell heights beyond a wall.
STRAY = 0.3
#: This many implicit steps of the heat equation come close to a Gaussian kernel.
_STEPS = 6


@dataclass(frozen=True)
class Crowd:
    """Those who are there when the tracks start."""

    density: Array
    agents: int
    time: float
    #: The standard deviation of the kernel.
    width: float


def first_crowd(calculus: Calculus, blocks: Sequence[Tracks], may_be_empty: bool) -> Crowd | None:
    """Smoothed by diffusion, so that nobody is lost through a wall."""
    space, domain = calculus.space, calculus.space.domain
    time, points = _first_positions(blocks)
    points = domain.wrap(points)
    sampler = Sampler.at(space, points, STRAY)
    points = points[~np.isnan(sampler.collect(np.zeros(len(sampler.mine))))]
    if not len(points) and may_be_empty:
        return None
    if not len(points):
        raise InputError(
            f"{blocks[0].source}: nobody is in the room at t = {time:g}, so there is no initial "
            'density. Set game.initial_density: for an empty room, to 0 with mass = "as given".'
        )
    # Silverman's rule, narrowed because a crowd is not one Gaussian.
    spread = np.sqrt(points.var(axis=0).mean()) or 0.1 * domain.size.max()
    width = 0.6 * spread * len(points) ** (-1 / (domain.dimension + 4))
    width = max(width, (calculus.volume / space.dofs) ** (1 / domain.dimension))
    density = smoothed(calculus, sampler.spread(np.ones(len(sampler.mine))), width)
    return Crowd(density.clip(0), len(points), time, float(width))


def smoothed(calculus: Calculus, dual: Array, width: float) -> Array:
    """The field of some point masses, after a diffusion over this width."""
    heat = combine(
        (1.0, calculus.mass.matrix), (width**2 / (2 * _STEPS), calculus.stiffness.matrix)
    )
    smooth = calculus.inverse(heat, "smoothing_")
    field = smooth(dual)
    for _ in range(_STEPS - 1):
        field = smooth(calculus.mass(field))
    return field


def _first_positions(blocks: Sequence[Tracks]) -> tuple[float, Array]:
    """Where each agent is first seen, if that is at t = 0 or when the earliest recording starts."""
    for tracks in blocks:
        if not (tracks.times >= 0).any():
            raise InputError(f"{tracks.source}: all times lie before t = 0.")
    start = min(float(tracks.times[tracks.times >= 0].min()) for tracks in blocks)
    found = np.empty((0, blocks[0].points.shape[1]))
    for tracks in blocks:
        after = np.flatnonzero(tracks.times >= 0)
        times, same = tracks.times[after], np.diff(tracks.ids[after]) == 0
        spacing = np.median(np.diff(times)[same]) if same.any() else 0.0
        points = tracks.points[after[np.r_[True, ~same] & (times <= start + 0.99 * spacing)]]
        # The same tracks may stand in two blocks.
        known = set(map(bytes, found))
        found = np.r_[found, points[[bytes(point) not in known for point in points]]]
    return start, found
