"""Tables from typed columns: those of a DataFrame, a Parquet file, or arrays of equal length."""

from collections.abc import Sequence

import numpy as np

from femfg.arrays import Array
from femfg.case.units import in_seconds
from femfg.data.tables import limits
from femfg.data.tables.cells import identity, meaning, number, role
from femfg.data.tables.checks import real
from femfg.data.tables.request import Request
from femfg.data.tables.table import FIRST_LABEL, Cell, Table


def column_table(names: list[str] | None, columns: Sequence[np.ndarray], request: Request) -> Table:
    """Columns of text or objects are faults only if they are used."""
    height = len(columns[0]) if columns else 0
    if not height:
        raise request.error("there are no readings. Give at least one row.")
    limits.check_size(request.source, height * len(columns), limits.MAX_NUMBERS, "cells")
    numbers, texts, labels = np.empty((height, len(columns))), {}, {}
    for index, column in enumerate(columns):
        inexact = column.dtype.kind in "iu" and max(int(column.max()), -int(column.min())) >= 2**53
        if column.dtype.kind in "biufc" and not inexact:
            numbers[:, index] = real(column, request.source)
            continue
        if column.dtype.kind == "m":  # NumPy cuts their text short.
            numbers[:, index] = in_seconds(column)
            texts[index] = 1, f"{np.nan_to_num(numbers[0, index]):f} seconds"
            continue
        if names and request.is_verbatim(names[index]):
            numbers[:, index], labels[index] = _from_names(column)
            continue
        is_id = bool(names and role(names[index]) == "id")
        numbers[:, index], text, spelt = _from_text(column, request.kind == "tracks", is_id)
        if text:
            texts[index], labels[index] = text, spelt
    return Table(numbers, np.arange(1, height + 1), names, texts, labels=labels)


def _from_names(column: np.ndarray) -> tuple[Array, dict[str, float]]:
    codes: dict[str, float] = {}

    def code(entry: object) -> float:
        word = (entry.decode(errors="replace") if isinstance(entry, bytes) else str(entry)).strip()
        absent = not word or (
            not isinstance(entry, str | bytes) and word in ("None", "nan", "<NA>")
        )
        return np.nan if absent else codes.setdefault(word, len(codes))

    return np.array([code(entry) for entry in column.tolist()], float), codes


def _from_text(
    column: np.ndarray, labels: bool, is_id: bool
) -> tuple[Array, Cell | None, dict[str, float]]:
    """The numbers that the entries spell, the first entry that spells none, and each's number."""
    codes: dict[str, int] = {}
    entries = column.astype(str) if column.dtype.kind in "SM" else column
    which = np.array([codes.setdefault(str(entry), len(codes)) for entry in entries.tolist()])
    # A comma could group thousands, and a double cannot tell long ids apart.
    read = identity if is_id else number
    values = [None if "," in s or (len(s) > 15 and s.isdigit()) else read(s) for s in codes]
    first = None
    if None in values:
        code = values.index(None)
        first = int((which == code).argmax()) + 1, list(codes)[code]
    values = [
        meaning(s) if value is None else value for s, value in zip(codes, values, strict=True)
    ]
    unread = FIRST_LABEL + np.arange(len(codes)) if labels else np.nan
    numbers = np.where([value is None for value in values], unread, np.array(values, float))
    return numbers[which], first, dict(zip(codes, numbers.tolist(), strict=True))
