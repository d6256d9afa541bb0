"""Samples checked against a domain: inside it, in order, and on a grid if they form one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from femfg.arrays import Array, Indices, Mask
from femfg.case.domain import Domain
from femfg.case.remarks import doubt, note
from femfg.case.samples import Samples
from femfg.case.spelling import spell, spell_box
from femfg.data.geometry import contains, distinct_rows, nearest_inside
from femfg.data.rounding import slack, unround
from femfg.errors import InputError

#: Fewer points along an axis are a few sensors, not a picture of the field.
FEWEST_GRID_POINTS = 8
#: More readings than this share beyond the domain are no strays: the two do not belong together.
_STRAYS = 0.1
#: A grid is still complete if it misses this share of its readings, and no more than so many in a
#: row: polynomials through their neighbours bridge such gaps.
_BRIDGED, _WIDEST_GAP = 0.05, 4


@dataclass(frozen=True, eq=False)
class Readings:
    """The readings that are present and in the domain, in order of time and then of place."""

    samples: Samples
    missing: int
    #: The coordinates along each axis, if the readings are a grid's points in all of the domain.
    axes: tuple[Array, ...] | None
    #: Names a reading as the original samples do.
    place: Callable[[int], str]
    #: Where each reading stands in the flattened grid, unless they fill all of it.
    nodes: Indices | None = None

    @property
    def table(self) -> Array:
        """The values on the grid, with NaN at its points outside the domain."""
        assert self.axes is not None
        shape = [len(axis) for axis in self.axes]
        if self.nodes is None:
            return self.samples.values.reshape(shape)
        table = np.full(shape, np.nan)
        table.flat[self.nodes] = self.samples.values
        return table


def tidy(samples: Samples, domain: Domain, noise: float | None = None) -> Readings:
    """Undo rounding, merge periodic images and repeats, and set aside what counts for nothing.

    Readings at one place that differ are all kept. `noise` is the standard deviation that the
    case states, by which they may differ without remark.
    """
    missed = absent(samples)
    kept, points = _in_the_box(samples, missed, domain)
    for axis in range(domain.dimension):
        points[:, axis] = unround(points[:, axis], domain.lower[axis], domain.size[axis])
    points = domain.wrap(points)
    axes = tuple(np.unique(column) for column in points.T)
    # Within its room, a grid may well fill only a part of the bounding box.
    gridded = math.prod(map(len, axes)) <= 8 * len(points)
    gridded &= min(map(len, axes)) >= FEWEST_GRID_POINTS or math.prod(map(len, axes)) == len(points)
    on_grid = points
    if not isinstance(domain.cells, tuple):
        inside, points = _in_the_mesh(samples, kept, points, missed[kept], gridded, domain)
        kept, points, on_grid = kept[inside], points[inside], on_grid[inside]

    chosen, repeated = _distinct(samples, kept, on_grid, missed[kept], domain, noise)
    present = chosen[~missed[kept[chosen]]]
    index, missing = kept[present], len(chosen) - len(present)
    clean = replace(samples.take(index), points=points[present], rows=None, relative=False)
    readings = Readings(clean, missing, None, partial(renamed, samples.place, index))
    plain = clean.values.ndim == 1 and clean.sigma is None
    if (
        gridded
        and plain
        and not repeated
        and missing <= _BRIDGED * len(present)
        and (clean.times is None or not np.ptp(clean.times))
    ):
        return _on_its_grid(readings, on_grid[present], axes, domain)
    return readings


def renamed(place: Callable[[int], str], origins: Indices, index: int) -> str:
    return place(origins[index])


def absent(samples: Samples) -> Mask:
    values = samples.values.reshape(len(samples.values), samples.values[:1].size)
    if (infinite := np.isinf(values).any(axis=1)).any():
        place = samples.place(int(infinite.argmax()))
        raise InputError(f"{samples.source}, {place}: the value is infinite.")
    if (missed := np.isnan(values).any(axis=1)).all():
        raise InputError(f"{samples.source}: every reading is missing (empty or NaN).")
    return missed


def _in_the_box(samples: Samples, absent: Mask, domain: Domain) -> tuple[Indices, Array]:
    """The readings in the bounding box, or that miss it by rounding, and their coordinates."""
    if samples.points.shape[1] != domain.dimension:
        raise InputError(
            f"{samples.source}: the points have {samples.points.shape[1]} coordinate(s), "
            f"but the domain has {domain.dimension}."
        )
    lower, upper = domain.lower, domain.lower + domain.size
    points = lower + domain.size * samples.points if samples.relative else samples.points
    if (unknown := ~np.isfinite(points).all(axis=1) & ~absent).any():
        place = samples.place(int(unknown.argmax()))
        raise InputError(f"{samples.source}, {place}: a coordinate is missing or infinite.")
    margin = np.full(domain.dimension, slack(points[~absent], domain))
    for axis, column in enumerate(points[~absent].T):
        # A grid's next line beyond the box is no rounded line of its own.
        if len(ticks := np.unique(column)) > 2 and np.ptp(gaps := np.diff(ticks)) < gaps.min():
            margin[axis] = min(margin[axis], 0.25 * gaps.min())
    beyond = ~((points >= lower - margin) & (points <= upper + margin))
    if (outside := beyond.any(axis=1) & ~absent).any():
        _report_outside(samples, points, outside, absent, beyond[outside].any(axis=0), domain)
    kept = np.flatnonzero(~beyond.any(axis=1))
    return kept, np.clip(points[kept], lower, upper)


def _report_outside(
    samples: Samples, points: Array, outside: Mask, absent: Mask, across: Mask, domain: Domain
) -> None:
    """A few strays, or the margin of a larger picture, are left out. More is a misfit."""
    first, share = int(outside.argmax()), outside.sum() / (~absent).sum()
    low, high = points[~absent].min(axis=0), points[~absent].max(axis=0)
    lower, size, is_box = domain.lower, domain.size, isinstance(domain.cells, tuple)
    fact = (
        f"{samples.source}, {samples.place(first)}: the point {spell(points[first])} lies outside "
        f"the domain {spell_box(lower, lower + size)}{_more(outside)}."
    )
    encloses = ((low < lower + 0.1 * size) & (high > lower + 0.9 * size)).all()
    # A picture in another unit would enclose the domain too, but with few of its points.
    is_margin = (
        encloses and not (across & domain.periodic).any() and share < (0.6 if is_box else 0.9)
    )
    advice = f"The readings span {spell_box(low, high)}. Check the units of the coordinates" + (
        ", space.origin, which is the box's lower corner, and space.size." if is_box else "."
    )
    if is_margin and not is_box:
        note(f"{samples.source}: {outside.sum():,} readings lie beyond the room, and are left out.")
    elif is_margin or share <= _STRAYS:
        doubt(f"{fact} Such readings are left out. {advice}")
    else:
        raise InputError(f"{fact} {advice}")


def _in_the_mesh(
    samples: Samples, kept: Indices, points: Array, absent: Mask, gridded: bool, domain: Domain
) -> tuple[Mask, Array]:
    """A sensor may miss a wall by rounding. A grid's value just behind a wall is anything."""
    is_picture = gridded and domain.dimension > 1 and len(points) >= FEWEST_GRID_POINTS**2
    reach = 1e-6 * float(domain.size.max()) if is_picture else slack(samples.points[kept], domain)
    inside, moved = nearest_inside(domain, points, reach)
    if (outside := ~inside & ~absent).any():
        first = int(outside.argmax())
        fact = (
            f"{samples.source}, {samples.place(kept[first])}: the point {spell(points[first])} "
            f"lies in a hole or beyond a wall of the mesh{_more(outside)}."
        )
        if outside.sum() > (0.95 if is_picture else 0.5) * (~absent).sum():
            raise InputError(f"{fact} Check the units and the order of the coordinates.")
        if is_picture:
            note(f"{samples.source}: {outside.sum():,} readings in holes or walls are left out.")
        else:
            doubt(f"{fact} Such readings are left out.")
    return inside, moved


