"""Smooth functions through readings."""

import itertools
from collections.abc import Callable

import numpy as np
import scipy  # It loads each of its parts at the first use.

from femfg.arrays import Array
from femfg.case.domain import Domain
from femfg.data.readings import Readings
from femfg.data.stencils import Stencils

type Interpolant = Callable[[Array], Array]

#: Periodic axes are continued by this many points, over which a spline forgets its ends.
_MARGIN = 40


def interpolant(readings: Readings, domain: Domain, monotone: bool = False) -> Interpolant:
    """A high-order interpolant, or with `monotone` a linear one that cannot overshoot.

    The obstacle is two derivatives of the data, so the order matters.
    """
    if readings.axes is None:
        return _scattered(readings, domain, monotone)
    coefficients, knots, degrees = readings.table, [], []
    if readings.nodes is not None:
        if not monotone:
            return Stencils(coefficients, readings.axes, domain)
        nearest = scipy.ndimage.distance_transform_edt(
            np.isnan(coefficients), return_distances=False, return_indices=True
        )
        coefficients = coefficients[*nearest]
    for axis, coordinates in enumerate(readings.axes):
        degree = 1 if monotone else 7 if domain.periodic[axis] and domain.dimension < 3 else 5
        if domain.periodic[axis]:
            turns, index = np.divmod(
                np.arange(-_MARGIN, len(coordinates) + _MARGIN), len(coordinates)
            )
            coordinates = coordinates[index] + turns * domain.size[axis]
            coefficients = coefficients.take(index, axis)
        spline = scipy.interpolate.make_interp_spline(coordinates, coefficients, degree, axis=axis)
        coefficients = np.moveaxis(spline.c, 0, axis)
        knots.append(spline.t)
        degrees.append(degree)
    product = scipy.interpolate.NdBSpline(tuple(knots), coefficients, tuple(degrees))
    if not monotone:
        return product
    return lambda points: product(np.clip(points, *np.transpose([(t[0], t[-1]) for t in knots])))


def _scattered(readings: Readings, domain: Domain, monotone: bool) -> Interpolant:
    """Piecewise polynomials on a triangulation of the readings, and the nearest one beyond it."""
    shifts = np.array(
        list(itertools.product(*[(0, -1, 1) if p else (0,) for p in domain.periodic]))
    )
    points = (readings.samples.points + (shifts * domain.size)[:, None]).reshape(
        -1, domain.dimension
    )
    values = np.tile(readings.samples.values, len(shifts))
    reach = min(1.0, 4 / len(readings.samples.values) ** (1 / domain.dimension))
    close = (np.abs((points - domain.lower) / domain.size - 0.5) <= 0.5 + reach).all(axis=1)
    points, values = points[close], values[close]
    method = "linear" if monotone or domain.dimension == 3 or len(values) < 4 else "cubic"

    def evaluate(targets: Array) -> Array:
        try:
            result = scipy.interpolate.griddata(points, values, targets, method).ravel()
        except (scipy.spatial.QhullError, ValueError):  # Too few readings, or all in a line.
            result = np.full(len(targets), np.nan)
        beyond = np.isnan(result)
        result[beyond] = scipy.interpolate.NearestNDInterpolator(points, values)(targets[beyond])
        return result

    return evaluate
