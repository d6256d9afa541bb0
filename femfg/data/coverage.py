"""How much of a domain readings cover, and what they add up to."""

from itertools import product

import numpy as np

from femfg.arrays import Array, Indices, Mask
from femfg.case.domain import Domain
from femfg.case.remarks import doubt
from femfg.case.spelling import spell, spell_box
from femfg.data.geometry import probes
from femfg.data.readings import Readings
from femfg.errors import InputError

#: The share of the domain that may lie far from every reading of a field.
_NEGLIGIBLE = 0.03
#: A ball about a place holds a random reading nearly always if it has the first of these many
#: equal shares of the domain. If they do not fill it, a reading stands for the second.
_SHARES = 6.0, 1.0


def check_covered(name: str, readings: Readings, given: Array, domain: Domain) -> None:
    """A field of the game is not extrapolated. `given` are its points before they were wrapped."""
    if readings.axes is not None:
        return
    targets, volume = probes(domain, 4000)
    spacing = (volume / len(given)) ** (1 / domain.dimension)
    beyond = np.zeros(len(targets), bool)
    for direction in filter(any, product((-1, 0, 1), repeat=domain.dimension)):
        unit = np.array(direction) / np.linalg.norm(direction)
        heights = np.sort((given - domain.lower) @ unit)
        reach = heights[-1] + 1.5 * max(np.diff(heights).max(initial=0), spacing)
        beyond |= (targets - domain.lower) @ unit > reach
    source = readings.samples.source
    if beyond.mean() > _NEGLIGIBLE:
        raise InputError(
            f"{source}: the points span only {spell_box(given.min(axis=0), given.max(axis=0))}, "
            f"but {name} must be known everywhere, as at {spell(targets[beyond][-1])}. Add the "
            "rest, with zeros if that is meant, or check the units and the size of the domain."
        )
    covered = _nearest(readings.samples.points, targets, domain)[1]
    if covered.mean() < 1 - 2 * _NEGLIGIBLE:
        doubt(
            f"{source}: {1 - covered.mean():.0%} of the domain is far from every point, as at "
            f"{spell(targets[~covered][0])}. There, {name} is interpolated across the gap."
        )


def integral(readings: Readings, chosen: Mask, domain: Domain) -> tuple[float, bool]:
    """∫ over the part of the domain near the `chosen` readings, and whether that is all of it."""
    points, values = readings.samples.points[chosen], readings.samples.values[chosen]
    if isinstance(domain.cells, tuple) and readings.axes is not None:
        total = readings.table
        for ticks, lower, size in zip(readings.axes, domain.lower, domain.size, strict=True):
            total = np.tensordot(
                np.diff(np.r_[lower, (ticks[1:] + ticks[:-1]) / 2, lower + size]), total, 1
            )
        return float(total), True
    targets, volume = probes(domain, min(max(20_000, 2 * len(points)), 200_000))
    nearest, covered, distances = _nearest(points, targets, domain)
    # Sensors along a wall are close to each other, but stand for little of the room.
    shares = len(points) * (2, np.pi, 4.19)[domain.dimension - 1] * distances**domain.dimension
    whole = bool(np.mean(covered & (shares < _SHARES[0] * volume)) > 1 - _NEGLIGIBLE)
    covered &= whole | (shares < _SHARES[1] * volume)
    return float(volume * np.mean(values[nearest] * covered)), whole


def _nearest(points: Array, targets: Array, domain: Domain) -> tuple[Indices, Mask, Array]:
    """For each target: the nearest point, whether it is as near as its neighbours, and how near."""
    from scipy.spatial import KDTree

    # A period of three times the size is as good as a wall.
    periods = domain.size * np.where(domain.periodic, 1, 3)
    tree = KDTree((points - domain.lower).clip(min=0) % periods, boxsize=periods)
    distances, nearest = tree.query((targets - domain.lower) % periods)
    used, copies = np.unique(nearest, return_inverse=True)
    spacings = tree.query(tree.data[used], k=[min(7, len(points))])[0][copies, 0]
    return nearest, distances <= 2.5 * spacings, distances
