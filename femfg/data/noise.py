"""Telling noise from signal in gridded readings."""

import math

import numpy as np

from femfg.arrays import Array
from femfg.data.readings import Readings


def apparent_noise(readings: Readings) -> float:
    """The standard deviation of white noise in a complete grid, or 0 if none shows.

    Divided differences, scaled to unit norm, have the same size at every order on white noise
    and shrink with the order on a resolved field. Medians let kinks and layers pass.
    """
    assert readings.axes is not None
    return max(
        noise_along(np.moveaxis(readings.table, axis, -1), coordinates)
        for axis, coordinates in enumerate(readings.axes)
    )


def noise_along(lines: Array, coordinates: Array) -> float:
    """The same for lines of values along their last axis, which may have gaps."""
    order = min(10, len(coordinates) // 2)
    if order < 3:
        return 0.0
    low, high = (_roughness(lines, coordinates, k) for k in (order - 2, order))
    return high if high > 0.6 * low else 0.0


def _roughness(lines: Array, coordinates: Array, order: int) -> float:
    windows = np.lib.stride_tricks.sliding_window_view(coordinates, order + 1)
    windows = windows / np.ptp(windows, axis=1, keepdims=True)
    weights = [
        1 / math.prod(windows[:, j] - windows[:, i] for i in range(order + 1) if i != j)
        for j in range(order + 1)
    ]
    difference = sum(w * lines[..., j : j + len(windows)] for j, w in enumerate(weights))
    sizes = np.abs(difference) / np.linalg.norm(np.array(weights), axis=0)
    sizes = sizes[np.isfinite(sizes)]
    # The median of |X| is 0.6745 σ for a normal X.
    return float(np.median(sizes)) / 0.6745 if len(sizes) else 0.0
