"""Readings of a field, and tracks, from files as people save them. See docs/file-formats.md.

Text (`delimited`), spreadsheets (`workbook`), `parquet` files and DataFrames (`objects`) become a
`Table`, whose `layout` is long or a matrix. NumPy and MATLAB files (`binary`) hold named
`variables`, and `netcdf` files and xarray hold `labelled` ones. Whatever needs the domain, such as
points outside it and repeats, is left to the caller.
"""

from femfg.data.tables.reader import read_points, read_samples, read_series, read_tracks
from femfg.data.tables.writer import write_samples, write_tracks

__all__ = [
    "read_points",
    "read_samples",
    "read_series",
    "read_tracks",
    "write_samples",
    "write_tracks",
]
