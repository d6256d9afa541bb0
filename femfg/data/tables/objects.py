"""Tables from the objects of pandas, xarray and PedPy. None of these libraries is imported."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from femfg.case.foreign import is_instance
from femfg.case.samples import Samples
from femfg.data.tables.cells import coordinate, number, role
from femfg.data.tables.columns import column_table
from femfg.data.tables.labelled import Variable, flattened
from femfg.data.tables.request import Request
from femfg.data.tables.table import Table


def load_object(value: Any, request: Request) -> tuple[Table | np.ndarray | Samples, Request]:
    if is_instance(value, "pedpy", "TrajectoryData"):
        table = _frame_table(value.data[["id", "frame", "x", "y"]], request)
        return replace(table, preamble=(f"framerate: {value.frame_rate}", "x/m")), request
    if is_instance(value, "pandas", "Series"):
        value = value.to_frame("value" if value.name is None else str(value.name))
    if is_instance(value, "pandas", "DataFrame"):
        return _frame_table(value, request), request
    if is_instance(value, "xarray", "DataArray"):
        is_new = (
            value.name is not None and value.name not in value.coords and not role(str(value.name))
        )
        value = value.to_dataset(name=value.name if is_new else "value")
    if is_instance(value, "xarray", "Dataset"):
        contents = {
            str(name): Variable(
                {str(dim): size for dim, size in array.sizes.items()},
                partial(_decoded, array),
                array.attrs,
                auxiliary=name in value.coords,
            )
            for name, array in value.variables.items()
        }
        return flattened(contents, request)
    return value, request


def _frame_table(frame: Any, request: Request) -> Table:
    """A DataFrame is a long table, or a matrix whose index and columns are its coordinates."""
    rows, columns = (coordinate(str(axis.name)) for axis in (frame.index, frame.columns))
    if rows and columns:
        frame = frame.melt(ignore_index=False)
    elif not _is_unnamed(frame) and None not in (number(str(name)) for name in frame.columns):
        raise request.error(
            "the DataFrame looks like a matrix, but its axes have no names. "
            'Name them, as with rename_axis(index="y", columns="x").'
        )
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    series = (frame.iloc[:, index] for index in range(frame.shape[1]))
    # Nullable columns would otherwise turn into objects.
    arrays = [
        s.to_numpy(float, na_value=np.nan) if s.hasnans and s.dtype.kind in "biuf" else s.to_numpy()
        for s in series
    ]
    return column_table(
        None if _is_unnamed(frame) else list(map(str, frame.columns)), arrays, request
    )


def _is_unnamed(frame: Any) -> bool:
    return list(frame.columns) == list(range(frame.shape[1]))


def _decoded(array: Any) -> np.ndarray:
    """Apply a fill value, scale and offset that are still attributes, as without decoding."""
    values, attributes = np.asarray(array.values), array.attrs
    if values.dtype.kind not in "iuf":
        return values
    for key in attributes.keys() & {"_FillValue", "missing_value", "nodata"}:
        values = np.where(np.isin(values, attributes[key]), np.nan, values)
    if attributes.keys() & {"scale_factor", "add_offset"}:
        return values.astype(float) * attributes.get("scale_factor", 1) + attributes.get(
            "add_offset", 0
        )
    return values
