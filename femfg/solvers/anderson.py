"""Anderson mixing for a fixed point x = g(x) of distributed stage values."""

import itertools
import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from femfg.arrays import Array
from femfg.runtime import parallel

#: So many entries of each array in the history are worked on at once, to stay in the cache.
_CHUNK = 16_000


class Anderson:
    """Combines the last `depth` steps so as to minimise the residual g(x) − x.

    Depth 0 with no damping is the plain iteration. The history holds differences only, for which
    single precision is enough; it is the largest thing in memory.
    """

    def __init__(
        self, comm: parallel.Comm, depth: int, damping: float = 1.0, floating: int | None = None
    ) -> None:
        """A constant in space does not matter in the first rows, which are `floating`; by default
        all.
        """
        self._floating = floating
        self._comm, self._depth, self._damping = comm, depth, damping
        #: A power of two that brings the first residual near 1, as single precision has no room
        #: for a case's units.
        self._unit = 0.0
        self._mixed: Array | None = None
        self.forget()

    def forget(self) -> None:
        self._residuals: deque[np.ndarray] = deque()
        self._images: deque[np.ndarray] = deque()
        self._gram = np.empty((0, 0))
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def next(self, x: Array, image: Array) -> Array:
        """The next iterate, given `image` = g(x) for the `x` that the last call returned.

        That array may be overwritten.
        """
        if self._depth == 0:
            return image + (self._damping - 1) * (image - x)
        if not self._unit:
            size = parallel.largest(self._comm, np.abs(update := image - x, out=update))
            self._unit = math.ldexp(1.0, math.frexp(size)[1])
        # Constants in space change no policy, so they should not steer the weights.
        ones = np.ones(x.shape[1])
        sums = parallel.total(self._comm, np.append(image @ ones - x @ ones, len(ones)))
        means, (residual, correction) = sums[:-1] / sums[-1], self._advance(x.shape)

        means[len(means) if self._floating is None else self._floating :] = 0.0
        if (mixed := x) is not self._mixed:
            mixed = self._mixed = np.empty_like(x)
        products = np.zeros((len(self._residuals), 2))
        for chunk in _chunks(x.shape):
            update = (image[chunk] - x[chunk]) / self._unit
            residual[chunk] = update - means[chunk[0], None] / self._unit
            if self._residuals:
                # The newest of the history is still the last residual, and the last correction.
                self._residuals[-1][chunk] = residual[chunk] - self._residuals[-1][chunk]
                self._images[-1][chunk] += self._damping * update
                rows = np.array([own[chunk].ravel() for own in (*self._residuals, residual)], float)
                products += rows[:-1] @ rows[-2:].T
        weights = -self._weights(*parallel.total(self._comm, products.T)).astype(np.float32)
        for chunk in _chunks(x.shape):
            correction[chunk] = 0.0
            for weight, own in zip(weights, self._images, strict=True):
                correction[chunk] += weight * own[chunk]
            damped = (self._damping - 1) * (image[chunk] - x[chunk]) if self._damping != 1 else 0.0
            mixed[chunk] = image[chunk] + np.float64(self._unit) * correction[chunk] + damped
        return mixed

    def _advance(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Move the last step into the history, and give room for this step's two arrays."""
        if self._last is not None:
            self._residuals.append(self._last[0])
            self._images.append(self._last[1])
        if len(self._images) > self._depth:
            self._last = self._residuals.popleft(), self._images.popleft()
        else:
            self._last = np.empty(shape, np.float32), np.empty(shape, np.float32)
        return self._last

    def _weights(self, newest: Array, target: Array) -> Array:
        """From the products of the history's residuals with its newest, and with this residual."""
        if not (count := len(target)):
            return np.empty(0)
        gram, kept = np.empty((count, count)), len(self._gram) - (count - 1)
        gram[:-1, :-1] = self._gram[kept:, kept:]
        gram[-1] = gram[:, -1] = newest
        self._gram = gram
        if not np.isfinite(gram).all():
            return np.zeros(count)
        scale = 1 / np.sqrt(np.diag(gram) + 1e-300)
        return scale * np.linalg.lstsq(gram * np.outer(scale, scale), scale * target, 1e-10)[0]


def _chunks(shape: tuple[int, ...]) -> Iterator[tuple[slice, slice]]:
    """Some whole rows at a time, or a part of one."""
    rows = max(_CHUNK // max(shape[1], 1), 1)
    for row, first in itertools.product(range(0, shape[0], rows), range(0, shape[1], _CHUNK)):
        yield slice(row, row + rows), slice(first, first + _CHUNK)
