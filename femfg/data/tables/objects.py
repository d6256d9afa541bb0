"""Tables from the objects of pandas, xarray and PedPy. None of these libraries is imported."""

from functools import partial
from typing import Any

import numpy as np

from femfg.case.foreign import is_instance
from femfg.case.samples import Samples
from femfg.case.units import Clock, in_seconds, moment, seconds
from femfg.data.tables.cells import coordinate, number, role
from femfg.data.tables.columns import column_table
from femfg.data.tables.conventions import Variable
from femfg.data.tables.labelled import flattened
from femfg.data.tables.request import Request
from femfg.data.tables.table import Table
from femfg.files.recordings import COLUMNS


def load_object(value: Any, request: Request) -> tuple[Table | np.ndarray | Samples, Request]:
    if is_instance(value, "pedpy", "TrajectoryData"):
        return recorded_table(value.data[list(COLUMNS)].to_numpy(float), value.frame_rate), request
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
                array.attrs | _clock(array),
                auxiliary=name in value.coords,
            )
            for name, array in value.variables.items()
        }
        return flattened(contents, request)
    return value, request


def recorded_table(rows: np.ndarray, frame_rate: float | None) -> Table:
    """The `COLUMNS` of PedPy and of the files that it reads, which are in metres."""
    preamble = f"framerate: {frame_rate}", "x/m"
    return Table(rows, np.arange(1, len(rows) + 1), list(COLUMNS), preamble=preamble)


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


def _clock(array: Any) -> dict[str, str]:
    """For durations and dates, the unit of the file that held them, so that both are read alike."""
    kind, stored = array.dtype.kind, str(array.encoding.get("units", ""))
    calendar = getattr(array.values.flat[0], "calendar", "") if kind == "O" and array.size else ""
    if kind not in "mM" and not calendar:
        return {}
    word, since, _ = Clock.of(stored)
    if not seconds(word) or (kind != "m") != bool(moment(since)):
        stored = "seconds" + " since 1970-01-01" * (kind != "m")
    return {"units": stored, "calendar": calendar or "proleptic_gregorian"}


def _decoded(array: Any) -> np.ndarray:
    """Apply the valid range, and a fill value, scale and offset that are still attributes."""
    values, attributes = np.asarray(array.values), array.attrs
    if stated := _clock(array):
        clock = Clock.of(f"{stated['units']}, calendar {stated['calendar']}")
        if values.dtype.kind == "O":  # The dates of cftime.
            elapsed = np.vectorize(clock.seconds_until, [float])(values.astype(str))
        else:
            epoch = moment(clock.since)
            elapsed = np.asarray(in_seconds(values)) - (epoch.seconds if epoch else 0)
        return elapsed / (seconds(clock.word) or 1)
    if values.dtype.kind not in "iuf":
        return values
    if attributes.keys() & {"valid_range", "valid_min", "valid_max"}:
        ends = attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf)
        low, high = attributes.get("valid_range", ends)
        # The range is that of the numbers as they were stored.
        stored = (values - array.encoding.get("add_offset", 0)) / array.encoding.get(
            "scale_factor", 1
        )
        stored = (
            stored.round() if np.dtype(array.encoding.get("dtype", float)).kind in "iu" else stored
        )
        values = np.where((low <= stored) & (stored <= high), values, np.nan)
    for key in attributes.keys() & {"_FillValue", "missing_value", "nodata"}:
        values = np.where(np.isin(values, attributes[key]), np.nan, values)
    if attributes.keys() & {"scale_factor", "add_offset"}:
        scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
        return values.astype(float) * scale + offset
    return values
