"""Anderson mixing for a fixed point x = g(x) of distributed stage values."""

import math
from collections import deque

import numpy as np

from femfg.model.arrays import Array
from femfg.runtime import parallel


class Anderson:
    """Combines the last `depth` steps so as to minimise the residual g(x) − x.

    Depth 0 with no damping is the plain iteration. The history holds differences only, for which
    single precision is enough; it is the largest thing in memory.
    """

    def __init__(self, comm: parallel.Comm, depth: int, damping: float = 1.0) -> None:
        self._comm, self._depth, self._damping = comm, depth, damping
        #: A power of two that brings the first residual near 1, as single precision has no room
        #: for a case's units.
        self._unit = 0.0
        self.forget()

    def forget(self) -> None:
        self._residuals: deque[np.ndarray] = deque(maxlen=self._depth)
        self._images: deque[np.ndarray] = deque(maxlen=self._depth)
        self._gram = np.empty((0, 0))
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def next(self, x: Array, image: Array) -> Array:
        """The next iterate, given `image` = g(x) for the `x` that the last call returned."""
        mixed = image - x
        if not self._unit:
            size = parallel.largest(
                self._comm, np.array([mixed.max(initial=0), -mixed.min(initial=0)])
            )
            self._unit = math.ldexp(1.0, math.frexp(size)[1])
        update = np.divide(
            mixed, self._unit, out=np.empty(x.shape, np.float32), casting="same_kind"
        )
        mixed *= self._damping - 1
        mixed += image
        if self._depth == 0:
            return mixed
        # Constants in space change no policy, so they should not steer the weights.
        sums = parallel.total(self._comm, np.append(update.sum(axis=1, dtype=float), x.shape[1]))
        residual = update - (sums[:-1, None] / sums[-1]).astype(np.float32)
        update *= self._damping
        if self._last is not None:
            previous_residual, previous_correction = self._last
            self._residuals.append(residual - previous_residual)
            self._images.append(previous_correction + update)
        correction = np.zeros_like(update)
        for weight, difference in zip(self._weights(residual), self._images, strict=True):
            correction -= np.float32(weight) * difference
        self._last = residual, correction
        for row, change in zip(mixed, correction, strict=True):
            row += np.float64(self._unit) * change
        return mixed

    def _weights(self, residual: np.ndarray) -> Array:
        count = len(self._residuals)
        if count == 0:
            return np.empty(0)
        products = [
            [np.einsum("ij,ij", old, new, dtype=float) for old in self._residuals]
            for new in (self._residuals[-1], residual)
        ]
        newest, target = parallel.total(self._comm, np.array(products))
        gram, kept = np.empty((count, count)), len(self._gram) - (count - 1)
        gram[:-1, :-1] = self._gram[kept:, kept:]
        gram[-1] = gram[:, -1] = newest
        self._gram = gram
        if not np.isfinite(gram).all():
            return np.zeros(count)
        scale = 1 / np.sqrt(np.diag(gram) + 1e-300)
        return scale * np.linalg.lstsq(gram * np.outer(scale, scale), scale * target, 1e-10)[0]
