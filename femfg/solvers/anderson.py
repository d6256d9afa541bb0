"""Anderson mixing for a fixed point x = g(x) of distributed stage values."""

import ctypes
import math
from collections import deque
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.runtime import jit, parallel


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
        self._passes = jit.compile_file(comm, __file__)
        size, number, address = ctypes.c_int64, ctypes.c_double, ctypes.c_void_p
        shared: list[Any] = [size, address, address, number, number, size, *[address] * 4]
        self._passes.record.argtypes = [size, *shared, address]
        self._passes.mix.argtypes = shared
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
        x, image = np.ascontiguousarray(x), np.ascontiguousarray(image)
        if not self._unit:
            size = parallel.largest(self._comm, np.abs(update := image - x, out=update))
            self._unit = math.ldexp(1.0, math.frexp(size)[1])
        # Constants in space change no policy, so they should not steer the weights.
        ones = np.ones(x.shape[1])
        sums = parallel.total(self._comm, np.append(image @ ones - x @ ones, len(ones)))
        means, (residual, correction) = sums[:-1] / sums[-1], self._advance(x.shape)

        means[len(means) if self._floating is None else self._floating :] = 0.0
        residuals, images = (_addresses(arrays) for arrays in (self._residuals, self._images))
        step = x.ctypes, image.ctypes, self._unit, self._damping, len(images)
        products, mixed = np.zeros((2, len(images))), x if x is self._mixed else np.empty_like(x)
        outputs = means.ctypes, residual.ctypes, products.ctypes
        self._passes.record(*x.shape, *step, residuals.ctypes, images.ctypes, *outputs)
        weights = self._weights(*parallel.total(self._comm, products))
        self._passes.mix(
            x.size, *step, images.ctypes, weights.ctypes, correction.ctypes, mixed.ctypes
        )
        self._mixed = mixed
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


def _addresses(arrays: deque[np.ndarray]) -> np.ndarray:
    return np.array([array.ctypes.data for array in arrays], np.uint64)
