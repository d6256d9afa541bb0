"""Where the entries of an array without coordinates lie along one axis of the domain.

There are three customs: from the lower end without the upper one, with both ends, and cell
centres. A wrong choice moves the readings by less than a cell, and yet ruins b, which is two
derivatives of them. The values often tell: only the right choice lets them go smoothly round a
torus, or meet a reflecting wall without slope.
"""

from enum import Enum

import numpy as np

from femfg.arrays import Array
from femfg.case.remarks import doubt
from femfg.data.noise import noise_along
from femfg.data.tables.request import Request

#: A difference in the information criterion that chance does not produce.
_DECISIVE = 12.0
#: Enough lines of an array, entries of a line and waves along it to judge by.
_LINES, _ENTRIES, _WAVES = 16, 1500, 96
_FEWEST = 12


class Placing(Enum):
    """The offset of the first entry, and how many of the N entries add no step."""

    LOWER = (0.0, 0)
    BOTH = (0.0, 1)
    CENTRES = (0.5, 0)

    def fractions(self, count: int) -> Array:
        offset, spare = self.value
        return (np.arange(count) + offset) / max(count - spare, 1)


def placing(values: Array, name: str, request: Request) -> Placing:
    """The placing along the first axis, which is the coordinate `name`."""
    axis = "xyz".index(name)
    if request.centered:
        return Placing.CENTRES
    if request.endpoint is not None:
        return Placing.BOTH if np.resize(request.endpoint, 3)[axis] else Placing.LOWER
    if len(values) < 3 or np.isinf(values).any():
        return Placing.LOWER
    values = (values / (_size(values) or 1.0)).reshape(len(values), -1)
    if _size(np.diff(values, axis=0)) < 1e-13:
        return Placing.LOWER
    ends = request.ends[axis] if request.ends else "periodic"
    if ends == "periodic":
        return _round_a_torus(values, name, request)
    if ends == "reflecting" and (best := _smoothest(values, list(Placing), periodic=False)):
        return best
    if _size(values[-1] - values[0]) <= 1e-6:
        return _by_equal_ends(values, name, request)
    doubt(
        f"{request.source}: nothing tells where the {len(values)} entries along {name} lie between "
        f"the walls. They are taken at i/{len(values)}, which leaves out the upper wall. {_REMEDY}"
    )
    return Placing.LOWER


_REMEDY = (
    "Set endpoint = true if the grid includes both ends, as linspace does, endpoint = false if it "
    "does not, or centered = true for cell centres. Or give the coordinates with the values."
)


def _round_a_torus(values: Array, name: str, request: Request) -> Placing:
    """Whether the last entries are the first again, one period on, up to their noise."""
    gaps = values[-1] - values[0]
    if np.isnan(gaps).all():
        gaps = np.zeros(1)
    noise = noise_along(values.T, np.arange(len(values), dtype=float))
    equal = _size(gaps) <= 1e-6
    if equal and not noise > 1e-7 and np.isfinite(values[[0, -1]]).all():
        return _by_equal_ends(values, name, request)
    # Two noisy readings of one value differ by √2 σ.
    if not equal and np.sqrt(np.nanmean(gaps**2)) > (2 + 6 / np.sqrt(gaps.size)) * noise:
        return Placing.LOWER
    if best := _smoothest(values, [Placing.LOWER, Placing.BOTH], periodic=True):
        return best
    if equal:
        return _by_equal_ends(values, name, request)
    doubt(
        f"{request.source}: the two ends of {name} agree within the noise, so the last entries may "
        f"repeat the first. The points are taken at i/{len(values)}. {_REMEDY}"
    )
    return Placing.LOWER


def _by_equal_ends(values: Array, name: str, request: Request) -> Placing:
    """Equal ends are a repeat, unless the field is flat there, or symmetric about cell centres."""
    gap = _size(values[-1] - values[0])
    step = min(_size(values[1] - values[0]), _size(values[-1] - values[-2]))
    if gap >= 1e-3 * step or step < 1e-13 or np.isnan(values[-1] - values[0]).all():
        if gap < 1e-13 or (request.ends and request.ends["xyz".index(name)] != "periodic"):
            doubt(
                f"{request.source}: the field is flat or missing near both ends of {name}, so a "
                f"repeated end point would go unnoticed. The points are taken at i/{len(values)}. "
                f"{_REMEDY}"
            )
        return Placing.LOWER
    # A kink in the field itself makes the ratio about 4.
    if _roughness(values[:-1]) > 8 * _roughness(values) > 0:
        raise request.error(
            f"the two ends of {name} hold the same values, but look like mirror images at cell "
            f"centres rather than a repeated end point. {_REMEDY}"
        )
    return Placing.BOTH


def _smoothest(values: Array, candidates: list[Placing], periodic: bool) -> Placing | None:
    """The placing under which the fewest waves fit the values, if it is clearly the best."""
    known = np.isfinite(values).sum(axis=0)
    usable = np.flatnonzero(known >= max(_FEWEST, 0.8 * len(values)))
    if not len(usable):
        return None
    lines = values[:, usable[:: -(-len(usable) // _LINES)]].T
    waves = min(_WAVES, 2 * int(known[usable].min()) // 3)
    fits = [_fit(lines, place.fractions(len(values)), waves, periodic) for place in candidates]
    (score, misfit, best), (rival, rival_misfit, _) = sorted(
        (*fit, i) for i, fit in enumerate(fits)
    )[:2]
    # A misfit above the noise is not random, so many entries do not make a small lead certain.
    at_noise = misfit <= 1.5 * noise_along(lines, np.arange(len(values), dtype=float))
    clear = rival - score > _DECISIVE and (at_noise or rival_misfit > 2 * misfit)
    return candidates[best] if clear else None


def _fit(lines: Array, fractions: Array, waves: int, periodic: bool) -> tuple[float, float]:
    """The least Bayesian information criterion over the number of waves, and the RMS misfit."""
    index, k = np.arange(len(fractions)), np.arange(waves)
    near_an_end = np.minimum(index, index[::-1]) < _ENTRIES // 3
    thinned = near_an_end | (index % (3 * len(index) // _ENTRIES + 1) == 0)
    squares, count = np.zeros(waves), 0
    for line in lines:
        used = thinned & np.isfinite(line)
        x = fractions[used, None]
        phases = 2 * np.pi * x * ((k + 1) // 2) - np.pi / 2 * (k % 2) if periodic else np.pi * x * k
        basis = np.linalg.qr(np.cos(phases))[0]
        weights = basis.T @ line[used]
        beyond = np.r_[np.cumsum(weights[:0:-1] ** 2)[::-1], 0]
        squares += beyond + np.sum((line[used] - basis @ weights) ** 2)
        count += int(used.sum())
    variances = squares / (count - len(lines) * (k + 1)) + 1e-28
    scores = count * np.log(variances) + len(lines) * (k + 1) * np.log(count / len(lines))
    return float(scores.min()), float(np.sqrt(variances[scores.argmin()]))


def _size(values: Array) -> float:
    """The largest magnitude, missing readings aside."""
    return float(np.nanmax(np.abs(values), initial=0.0))


def _roughness(values: Array) -> float:
    """The largest sixth difference across the seam, when the first axis is one period."""
    return _size(np.diff(values.take(range(-4, 4), axis=0, mode="wrap"), n=6, axis=0))
