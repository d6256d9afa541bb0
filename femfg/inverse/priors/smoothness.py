"""The prior of the numbers in x. Plain parameters are free, and so are straight lines.

A curve has the prior exp(−λ ∫ f″²/2) of a smoothing spline. Its smoothing parameter is held as
a multiple of 1/√λ: the RMS distance from a straight line that the prior expects, relative to the
size of the guess. The prior is diagonal along `Unknowns.axes`.
"""

from collections.abc import Collection, Sequence

import numpy as np

from femfg.arrays import Array
from femfg.inverse.unknowns.vector import Unknowns

#: What is free has a Gaussian about where it is, so many times as wide as its size. That pulls
#: nowhere, and keeps the Hessian invertible where the data say nothing.
_FREE = 1e4
#: A level that the data do not see is held this well, unless bounds must be able to move it.
_HELD = 1e-3
#: A curve counts as no smaller than this share of its guess, which may be flat.
_FLAT = 1e-2


class Smoothness:
    def __init__(self, unknowns: Unknowns, pinned: Collection[str], x: Array) -> None:
        """The curves that are `pinned` have a level that the data do not see."""
        self._curves, numbers = list(unknowns.curves.values()), unknowns.numbers(x)
        #: For each curve, the axes along which it bends.
        self.bent = [slice(curve.place.start + 2, curve.place.stop) for curve in self._curves]
        #: The axes on which the prior says nothing, and the size of x along each axis.
        self.free = np.ones(len(numbers), bool)
        self.sizes = np.sqrt(unknowns.sizes(x) ** 2 @ unknowns.axes**2)
        self.centre, self._variances = numbers @ unknowns.axes, (_FREE * self.sizes) ** 2
        #: For each curve, its size at x over that of its guess.
        self.growth = list[float]()
        for (name, curve), bent in zip(unknowns.curves.items(), self.bent, strict=True):
            self.free[bent], self.centre[bent], level = False, 0.0, curve.place.start
            values = curve.at(np.array(curve.spline.knots)) @ numbers[curve.place]
            size = np.ptp(values) if name in pinned else np.abs(values).max()
            self.growth.append(max(float(size / (unknowns.scale * unknowns.units[level])), _FLAT))
            if name in pinned:
                spread = 1.0 if np.isfinite(curve.spline.bounds).any() else _HELD
                self.free[level], self._variances[level] = False, (spread * self.sizes[level]) ** 2
                self.centre[level] = unknowns.guesses @ unknowns.axes[:, level]

    def variances(self, smoothing: Sequence[float]) -> Array:
        variances = self._variances.copy()
        for curve, bent, spread in zip(self._curves, self.bent, smoothing, strict=False):
            variances[bent] = spread**2 * curve.variances
        return variances
