"""The curve of an unknown function of the density: a natural cubic spline.

It is a sum of B-splines. These are not negative and add up to 1, so a curve keeps any bounds and
any order that its coefficients have. The unknown *entries* are the coefficients. For a monotone
curve they are one end and the steps from there, so that the order is a bound too.

Beyond its knots, the curve goes on in a straight line, and bends away before it would meet a bound.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from femfg.arrays import Array, Mask

#: The forms have room for so many knots, so their number compiles nothing.
MOST_KNOTS = 32
#: Stands for no bound in the forms, which cannot hold infinity.
FAR = 1e100


@dataclass(frozen=True)
class Spline:
    knots: tuple[float, ...]
    lower: float | None = None
    upper: float | None = None
    monotone: Literal["increasing", "decreasing"] | None = None

    @property
    def bounds(self) -> tuple[float, float]:
        lower, upper = self.lower, self.upper
        return -np.inf if lower is None else lower, np.inf if upper is None else upper

    @cached_property
    def sums(self) -> Array:
        """The matrix that takes the entries to the coefficients."""
        count = len(self.knots)
        if self.monotone is None:
            return np.eye(count)
        sums = np.tril(np.ones((count, count)))
        # They start at an end that has a bound, if there is one.
        downwards = self.lower is None and self.upper is not None
        sums[:, 1:] *= -1 if downwards else 1
        return sums if downwards == (self.monotone == "decreasing") else sums[::-1]

    @property
    def entry_bounds(self) -> Array:
        """A row for each entry."""
        bounds = np.tile(self.bounds, (len(self.knots), 1))
        if self.monotone:
            bounds[1:] = 0.0, np.inf
        return bounds

    def through(self, values: Array) -> Array:
        """The entries of the curve that comes nearest to these values at the knots."""
        coefficients = np.linalg.solve(self._at_knots, values)
        return self.admissible(np.linalg.solve(self.sums, coefficients), np.ones(len(values)))

    def admissible(self, entries: Array, weights: Array) -> Array:
        """The nearest that keep the order and the bounds, with a weight for each coefficient."""
        coefficients = self.sums @ entries
        if self.monotone:
            from scipy.optimize import isotonic_regression

            increasing = self.monotone == "increasing"
            coefficients = isotonic_regression(
                coefficients, weights=weights, increasing=increasing
            ).x
        entries = np.linalg.solve(self.sums, coefficients.clip(*self.bounds))
        return entries.clip(*self.entry_bounds.T)

    def pieces(self, entries: Array) -> Array:
        """For each interval, the coefficients of 1, s, s² and s³, where s is m less its start."""
        return self._pieces @ np.where(self._capped(entries), self.bounds[1], self.sums @ entries)

    def ends(self, entries: Array) -> Array:
        """Below and above the knots: the slope, and how far the curve may still go."""
        pieces = self.pieces(entries)
        values, slopes = self._evaluate(pieces, np.array(self.knots)[[0, -1]]), self._slopes(pieces)
        gaps = np.where(slopes * [-1, 1] > 0, self.bounds[1] - values, values - self.bounds[0])
        return np.column_stack([slopes, gaps.clip(1e-9 * (np.abs(pieces[:, 0]).max() or 1), FAR)])

    def __call__(self, entries: Array, densities: Array) -> Array:
        inside = densities.clip(self.knots[0], self.knots[-1])
        slope, gap = self.ends(entries)[(densities > inside).astype(int)].T
        line = slope * (densities - inside)
        return self._evaluate(self.pieces(entries), inside) + line / np.hypot(1, line / gap)

    def basis(self, densities: Array, entries: Array | None = None) -> Array:
        """How the curve changes with each of these `entries`, or if no bound is near."""
        sums = self.sums if entries is None else self.sums * ~self._capped(entries)[:, None]
        pieces, inside = self._pieces @ sums, densities.clip(self.knots[0], self.knots[-1])
        slopes = self._slopes(pieces)[(densities > inside).astype(int)]
        return self._evaluate(pieces, inside) + (densities - inside)[:, None] * slopes

    @cached_property
    def bending(self) -> Array:
        """The matrix of ∫ f″² in the entries, by Simpson's rule."""
        pieces, widths = self._pieces @ self.sums, np.diff(self.knots)[:, None]
        rows = np.concatenate(
            [
                np.sqrt(weight * widths) * (2 * pieces[:, 2] + 6 * share * widths * pieces[:, 3])
                for share, weight in ((0, 1 / 6), (1 / 2, 2 / 3), (1, 1 / 6))
            ]
        )
        return rows.T @ rows

    def _capped(self, entries: Array) -> Mask:
        """For each coefficient. No single entry of a monotone curve can keep its second bound."""
        twice = bool(self.monotone) and self.lower is not None
        return twice & (self.sums @ entries > self.bounds[1])

    def _slopes(self, pieces: Array) -> Array:
        """At the first and the last knot."""
        width = self.knots[-1] - self.knots[-2]
        return np.array([pieces[0, 1], np.array([0, 1, 2 * width, 3 * width**2]) @ pieces[-1]])

    def _evaluate(self, pieces: Array, densities: Array) -> Array:
        knots = np.array(self.knots)
        interval = np.searchsorted(knots[1:-1], densities)
        powers = (densities - knots[interval])[:, None] ** np.arange(4)
        return np.einsum("ip,ip...->i...", powers, pieces[interval])

    @cached_property
    def _at_knots(self) -> Array:
        return self._evaluate(self._pieces, np.array(self.knots))

    @cached_property
    def _pieces(self) -> Array:
        """From the coefficients: (intervals, powers, coefficients).

        f″ = 0 at both ends makes the second B-spline from each end follow its two neighbours.
        """
        from scipy.interpolate import BSpline

        knots = np.array(self.knots)
        splines = BSpline(np.pad(knots, 3, "edge"), np.eye(len(knots) + 2), 3)
        bends, tied = splines(knots[[0, -1]], 2), [1, len(knots)]
        combined = np.delete(np.eye(len(knots) + 2), tied, axis=1)
        combined[tied] = -np.linalg.solve(bends[:, tied], bends @ combined)
        taylor = [splines(knots[:-1], k) / factorial for k, factorial in enumerate((1, 1, 2, 6))]
        return np.stack(taylor, axis=1) @ combined
