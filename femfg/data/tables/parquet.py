"""Parquet files, through PyArrow."""

from pathlib import Path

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
        # Categories would give a missing entry the label of the last.
        columns = [c.cast(getattr(c.type, "value_type", c.type)).to_numpy() for c in table.columns]
        # Nor does it save an index with even steps as a column.
        for index in (file.schema_arrow.pandas_metadata or {}).get("index_columns", []):
            if isinstance(index, dict) and index.get("name") not in (None, *names):
                names.append(str(index["name"]))
                columns.append(index["start"] + index["step"] * np.arange(table.num_rows))
    unnamed = names == [str(index) for index in range(len(names))]
    return column_table(None if unnamed else names, columns, request)


def write_parquet(path: Path, columns: dict[str, np.ndarray], target: Path) -> None:
    library = require("pyarrow.parquet", target, "a Parquet file")
    with path.open("wb") as stream:
        library.write_table(require("pyarrow", target, "a Parquet file").table(columns), stream)