def _distinct(
    samples: Samples,
    kept: Indices,
    points: Array,
    absent: Mask,
    domain: Domain,
    noise: float | None,
) -> tuple[Indices, bool]:
    """The readings in order, less those that repeat another; and whether a place has two left."""
    keys = points if samples.times is None else np.column_stack([samples.times[kept], points])
    values = samples.values[kept].reshape(len(kept), -1)
    site = distinct_rows(keys)[1]
    order = np.lexsort([*values.T, absent, site]) if site.max() + 1 < len(site) else site.argsort()
    again = np.diff(site[order]) == 0
    if not again.any():
        return order, False
    steps = np.abs(np.diff(values[order], axis=0)).max(axis=1)
    differs = again & (steps > 1e-6 * np.nanmax(np.abs(values)))
    if differs.any():
        worst = int(np.where(differs, steps, 0).argmax())
        pair = np.sort(kept[order[worst : worst + 2]])
        _report_repeat(samples, pair, points[order[worst]], domain, noise)
    return order[np.r_[True, ~again | differs]], bool(differs.any())


def _report_repeat(
    samples: Samples, pair: Indices, point: Array, domain: Domain, noise: float | None
) -> None:
    a, b = samples.values[pair]
    gap = np.abs(a - b).max()
    noise = noise if samples.sigma is None else float(samples.sigma[pair].max())
    if noise and gap <= 8 * noise:
        return
    size = np.ones(domain.dimension) if samples.relative else domain.size
    images = (np.abs(np.diff(samples.points[pair], axis=0)) > size / 2).any()
    shown = [f"{value:.9g}" if value.ndim == 0 else spell(value) for value in (a, b)]
    fact = (
        f"{samples.source}, {samples.place(pair[0])} and {samples.place(pair[1])}: two values, "
        f"{shown[0]} and {shown[1]}, at {spell(point)}{' and its periodic image' * bool(images)}."
    )
    if images and gap > np.nanstd(samples.values):
        raise InputError(f"{fact} If the domain has walls, set space.periodic.")
    cause = "They differ by more than the stated noise" if noise else "No noise is stated"
    check = "space.periodic" if images else "that they are of one field at one time"
    doubt(f"{fact} {cause}. Check {check}.")


