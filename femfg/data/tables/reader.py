"""Recognise a file's format and hand it to its reader."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.case.samples import Samples
from femfg.data.tables import binary, limits
from femfg.data.tables.delimited import text_table
from femfg.data.tables.grids import array_in_order
from femfg.data.tables.layout import table_samples
from femfg.data.tables.long import long_points, renamed, series_samples
from femfg.data.tables.netcdf import load_netcdf
from femfg.data.tables.objects import load_object, recorded_table
from femfg.data.tables.parquet import load_parquet
from femfg.data.tables.raster import is_raster, raster_samples
from femfg.data.tables.request import Request
from femfg.data.tables.table import Table, build_table
from femfg.data.tables.tracks import Recording, table_tracks
from femfg.data.tables.variables import array_samples, array_table, load_variables
from femfg.data.tables.workbook import sheet_rows
from femfg.files.isolated import isolated
from femfg.files.recordings import SQLITE, read_recording
from femfg.files.text import read_blocks, read_bytes

_LOADERS = {"npz": binary.load_npz, "mat": binary.load_mat}


# Layouts are recognised by arithmetic on numbers that may be infinite, and refused later.
@np.errstate(all="ignore")
def read_samples(source: Any, dimension: int, *, name: str = "the data", **keys: Any) -> Samples:
    """The readings of one field, with NaN for those that are missing.

    The source is a path, an array with axes in the order x, y, z, or an object of pandas or
    xarray. Messages call an object by `name`. The `keys` are the fields of `Request`.
    """
    request = Request(str(source) if isinstance(source, Path) else name, dimension, **keys)
    if isinstance(source, np.ndarray) and not (source.dtype.names or request.columns):
        return array_in_order(source, request)
    contents, request = _contents(source, request)
    if isinstance(contents, Samples):
        return contents
    if isinstance(contents, np.ndarray):
        return array_samples(contents, request)
    return table_samples(contents, request)


@np.errstate(all="ignore")
def read_tracks(source: Any, dimension: int, *, name: str = "the tracks", **keys: Any) -> Recording:
    """The tracks in a file, an array, or an object of pandas, xarray or PedPy, as they stand."""
    name = str(source) if isinstance(source, Path) else name
    return table_tracks(*_table(source, Request(name, dimension, kind="tracks", **keys)))


@np.errstate(all="ignore")
def read_series(source: Any, *, name: str = "the series", **keys: Any) -> Samples:
    """The readings of a number over time, in any kind of table. Their points are zero."""
    name = str(source) if isinstance(source, Path) else name
    return series_samples(*_table(source, Request(name, 1, kind="series", **keys)))


@np.errstate(all="ignore")
def read_points(path: Path, dimension: int) -> Array:
    """The points of a long table, shape (n, dimension), in its order. Values are ignored."""
    return long_points(*_table(path, Request(str(path), dimension, kind="points")))


def _table(source: Any, request: Request) -> tuple[Table, Request]:
    contents, request = _contents(source, request)
    if isinstance(contents, Samples):
        raise request.error("this is a field over space, but a table with a column t is needed.")
    table = array_table(contents, request) if isinstance(contents, np.ndarray) else contents
    return renamed(table, request), request


def _contents(source: Any, request: Request) -> tuple[Table | np.ndarray | Samples, Request]:
    """What the source holds, and the request without the keys that have served to find it."""
    if not isinstance(source, Path):
        return load_object(source, request)
    kind = _format(source, request)
    is_recording = kind in ("sqlite", "netcdf") and source.suffix.lower() != ".nc"
    if request.kind == "tracks" and is_recording and (found := read_recording(source)):
        return recorded_table(found.rows, found.frame_rate), request
    match kind:
        case "sqlite":
            raise request.error('a database is read for kind = "tracks" only. Export it as CSV.')
        case "npy":
            return binary.load_npy(source, request), request
        case "npz" | "mat":
            return load_variables(source, _LOADERS[kind], request), replace(request, variable=None)
        case "mat73":
            variables = isolated(load_variables, source, binary.load_mat73, request)
            return variables, replace(request, variable=None)
        case "netcdf":
            return isolated(load_netcdf, source, request)
        case "parquet":
            return load_parquet(source, request), request
        case "xlsx":
            rows, request = sheet_rows(source, request)
            return build_table(rows, request), request
    if is_raster(next(read_blocks(source, limits.MAX_BYTES), "")):
        return raster_samples(source, request), request
    return text_table(source, request), request


def _format(path: Path, request: Request) -> str:
    """Go by the content: `save -ascii` writes text to .mat, and exports get any extension."""
    head = read_bytes(path, limits.MAX_BYTES, 520)
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "npz" if path.suffix.lower() == ".npz" or b".npy" in head else "xlsx"
    if head.startswith(SQLITE):
        return "sqlite"
    if head.startswith(b"PAR1") and b"\0" in head:
        return "parquet"
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return "netcdf"
    if b"\x89HDF\r\n\x1a\n" in (head[:8], head[512:]):
        return "mat73" if head.startswith(b"MATLAB") or path.suffix.lower() == ".mat" else "netcdf"
    # Version 4 has no signature, but starts with a small 32-bit integer.
    if head[124:128] in (b"\0\x01IM", b"\x01\0MI") or (
        path.suffix.lower() == ".mat" and b"\0\0" in head[:4]
    ):
        return "mat"
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise request.error(
            "this is an old .xls workbook, or one with a password. Save it as plain .xlsx or CSV."
        )
    if head.startswith((b"II*\0", b"MM\0*", b"DSAA", b"DSBB", b"DSRB")):
        raise request.error(
            "TIFF and Surfer rasters are not read. Convert it with: gdal_translate -of AAIGrid."
        )
    return "text"
