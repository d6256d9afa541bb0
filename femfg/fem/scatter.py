"""Where the entries of the cells' tensors are summed, so that the sums stay in the cache."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from femfg.arrays import Array, Indices

_PIECE = 256


class Scatter:
    """Adds entry i of cell c to entry `places[c, i]` of a result of this `width`.

    The result is cut into pieces. A piece has a slot in the work space only from the first cell
    that adds to it to the last, which on a well-numbered mesh is a short while.
    """

    def __init__(self, places: Indices, width: int) -> None:
        self.width, count = width, -(-width // _PIECE)
        pieces, offsets = np.divmod(places.astype(np.int32).ravel(), _PIECE)
        cells = np.repeat(np.arange(len(places)), places.shape[1])
        first, last = np.full(count, len(places)), np.zeros(count, int)
        np.minimum.at(first, pieces, cells)
        np.maximum.at(last, pieces, cells + 1)
        order = np.argsort(last, kind="stable")
        slots = _PIECE * _share_slots(np.minimum(first, last - 1), last, order)
        starts = _PIECE * np.arange(count)
        ends = np.minimum(starts + _PIECE, width)
        self._pieces = np.column_stack([last, starts, ends, slots])[order].astype(np.int64)
        self._places = slots.astype(np.int32)[pieces] + offsets
        #: How many sums are held at once.
        self.room = int((slots + ends - starts).max(initial=0))
        pointers = self._places.ctypes.data, self._pieces.ctypes.data
        #: As cell_loop.c's `Scatter`.
        self.record = np.array([*pointers, count, self.room], np.int64)


class Sparsity:
    """The local matrix into which tensors are summed, from the row and column of their entries."""

    def __init__(self, rows: Indices, columns: Indices, size: int) -> None:
        self._size, keys = size, size * rows.astype(np.int64) + columns
        pairs, places = np.unique(keys, return_inverse=True)
        starts = np.searchsorted(pairs, size * np.arange(size + 1))
        self._shape = len(keys), int(np.prod(keys.shape[1:]))
        #: Where each entry of a tensor goes, and the CSR indices of their sum.
        self.layout = (
            places.ravel(),
            (pairs % max(size, 1)).astype(np.int32),
            starts.astype(np.int32),
        )

    @cached_property
    def scatter(self) -> Scatter:
        return Scatter(self.layout[0].reshape(self._shape), len(self.layout[1]))

    def matrix(self, sums: Array) -> csr_array:
        return csr_array((sums, *self.layout[1:]), (self._size,) * 2)

    def block_diagonal(self, entries: Array) -> csr_array:
        """With one matrix for each row of entries. Those of as many rows share their indices."""
        if (count := len(entries)) not in self._blocks:
            (_, columns, starts), numbers = self.layout, np.arange(count)[:, None]
            kind = np.int32 if entries.size < 2**31 else np.int64
            self._blocks[count] = (
                (columns + (len(starts) - 1) * numbers).ravel().astype(kind),
                np.append(0, starts[1:] + len(columns) * numbers).astype(kind),
            )
        size = len(self._blocks[count][1]) - 1
        return csr_array((entries.ravel(), *self._blocks[count]), (size, size))

    @cached_property
    def _blocks(self) -> dict[int, tuple[Indices, Indices]]:
        return {}


def _share_slots(first: Indices, last: Indices, by_last: Indices) -> Indices:
    """A slot for each piece. It takes over that of a piece whose cells all come before its own."""
    slots, freed, used = np.empty(len(first), int), 0, 0
    for piece in np.argsort(first, kind="stable"):
        if last[by_last[freed]] <= first[piece]:
            slots[piece], freed = slots[by_last[freed]], freed + 1
        else:
            slots[piece], used = used, used + 1
    return slots


def between(left: Array, matrix: csr_array, right: Array) -> Array:
    """Xᵀ A Y on one rank, for a vector in each column of X and of Y."""
    return np.asarray(left.T @ (matrix @ right))
