"""Fields on disk, written by each rank for its own nodes and read back on any number of ranks.

Rank r writes keys.r.npy, the `NodalSpace.keys` of its nodes, and for each field NAME.r.npy with
one column for each of those nodes.
"""

import functools
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from femfg.arrays import Array, Indices
from femfg.errors import InputError
from femfg.fem.space import NodalSpace
from femfg.results.contents import Rows
from femfg.results.files import durable
from femfg.runtime.parallel import together

#: What is not stored in double precision.
_TYPES = {"keys": "<i8", "deviations": "<f4"} | {f"velocity_{axis}": "<f4" for axis in "xyz"}


def write_shards(folder: Path, space: NodalSpace, fields: Mapping[str, Rows]) -> None:
    comm = space.comm
    for name, rows in {"keys": space.keys[None], **fields}.items():
        path, dtype = (
            folder / f"{name}.{comm.rank}.npy",
            _TYPES.get(re.sub("^field-.+-", "", name), "<f8"),
        )
        together(comm, functools.partial(_write, path, rows, dtype, space.size))


def _write(path: Path, rows: Rows, dtype: str, width: int) -> None:
    header = {"descr": dtype, "fortran_order": False, "shape": (len(rows), width)}
    with durable(path) as file:
        np.lib.format.write_array_header_1_0(file, header)
        for index in range(len(rows)):
            file.write(np.ascontiguousarray(rows[index], dtype).data)


class Shards:
    """Finds this rank's nodes among the shards of a folder."""

    def __init__(self, folder: Path, space: NodalSpace, count: int) -> None:
        self._folder, self._size, keys = folder, space.size, space.keys
        self._places: dict[int, tuple[Indices, Indices]] = {}

        def search() -> None:
            for shard in range(count):
                _, mine, theirs = np.intersect1d(keys, self._open("keys", shard)[0], True, True)
                # Every rank keeps the first shard, which tells it the number of rows.
                if len(mine) or shard == 0:
                    self._places[shard] = mine, theirs
            if sum(len(mine) for mine, _ in self._places.values()) != self._size:
                raise InputError(f"{folder}: the stored nodes do not match the stored mesh.")

        together(space.comm, search)

    def rows(self, name: str) -> "StoredRows":
        parts = [(self._open(name, shard), *places) for shard, places in self._places.items()]
        return StoredRows(parts, self._size)

    def _open(self, name: str, shard: int) -> np.ndarray:
        path = self._folder / f"{name}.{shard}.npy"
        try:
            return np.load(path, mmap_mode="r", allow_pickle=False)
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"{path}: the file is missing or damaged ({error}).") from None


class StoredRows:
    """Reads a row from the disk when it is asked for."""

    def __init__(self, parts: list[tuple[np.ndarray, Indices, Indices]], size: int) -> None:
        self._parts, self._size = parts, size

    def __len__(self) -> int:
        return len(self._parts[0][0])

    def __getitem__(self, index: int) -> Array:
        row = np.empty(self._size)
        for stored, mine, theirs in self._parts:
            row[mine] = stored[index][theirs]
        return row
