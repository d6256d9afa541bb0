"""Parquet files, through PyArrow."""

from pathlib import Path
from typing import Any

import numpy as np

from femfg.data.tables import limits
from femfg.data.tables.columns import column_table
from femfg.data.tables.request import Request
from femfg.data.tables.table import Table
from femfg.files.optional import require


def load_parquet(path: Path, request: Request) -> Table:
    library = require("pyarrow.parquet", path, "a Parquet file")
    with limits.parsing(request.source, "a Parquet file"), path.open("rb") as stream:
        file = library.ParquetFile(stream)
        about = file.metadata
        groups = [about.row_group(index) for index in range(about.num_row_groups)]
        rows = max(about.num_rows, sum(group.num_rows for group in groups))
        size = sum(group.total_byte_size for group in groups)
        limits.check_size(request.source, rows, request.most_rows, "rows")
        limits.check_size(request.source, rows * about.num_columns, limits.MAX_NUMBERS, "cells")
        limits.check_size(request.source, size, limits.MAX_BYTES, "unpacked bytes")
        # pandas saves an index without a name as a column of this name.
        names = [n for n in file.schema_arrow.names if not n.startswith("__index_level_")]
        table = file.read(names, use_threads=False)
        columns = [_array(column) for column in table.columns]
        # An index with even steps is saved as its range, which is stale once rows are dropped.
        for index in (file.schema_arrow.pandas_metadata or {}).get("index_columns", []):
            is_new = isinstance(index, dict) and index.get("name") not in (None, *names)
            ticks = range(index["start"], index["stop"], index["step"]) if is_new else None
            if ticks and len(ticks) == table.num_rows:
                names.append(str(index["name"]))
                columns.append(np.arange(ticks.start, ticks.stop, ticks.step))
    unnamed = names == [str(index) for index in range(len(names))]
    return column_table(None if unnamed else names, columns, request)


def _array(column: Any) -> np.ndarray:
    if column.type.num_fields:  # Lists and records are a fault only if they are used.
        return np.full(len(column), str(column.type), object)
    if getattr(column.type, "tz", None):  # NumPy's dates have no zone.
        column = column.cast("string")
    # Categories would give a missing entry the label of the last.
    return np.asarray(column.cast(getattr(column.type, "value_type", column.type)).to_numpy())


def write_parquet(path: Path, columns: dict[str, np.ndarray], target: Path) -> None:
    library = require("pyarrow.parquet", target, "a Parquet file")
    with path.open("wb") as stream:
        library.write_table(require("pyarrow", target, "a Parquet file").table(columns), stream)
