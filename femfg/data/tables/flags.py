"""Columns in which a tracker or a camera says which of its rows were not measured."""

from collections.abc import Iterable

import numpy as np

from femfg.arrays import Array
from femfg.case.remarks import doubt, note
from femfg.data.tables.cells import VECTOR_TYPE, flag, plain
from femfg.data.tables.request import Request
from femfg.data.tables.table import Table

#: Programs differ in whether a 1 in these keeps the row.
_EITHER_WAY = ("mask", "flag", "flags")


def flag_columns(table: Table, among: Iterable[int]) -> list[int]:
    return [i for i in among if table.names and flag(table.names[i]) is not None]


def without_flagged(values: Array, table: Table, columns: list[int], request: Request) -> Array:
    """The rows of `values`, with NaN for those that any of these columns marks."""
    for column in columns:
        name, marks = (table.names or [])[column], table.numbers[:, column]
        place = f'{request.source}: the column "{name}"'
        present = np.isfinite(values).all(axis=1)
        bad = ~np.isnan(marks) & ((marks == 0) if flag(name) else (marks != 0))
        if VECTOR_TYPE.fullmatch(plain(name)):
            bad |= marks == 2
        unsure = plain(name) in _EITHER_WAY
        if unsure and _is_filler(values[~bad]) and not _is_filler(values[bad]):
            bad, unsure = ~bad, False
        if not table.is_yes_or_no(column) or not (present & ~bad).any():
            doubt(f"{place} is not used, as it does not tell good rows from bad ones by 0 and 1.")
        elif (bad := bad & present).any():
            fact = (
                f"{place} sets {bad.sum():,} of {len(bad):,} rows aside, such as row "
                f"{table.rows[bad.argmax()]}."
            )
            if unsure and bad.mean() > 0.5 and not _is_filler(values[bad]):
                doubt(f'{fact} If it marks the good rows instead, name it "valid".')
            else:
                note(fact)
            values = np.where(bad[:, None], np.nan, values)
    return values


def _is_filler(rows: Array) -> bool:
    """Whether they all hold the same, or nothing."""
    numbers = rows[np.isfinite(rows)]
    return not (len(numbers) and np.ptp(numbers))