def _on_its_grid(
    readings: Readings, points: Array, axes: tuple[Array, ...], domain: Domain
) -> Readings:
    """With their axes, if the grid lacks no more than a few scattered readings in the domain."""
    if not all(_covers(coordinates, domain, axis) for axis, coordinates in enumerate(axes)):
        return readings
    shape = tuple(map(len, axes))
    if len(points) == math.prod(shape):
        return replace(readings, axes=axes)
    nodes = np.ravel(np.ravel_multi_index(tuple(map(np.searchsorted, axes, points.T)), shape))
    lacking = np.unravel_index(np.delete(np.arange(math.prod(shape)), nodes), shape)
    gaps = np.zeros(shape, bool)
    gaps[lacking] = contains(domain, np.column_stack(list(map(np.take, axes, lacking))))
    if gaps.sum() > readings.missing or _has_wide_gap(gaps):
        return readings
    return replace(readings, axes=axes, nodes=nodes)


def _has_wide_gap(gaps: Mask) -> bool:
    """Whether some point lies in a long gap along every axis. The ends count as joined."""
    wide = gaps.copy()
    for axis in range(gaps.ndim):
        shifts = range(_WIDEST_GAP + 1)
        starts = np.all([np.roll(gaps, -shift, axis) for shift in shifts], axis=0)
        wide &= np.any([np.roll(starts, shift, axis) for shift in shifts], axis=0)
    return bool(wide.any())


def _covers(coordinates: Array, domain: Domain, axis: int) -> bool:
    """Whether the grid lines span the axis evenly enough for a spline through them."""
    lower, size = domain.lower[axis], domain.size[axis]
    before, after = coordinates[0] - lower, lower + size - coordinates[-1]
    gaps = np.diff(coordinates)
    if len(coordinates) < FEWEST_GRID_POINTS:
        return False
    if domain.periodic[axis]:
        gaps = np.r_[before + after, gaps, before + after]
    elif before > 1.5 * gaps[0] or after > 1.5 * gaps[-1]:
        return False
    jumps = np.abs(np.diff(np.log(gaps)))
    # Few points at uneven distances are sensors, even in 1D where any points form a grid.
    unevenness = 10.0 if len(coordinates) >= 4 * FEWEST_GRID_POINTS else 1.6
    return bool(gaps.max() <= 4 * gaps.mean() and jumps.max() <= np.log(unevenness))


def _more(faulty: Mask) -> str:
    return f", as do {faulty.sum() - 1:,} more" if faulty.sum() > 1 else ""
