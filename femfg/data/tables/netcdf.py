"""NetCDF files, through the library netCDF4, which applies fill values, scales and offsets."""

import importlib.util
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.case.samples import Samples
from femfg.data.tables import limits
from femfg.data.tables.conventions import Variable
from femfg.data.tables.labelled import flattened
from femfg.data.tables.request import Request
from femfg.data.tables.table import Table
from femfg.files.isolated import in_child
from femfg.files.optional import require
from femfg.files.text import read_bytes


def load_netcdf(path: Path, request: Request) -> tuple[Table | Samples, Request]:
    library = require("netCDF4", path, "a NetCDF file")
    # From memory, so that the library never takes the file's name for an address.
    data = read_bytes(path, limits.MAX_BYTES)
    with (
        limits.parsing(request.source, "a NetCDF file"),
        library.Dataset("table", memory=data) as file,
    ):
        notes = [vars(variable) for variable in file.variables.values()]
        keys = ("coordinates", "bounds", "grid_mapping")
        cited = {name for n in notes for key in keys for name in str(n.get(key, "")).split()}
        contents = {
            name: Variable(
                dict(zip(variable.dimensions, variable.shape, strict=True)),
                partial(_load, variable),
                vars(variable),
                auxiliary=name in cited or name in file.dimensions,
            )
            for name, variable in file.variables.items()
        }
        return flattened(contents, request)


def _load(variable: Any) -> np.ndarray:
    with warnings.catch_warnings(action="error", category=UserWarning):  # Of an unusable scale.
        array = variable[...]
    return array.astype(float).filled(np.nan) if np.ma.is_masked(array) else np.asarray(array)


def write_netcdf(path: Path, columns: dict[str, np.ndarray], target: Path) -> None:
    """In a child process: some builds of netCDF4 and petsc4py cannot be loaded into one."""
    if not importlib.util.find_spec("netCDF4"):
        require("netCDF4", target, "a NetCDF file")
    size = sum(column.nbytes for column in columns.values())
    failure = f"{target}: the file cannot be written ({{}})."
    path.write_bytes(in_child(partial(_encode, columns, target), size, failure))


def _encode(columns: dict[str, np.ndarray], target: Path) -> bytes:
    """Points that fill a grid give arrays over x, y, z. Others give a list of rows."""
    library = require("netCDF4", target, "a NetCDF file")
    coordinates = [name for name in "xyz" if name in columns]
    axes = None if "id" in columns else _grid({name: columns[name] for name in coordinates})
    sizes = {name: len(axis) for name, axis in axes.items()} if axes else {"row": len(columns["x"])}
    file = library.Dataset("table", "w", memory=0)
    for name, size in sizes.items():
        file.createDimension(name, size)
    for name, column in columns.items():
        if axes and name in axes:
            file.createVariable(name, column.dtype, (name,))[:] = axes[name]
            continue
        is_text = column.dtype.kind == "U"
        variable = file.createVariable(name, str if is_text else column.dtype, tuple(sizes))
        variable[:] = column.reshape(tuple(sizes.values()))
        if not axes and "id" not in columns and name not in coordinates:
            variable.coordinates = " ".join(coordinates)
    return bytes(file.close())


def _grid(coordinates: dict[str, Array]) -> dict[str, Array] | None:
    """The ticks of each axis, if the points run through their grid in C order."""
    axes = {name: np.unique(column) for name, column in coordinates.items()}
    if np.prod([float(len(axis)) for axis in axes.values()]) != len(coordinates["x"]):
        return None
    grids = np.meshgrid(*axes.values(), indexing="ij", copy=False)
    same = map(np.array_equal, (grid.ravel() for grid in grids), coordinates.values())
    return axes if all(same) else None
