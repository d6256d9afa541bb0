"""Write readings and tracks so that they read back exactly: as CSV, NetCDF or Parquet."""

import csv
import os
from itertools import chain
from pathlib import Path

import numpy as np

from femfg.arrays import Array
from femfg.case.tracks import Tracks
from femfg.data.tables.netcdf import write_netcdf
from femfg.data.tables.parquet import write_parquet
from femfg.errors import InputError

_BATCH_ROWS = 50_000
_WRITERS = {
    ".nc": write_netcdf, ".nc4": write_netcdf, ".netcdf": write_netcdf,
    ".parquet": write_parquet, ".pq": write_parquet,
}  # fmt: skip


def write_samples(path: Path, points: Array, values: Array, name: str) -> None:
    """Write the columns x[,y[,z]],name. Vectors go into the columns vx[,vy[,vz]] instead."""
    values = np.asarray(values, dtype=float)
    readings = {name: values} if values.ndim == 1 else _by_axis(values, "v")
    _write(path, _by_axis(points) | readings)


def write_tracks(path: Path, tracks: Tracks, populations: np.ndarray | None = None) -> None:
    """Write the columns id,t,x[,y[,z]][,population]."""
    columns = {"id": tracks.ids, "t": tracks.times} | _by_axis(tracks.points)
    _write(path, columns | ({} if populations is None else {"population": populations}))


def _by_axis(vectors: Array, prefix: str = "") -> dict[str, np.ndarray]:
    columns = np.column_stack([vectors]).astype(float, copy=False).T
    return {prefix + axis: column for axis, column in zip("xyz", columns, strict=False)}


def _write(path: Path, columns: dict[str, np.ndarray]) -> None:
    """The file appears whole or not at all."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: this is a directory or a device. Give the name of a file.")
        target = path.resolve()
        draft = target.with_name(f".{target.name}.{os.getpid()}.tmp")
        try:
            if writer := _WRITERS.get(path.suffix.lower()):
                writer(draft, columns, path)
            else:
                _write_csv(draft, columns)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{path}: the file cannot be written ({error.strerror}). "
            "Choose a folder that exists and that you can write to."
        ) from None


def _write_csv(path: Path, columns: dict[str, np.ndarray]) -> None:
    line = ",".join(["%s"] * len(columns)) + "\n"  # The fewest digits that read back exactly.
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(columns)
        for start in range(0, len(columns["x"]), _BATCH_ROWS):
            batch = [column[start : start + _BATCH_ROWS].tolist() for column in columns.values()]
            file.write(line * len(batch[0]) % tuple(chain.from_iterable(zip(*batch, strict=True))))
