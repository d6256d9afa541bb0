"""Interpolation on a grid with holes, from nearby readings only.

A spline would carry whatever it finds in a hole, or behind a wall, into the room. Here a point
takes the Lagrange polynomial of the block of readings around it. Where a hole cuts that block, it
takes a polyharmonic spline through the readings that it can reach without crossing the hole.
"""

import itertools
import math

import numpy as np
import scipy  # It loads each of its parts at the first use.

from femfg.arrays import Array, Indices, Mask
from femfg.case.domain import Domain

#: By dimension: the readings along each side of a block, and the degree of the polynomials
#: that are reproduced beside a hole.
_WIDTH = {1: 8, 2: 8, 3: 6}
_DEGREE = {1: 7, 2: 8, 3: 4}
_NUMBERS_AT_ONCE = 4_000_000


class Stencils:
    """Interpolates a table with NaN in its holes."""

    def __init__(self, table: Array, axes: tuple[Array, ...], domain: Domain) -> None:
        self._width, self._degree = _WIDTH[table.ndim], _DEGREE[table.ndim]
        # A margin makes every neighbourhood a plain slice: periodic images, or no readings.
        self._margin = margin = self._width
        self._axes, self._limits = [], []
        for axis, ticks in enumerate(axes):
            turns, index = np.divmod(np.arange(-margin, len(ticks) + margin), len(ticks))
            self._axes.append(
                ticks[index] + turns * 2 ** (not domain.periodic[axis]) * domain.size[axis]
            )
            table = table.take(index, axis)
            spare = 0 if domain.periodic[axis] else margin
            np.moveaxis(table, axis, 0)[(turns != 0) & bool(spare)] = np.nan
            self._limits.append((spare, len(index) - spare))
        self._table = table
        self._spacing = np.array([np.diff(ticks).mean() for ticks in axes])

    def __call__(self, points: Array) -> Array:
        parts = np.array_split(
            points, 1 + len(points) * self._width ** points.shape[1] // _NUMBERS_AT_ONCE
        )
        values = np.concatenate([self._by_blocks(part) for part in parts])
        if (cut := np.isnan(values)).any():
            values[cut] = self._beside_holes(points[cut])
        return values

    def _by_blocks(self, points: Array) -> Array:
        """NaN where the block has a hole."""
        steps, starts, weights = np.arange(self._width), [], []
        for ticks, (low, high), x in zip(self._axes, self._limits, points.T, strict=True):
            starts.append((ticks.searchsorted(x) - self._width // 2).clip(low, high - self._width))
            knots = ticks[starts[-1][:, None] + steps].T
            weights.append(
                [
                    math.prod((x - knots[i]) / (knots[j] - knots[i]) for i in steps if i != j)
                    for j in steps
                ]
            )
        windows = np.lib.stride_tricks.sliding_window_view(
            self._table, (self._width,) * len(starts)
        )
        blocks = windows[tuple(starts)]
        for along in weights:
            blocks = np.einsum("pj...,jp->p...", blocks, along)
        return blocks

    def _beside_holes(self, points: Array) -> Array:
        """Points that are nearest to one reading share its spline."""
        shape, values = self._table.shape, np.empty(len(points))
        nearest = scipy.ndimage.distance_transform_edt(
            np.isnan(self._table), self._spacing, return_distances=False, return_indices=True
        )
        closest = []
        for ticks, x in zip(self._axes, points.T, strict=True):
            closest.append(
                ((ticks[1:] + ticks[:-1]) / 2)
                .searchsorted(x)
                .clip(self._margin, len(ticks) - self._margin - 1)
            )
        seeds = np.ravel_multi_index(tuple(nearest[:, *closest]), shape)
        order = seeds.argsort()
        for group in np.split(order, np.flatnonzero(np.diff(seeds[order])) + 1):
            nodes = self._reachable(np.array(np.unravel_index(seeds[group[0]], shape)))
            sites = np.column_stack(list(map(np.take, self._axes, nodes.T)))
            unit = self._spacing * self._width / 2
            values[group] = _polyharmonic(
                (sites - sites[0]) / unit, self._table[*nodes.T],
                (points[group] - sites[0]) / unit, self._degree,
            )  # fmt: skip
        return values

    def _reachable(self, seed: Indices) -> Indices:
        """The readings that are the fewest steps from the seed, none of them through a hole."""
        corner = (seed - self._margin).clip(min=0)
        known = ~np.isnan(self._table[*map(slice, corner, seed + self._margin + 1)])
        reached: Mask = np.zeros_like(known)
        reached[*(seed - corner)] = True
        wanted = 5 * math.comb(self._degree + len(seed), len(seed)) // 2
        for _ in range(2 * self._margin):
            reached = scipy.ndimage.binary_dilation(reached, mask=known)
            if reached.sum() >= 3 * wanted // 2:
                break
        nodes = np.argwhere(reached) + corner
        return nodes[np.linalg.norm(nodes - seed, axis=1).argsort(kind="stable")[:wanted]]


def _polyharmonic(sites: Array, values: Array, targets: Array, degree: int) -> Array:
    """Σ cᵢ |x − xᵢ|⁵ plus a polynomial, through the values."""
    every = itertools.product(range(degree + 1), repeat=sites.shape[1])
    powers = np.array([power for power in every if sum(power) <= degree])

    def basis(points: Array) -> Array:
        radial = -(np.linalg.norm(points[:, None] - sites, axis=2) ** 5)
        return np.hstack([radial, np.prod(points[:, None] ** powers, axis=2)])

    top = basis(sites)
    # A narrow corridor leaves some polynomials undetermined. Those of high degree then give way.
    penalty = np.diag(-1e-16 * 10.0 ** powers.sum(axis=1))
    system = np.vstack([top, np.hstack([top[:, len(sites) :].T, penalty])])
    spline = basis(targets) @ np.linalg.solve(system, np.r_[values, np.zeros(len(powers))])
    # Seen from one side, a jump in the values would make it swing far beyond them.
    swing = np.ptp(values) / 2
    return spline.clip(values.min() - swing, values.max() + swing)
