"""The prior of the numbers in x. Plain parameters are all but free, and so are straight lines.

A curve has the prior exp(−λ ∫ f″²/2) of a smoothing spline. Its smoothing parameter is held as
a multiple of 1/√λ: the RMS distance from a straight line that the prior expects, relative to the
size of the guess. The prior is diagonal along `Unknowns.axes`.
"""

from collections.abc import Collection, Sequence

import numpy as np

from femfg.arrays import Array
from femfg.inverse.unknowns.vector import PARAMETER_SPREAD, Unknowns

#: The smoothing parameter to start from, and its range.
FIRST_SMOOTHING, SMOOTHING_RANGE = 0.3, (1e-4, 10.0)
#: Before the data, it is thought to be that first one, give or take this factor.
_SMOOTHING_FACTOR = 4.0
#: A level that the data do not see is held this well, unless bounds must be able to move it.
_HELD = 1e-3


class Smoothness:
    def __init__(self, unknowns: Unknowns, pinned: Collection[str]) -> None:
        """The curves that are `pinned` have a level that the data do not see."""
        self._curves, count = list(unknowns.curves.values()), len(unknowns.names)
        #: For each curve, the axes along which it bends.
        self.bent = [slice(curve.place.start + 2, curve.place.stop) for curve in self._curves]
        #: The axes on which the prior says next to nothing.
        self.free = np.ones(count, bool)
        self.centre = unknowns.axes.T @ unknowns.guesses
        self._variances = np.full(count, (PARAMETER_SPREAD * unknowns.scale) ** 2)
        for bent in self.bent:
            self.free[bent], self.centre[bent] = False, 0.0
        for curve in (unknowns.curves[name] for name in pinned):
            spread = 1.0 if np.isfinite(curve.spline.bounds).any() else _HELD
            self.free[curve.place.start] = False
            self._variances[curve.place.start] = (spread * unknowns.scale) ** 2

    def variances(self, smoothing: Sequence[float]) -> Array:
        variances = self._variances.copy()
        for curve, bent, spread in zip(self._curves, self.bent, smoothing, strict=True):
            variances[bent] = spread**2 * curve.variances
        return variances

    def cost(self, smoothing: Sequence[float]) -> float:
        """Of these smoothing parameters, before the data."""
        return float(np.sum(_surprises(smoothing) ** 2) / 2)

    def slopes(self, smoothing: Sequence[float], by_variance: Array) -> list[float]:
        """By their logs: of `cost` plus a function with these slopes by the axes' log variances."""
        pairs = zip(self.bent, _surprises(smoothing) / np.log(_SMOOTHING_FACTOR), strict=True)
        return [float(2 * by_variance[bent].sum() + slope) for bent, slope in pairs]


def _surprises(smoothing: Sequence[float]) -> Array:
    return np.log(np.array(smoothing) / FIRST_SMOOTHING) / np.log(_SMOOTHING_FACTOR)
