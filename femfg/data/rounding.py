"""Coordinates that were rounded when they were saved."""

import math

import numpy as np

from femfg.arrays import Array
from femfg.case.domain import Domain

#: How far, as a fraction of the domain, writing four digits can move a coordinate.
ROUNDING = 5.1e-4
#: No coordinate is taken to be rounded by more than this fraction of the domain.
_COARSEST = 1e-2


def slack(points: Array, domain: Domain) -> float:
    """How far rounding may have moved a point: by its decimals, or by single precision."""
    extent, sample = float(domain.size.max()), points[:: len(points) // 10_000 + 1]
    errors = [ROUNDING * extent, _single_precision(sample)]
    fewest = -math.floor(math.log10(2 * _COARSEST * extent))
    for decimals in (fewest, fewest + 1):
        if np.allclose(sample, sample.round(decimals), rtol=0, atol=1e-4 * 10.0**-decimals):
            errors.append(0.51 * 10.0**-decimals)
    return min(max(errors), _COARSEST * extent)


def unround(coordinates: Array, lower: float, size: float) -> Array:
    """Restore evenly spaced coordinates, such as i/N or (i + ½)/N, if all are close to them."""
    fractions = (coordinates - lower) / size
    distinct = np.unique(fractions.round(9))
    if len(distinct) < 3:
        return coordinates
    gaps = np.diff(distinct)
    typical = np.median(gaps)
    single = gaps[np.abs(gaps - typical) <= 0.5 * typical]
    count = round(1 / single.mean()) if len(single) else 0
    precision = _single_precision(coordinates) / size
    # Any points lie near a lattice that is fine enough, so they must also occupy most of it.
    if 0 < count <= 2 * len(distinct):
        for offset in (0.0, 0.5):
            lattice = (np.round(fractions * count - offset) + offset) / count
            if np.abs(lattice - fractions).max() <= min(max(ROUNDING, precision), 0.25 / count):
                return lower + size * lattice
    if precision and len(single) == len(gaps):  # A grid with a spacing of its own.
        index = np.arange(len(distinct))
        line = np.polyval(np.polyfit(index, distinct, 1), index)
        if np.abs(line - distinct).max() <= 1.5 * precision + 1e-9:
            return lower + size * line[np.searchsorted(distinct, fractions.round(9))].clip(0, 1)
    # Let coordinates that differ in their last bits be equal.
    return lower + size * fractions.round(13)


def _single_precision(coordinates: Array) -> float:
    """Half the spacing of single-precision numbers here, if all coordinates are such numbers."""
    with np.errstate(over="ignore"):
        single = coordinates.astype(np.float32)
    return 0.51 * float(np.spacing(np.abs(single).max())) if (single == coordinates).all() else 0.0
