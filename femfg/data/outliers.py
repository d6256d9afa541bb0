"""Readings that cannot be right: markers of missing data, and lone wild values."""

import math

import numpy as np

from femfg.arrays import Array
from femfg.case.domain import Domain
from femfg.case.markers import advice, lone_marker
from femfg.case.remarks import doubt
from femfg.data.readings import Readings
from femfg.errors import InputError

_NEIGHBOURS = 8
#: A spike is judged on differences of this order, which a resolved field makes tiny.
_ORDER = 6
_MOST_JUDGED = 300_000


def check_markers(readings: Readings, may_jump: bool) -> None:
    """Refuse a value such as −9999 that stands far from all others.

    A field that `may_jump`, as an obstacle does, is only refused for a marker below its values.
    """
    values = readings.samples.values
    if (marker := lone_marker(values)) is None:
        return
    marked = (values == marker).reshape(len(values), -1).any(axis=1)
    message = f"{readings.samples.source}, {readings.place(int(marked.argmax()))}: {advice(marker)}"
    if marker < 0 or not may_jump:
        raise InputError(message)
    doubt(message)


def check_wild(readings: Readings, domain: Domain) -> None:
    """Name the reading that stands out most from those around it, if one does."""
    samples = readings.samples
    if len(samples.values) < 2 * _NEIGHBOURS:
        return
    index = _spike(readings, domain) if readings.axes else None
    if index is None:
        index = _apart(samples.values) if samples.values.ndim == 1 else None
    if index is None:
        index = _lone(readings, domain)
    if index is not None:
        value = ", ".join(f"{part:.6g}" for part in np.atleast_1d(samples.values[index]))
        doubt(
            f"{samples.source}, {readings.place(index)}: the value {value} stands far out from the "
            "readings around it, and would spoil b. Correct it, or mark it as missing with NaN "
            "or with the key nodata."
        )


def _apart(values: Array) -> int | None:
    """A reading of the least or the greatest value, if that is far from all other values."""
    distinct = np.unique(values)
    for extreme, rest in (distinct[0], distinct[1:]), (distinct[-1], distinct[:-1]):
        if len(rest) >= _NEIGHBOURS and np.abs(rest - extreme).min() > 3 * np.ptp(rest):
            return int((values == extreme).argmax())
    return None


def _lone(readings: Readings, domain: Domain) -> int | None:
    """A reading beyond the range of its neighbours by several times that range."""
    from scipy.spatial import KDTree

    samples = readings.samples
    points = (samples.points - domain.lower) / domain.size.max()
    if samples.times is not None:  # Neighbours are of the same frame, if it has enough of them.
        frames = np.unique(samples.times, return_inverse=True)[1]
        is_framed = np.bincount(frames).min() > 2 * _NEIGHBOURS
        points = np.column_stack([points, frames * (2 if is_framed else 1 / frames.max(initial=1))])
    values = samples.values.reshape(len(points), -1)
    # Of very many readings, those that differ most from the one before them are judged.
    judged = np.arange(len(points))
    if len(points) > _MOST_JUDGED:
        jumps = np.abs(np.diff(values, axis=0, prepend=values[1:2])).max(axis=1)
        judged = np.r_[
            jumps.argpartition(-1000)[-1000:], judged[:: 10 * len(points) // _MOST_JUDGED]
        ]
    near = KDTree(points, balanced_tree=False).query(points[judged], k=_NEIGHBOURS + 1)[1]
    around = values[np.where(near[:, 1:] == judged[:, None], near[:, :1], near[:, 1:])]
    low, high = around.min(axis=1), around.max(axis=1)
    usual = np.quantile(high - low, 0.75, axis=0)
    if not usual.all():
        return None
    ranges = np.maximum(high - low, usual)
    if samples.sigma is not None:
        ranges = np.maximum(ranges, 2 * samples.sigma[judged, None])
    excess = (np.maximum(values[judged] - high, low - values[judged]) / ranges).max(axis=1)
    return int(judged[excess.argmax()]) if excess.max() > 4 else None


def _spike(readings: Readings, domain: Domain) -> int | None:
    """A point of a grid whose correction alone would remove its largest high differences.

    This finds errors far smaller than the field's own variation. Kinks and jumps do not pass.
    """
    assert readings.axes is not None
    axis = int(np.argmax(list(map(len, readings.axes))))
    ticks = readings.axes[axis]
    if len(ticks) < 4 * _ORDER or np.ptp(np.diff(ticks)) > 1e-6 * np.diff(ticks).min():
        return None
    table = readings.table
    lines = np.moveaxis(table, axis, -1).reshape(-1, len(ticks))
    margin = _ORDER + 2
    if domain.periodic[axis] and np.isclose(
        len(ticks) * (ticks[1] - ticks[0]) / domain.size[axis], 1
    ):
        lines = np.pad(lines, ((0, 0), (margin, margin)), "wrap")
    else:
        lines = np.pad(lines, ((0, 0), (margin, margin)), constant_values=np.nan)
    differences = np.diff(lines, _ORDER)
    sizes = np.abs(differences[:, margin - _ORDER // 2 :][:, : len(ticks)])
    if np.isnan(sizes).all():
        return None
    line, peak = divmod(int(np.nanargmax(sizes)), len(ticks))
    pattern = np.pad([(-1.0) ** k * math.comb(_ORDER, k) for k in range(_ORDER + 1)], 2)
    # Beside a wall the largest difference is not centred on the spike.
    for node in range(max(peak - _ORDER // 2, 0), min(peak + _ORDER // 2 + 1, len(ticks))):
        window = differences[line, node : node + len(pattern)]
        known = np.isfinite(window)
        if known.sum() < 3 or not pattern[known].any() or np.isnan(lines[line, margin + node]):
            continue
        seen, unit = window[known], pattern[known]
        error = seen @ unit / (unit @ unit)
        explained = np.abs(seen - error * unit).max() < 0.05 * np.abs(seen).max()
        matters = abs(error) > 1e-4 * np.ptp(readings.samples.values)
        if explained and matters and np.abs(seen).max() > 30 * np.nanquantile(sizes, 0.6) > 0:
            numbers = np.moveaxis(np.arange(table.size).reshape(table.shape), axis, -1)
            flat = numbers.reshape(-1, len(ticks))[line, node]
            return int(flat if readings.nodes is None else np.searchsorted(readings.nodes, flat))
    return None
