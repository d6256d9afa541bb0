"""Files that hold tracks with their room: the Jülich archive's HDF5, and JuPedSim's SQLite."""

import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from femfg.errors import InputError
from femfg.files.isolated import isolated
from femfg.files.text import read_bytes

MAX_BYTES, MAX_ROWS = 2_000_000_000, 20_000_000
SQLITE, HDF5 = b"SQLite format 3\0", b"\x89HDF\r\n\x1a\n"
COLUMNS = "id", "frame", "x", "y"


class Recorded(NamedTuple):
    #: The `COLUMNS`, in metres.
    rows: np.ndarray
    frame_rate: float | None
    #: The WKT of each room that it has.
    rooms: list[str]


def read_recording(path: Path, tracks: bool = True) -> Recorded | None:
    """None for a file of another kind. It has no rows, unless `tracks` are wanted."""
    head = read_bytes(path, MAX_BYTES, len(SQLITE))
    read = _jupedsim if head == SQLITE else _archive if head.startswith(HDF5) else None
    return read and isolated(read, path, tracks)


def _archive(path: Path, tracks: bool) -> Recorded | None:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        if (table := _own_array(file, "trajectory")) is None:
            return None
        if not set(COLUMNS) <= set(table.dtype.names or ()):
            return None
        _check_rows(path, table.size * tracks)
        rows = table.fields(list(COLUMNS))[: table.size * tracks]
        # JuPedSim lists every room that the run had, and repeats the first as an attribute.
        listed = _own_array(file, "geometry/wkt")
        rooms = [
            *np.ravel(file.attrs.get("wkt_geometry", [])),
            *np.ravel(listed[()] if listed else []),
        ]
        texts = (text.decode() if isinstance(text, bytes) else str(text) for text in rooms)
        return Recorded(
            np.column_stack([rows[name].astype(float) for name in COLUMNS]),
            _rate(table.attrs.get("fps", file.attrs.get("fps"))),
            list(dict.fromkeys(texts)),
        )


def _own_array(item: Any, path: str) -> Any:
    """None for links, and for virtual or external storage, which would read other files."""
    import h5py

    for name in path.split("/"):
        if not isinstance(item, h5py.Group) or not isinstance(
            item.get(name, getlink=True), h5py.HardLink
        ):
            return None
        item = item[name]
    return (
        item if isinstance(item, h5py.Dataset) and not (item.is_virtual or item.external) else None
    )


def _jupedsim(path: Path, tracks: bool) -> Recorded:
    if (log := path.with_name(f"{path.name}-wal")).is_file() and log.stat().st_size:
        raise InputError(f"{path}: a part of it is still in {log.name}. Close its writer first.")
    address = f"{path.resolve().as_uri()}?mode=ro&immutable=1"
    with closing(sqlite3.connect(address, uri=True)) as file:
        tables = {
            name for (name,) in file.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
        }
        if not {"trajectory_data", "metadata"} <= tables:
            raise InputError(
                f"{path}: this database has no tables trajectory_data and metadata, as those of "
                "JuPedSim have. Export the table that you mean as CSV."
            )
        (count,) = (
            file.execute("SELECT count(*) FROM trajectory_data").fetchone() if tracks else [0]
        )
        _check_rows(path, count)
        rows = file.execute("SELECT id, frame, pos_x, pos_y FROM trajectory_data LIMIT ?", [count])
        rooms = file.execute("SELECT DISTINCT wkt FROM geometry") if "geometry" in tables else []
        return Recorded(
            np.fromiter(rows, (float, len(COLUMNS)), count),
            _rate(dict(file.execute("SELECT key, value FROM metadata")).get("fps")),
            [str(text) for (text,) in rooms],
        )


def _rate(stated: Any) -> float | None:
    return None if stated is None else float(np.ravel(stated)[0])


def _check_rows(path: Path, count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(
            f"{path}: {count:,} positions are over the limit of {MAX_ROWS:,}. Keep fewer frames."
        )
