"""Rows of totals, which spreadsheets put below the readings."""

import re

import numpy as np

from femfg.arrays import Array

_LABEL = re.compile(
    r"(?i)\s*(?:(?:grand |sub)?totals?|sums?|mean|average|avg|summe|gesamt|mittelwert|Σ)\s*[:=]?\s*"
)


def is_labelled_total(cells: list[str]) -> bool:
    return bool(_LABEL.fullmatch(cells[0] or next(filter(None, cells), "")))


def ends_in_totals(numbers: Array) -> bool:
    """Whether every number of the last row is the sum of its column, to four digits."""
    given = np.isfinite(numbers[-1])
    if len(numbers) < 6 or not given.any():
        return False
    last, above = numbers[-1, given], numbers[:-1]
    sums = np.array([np.nansum(above[:, column]) for column in np.flatnonzero(given)])
    # A sum that stays among the readings could be one of them.
    stands_out = np.abs(last) > 1.5 * np.nanmax(np.abs(above[-5:, given]), axis=0, initial=0)
    slack = 1e-4 * np.abs(last).max()
    return bool(stands_out.any() and slack > 1e-12 and (np.abs(last - sums) <= slack).all())
