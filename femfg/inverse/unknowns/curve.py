"""An unknown curve among the numbers of x, and the directions in which it bends."""

import numpy as np

from femfg.arrays import Array
from femfg.case.spline import Spline


class Curve:
    def __init__(self, spline: Spline, place: slice, units: Array, scale: float) -> None:
        """It has this `place` among the numbers. Its first entry has the size `scale` in x."""
        self.spline, self.place, self._units = spline, place, units[place]
        knots, lines = np.array(spline.knots), np.linspace(spline.knots[0], spline.knots[-1], 200)
        #: The step in its numbers that raises it by 1.
        self.rise = np.linalg.solve(spline.sums, np.ones(len(knots))) / self._units
        axes = np.linalg.qr(np.c_[self.rise, np.linalg.solve(self.at(knots), knots)], "complete").Q
        bending = spline.bending * np.outer(self._units, self._units)
        energies, turn = np.linalg.eigh(axes[:, 2:].T @ bending @ axes[:, 2:])
        #: Orthonormal columns: the level, the slope, and then the eigenvectors of ∫ f″².
        self.axes = np.c_[axes[:, :2], axes[:, 2:] @ turn]
        variances = 1 / energies.clip(1e-14 * energies.max(initial=0))
        spread = np.mean((self.at(lines) @ self.axes[:, 2:]) ** 2 @ variances) or 1.0
        #: Along each of those, the prior variance of a curve that bends by as much as its size.
        self.variances = variances * (scale * self._units[0]) ** 2 / spread

    def at(self, densities: Array, numbers: Array | None = None) -> Array:
        """The matrix that takes its numbers to its values at these densities, near `numbers`."""
        entries = None if numbers is None else numbers[self.place] * self._units
        return self.spline.basis(densities, entries) * self._units

    def room(self, numbers: Array) -> tuple[float, float]:
        """How far it can be lowered, which is negative, and raised within its bounds."""
        coefficients = self.spline.sums @ (numbers[self.place] * self._units)
        lower, upper = self.spline.bounds
        return min(lower - coefficients.min(), 0.0), max(upper - coefficients.max(), 0.0)
