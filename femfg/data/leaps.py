"""Steps that no agent takes: to a false detection and back, or onto the track of another agent."""

from dataclasses import replace

import numpy as np

from femfg.arrays import Array, Indices, Mask
from femfg.case.domain import Domain
from femfg.case.remarks import doubt
from femfg.case.tracks import Tracks

#: A leap lies so many standard deviations beyond the largest of as many normal steps.
_MARGIN = 0.9
#: The 90 % quantile of a normal step's size, in standard deviations.
_QUANTILE = 1.645
#: A false detection lasts for so many positions at most.
_EXCURSION = 5
#: Leaps of less than twice the limit, with less than this share of the squares of all steps, may be
#: the tail of the true ones, and do no harm.
_TAIL = 0.01


class _Gauge:
    """How far a step departs from the median one, as a multiple of what an agent can do."""

    def __init__(self, tracks: Tracks, domain: Domain) -> None:
        from scipy.ndimage import median_filter

        self._tracks, self._domain, self._spacing = tracks, domain, tracks.spacing
        self._centre = np.zeros(domain.dimension)
        self.joined = np.diff(tracks.ids) == 0
        rows = np.arange(len(self.joined))
        steps, spans = self._departures(rows, rows + 1)
        plain = self.joined & (spans < 1.5)
        self._centre = np.median(steps[plain], axis=0)
        sizes = np.linalg.norm(steps - spans[:, None] * self._centre, axis=1) / spans
        # Those who walk freely may be much faster than most, who queue.
        local = median_filter(np.where(self.joined, sizes, 0.0), 9, mode="mirror")
        self._usual = np.maximum(np.r_[local, 0.0], np.quantile(sizes[plain], 0.9))
        self._factor = (np.sqrt(2 * np.log(self.joined.sum())) + _MARGIN) / _QUANTILE
        #: Of the step from each position to the next.
        self.ratios: Array = np.where(self.joined, self(rows, rows + 1), 0.0)

    def __call__(self, starts: Indices, ends: Indices) -> Array:
        steps, spans = self._departures(starts, ends)
        usual, pace = self._usual[starts], float(np.linalg.norm(self._centre))
        # Anybody may turn round, and may stand or hurry while unseen.
        limit = np.maximum(self._factor * usual, 2.2 * pace)
        limit = limit + (spans - 1) * np.maximum(1.5 * usual, pace)
        return np.linalg.norm(steps, axis=-1) / np.where(limit > 0, limit, np.inf)

    def _departures(self, starts: Indices, ends: Indices) -> tuple[Array, Array]:
        times, points = self._tracks.times, self._tracks.points
        spans = (times[ends] - times[starts]) / self._spacing
        steps = self._domain.shortest(points[ends] - points[starts])
        return steps - spans[..., None] * self._centre, spans.clip(1)


def without_leaps(tracks: Tracks, domain: Domain) -> Tracks:
    """Drop excursions, mend swapped ids, and give a new id to what follows any other leap."""
    gauge = _Gauge(tracks, domain)
    leaps, worst = gauge.ratios > 1, int(gauge.ratios.argmax())
    squares, found, mended = gauge.ratios**2, [], tracks
    if gauge.ratios[worst] < 2 and squares[leaps].sum() <= _TAIL * squares.sum():
        return tracks
    if (astray := _excursions(tracks, gauge)).any():
        found.append(f"{astray.sum():,} position(s) to which an agent leaps are set aside")
        mended = tracks.take(~astray, "astray")
        gauge = _Gauge(mended, domain)
    if cuts := int((gauge.ratios > 1).sum()):
        found.append(f"{cuts:,} step(s) onto another track are cut or linked anew")
        mended = _relinked(mended, gauge)
        mended = replace(mended, set_aside={**mended.set_aside, "onto another track": cuts})
    doubt(
        f"{tracks.source}: {leaps.sum():,} step(s) are too long for an agent, such as that to "
        f"{tracks.example(worst + 1)}. So {', and '.join(found)}. The tracker may have swapped or "
        "reused ids, or seen things. Shorter false steps cannot be told from true ones, so check "
        "its linking."
    )
    return mended


def _excursions(tracks: Tracks, gauge: _Gauge) -> Mask:
    """The few positions between a leap and the way back, or a lone one at the end of a track."""
    ids, ratios = tracks.ids, gauge.ratios
    astray, leaps = np.zeros(len(ids), bool), np.flatnonzero(ratios > 1)
    for length in range(1, _EXCURSION + 1):
        for out in (0, length):
            before = (leaps - out).clip(0, max(len(ids) - length - 2, 0))
            after = (before + length + 1).clip(max=len(ids) - 1)
            ways = np.minimum(ratios[before], ratios[after - 1])
            back = (
                (ids[before] == ids[after]) & (before == leaps - out) & (ways > ratios[leaps] / 2)
            )
            back &= gauge(before, after) < np.minimum(ways / 2, 1)
            astray[(before[back, None] + 1 + np.arange(length)).clip(max=len(ids) - 1)] = True
            leaps = leaps[~back]
    joined = np.r_[False, gauge.joined, False]
    astray[leaps[~joined[leaps]]] = astray[leaps[~joined[leaps + 2]] + 1] = True
    return astray


def _relinked(tracks: Tracks, gauge: _Gauge) -> Tracks:
    """Among the long steps of each frame, the linking whose squared lengths have the least sum."""
    from scipy.optimize import linear_sum_assignment

    ratios, times = gauge.ratios, tracks.times
    doubtful = np.flatnonzero((ratios > 0.5) & np.isin(times[:-1], times[:-1][ratios > 1]))
    doubtful = doubtful[np.argsort(times[doubtful], kind="stable")]
    starts = np.r_[True, ~gauge.joined]
    starts[doubtful + 1] = True
    piece, ids = starts.cumsum() - 1, tracks.ids[starts]
    fresh = int(ids.max()) + 1
    for rows in np.split(doubtful, np.flatnonzero(np.diff(times[doubtful])) + 1):
        costs = gauge(rows[:, None], rows + 1) ** 2
        # A step that is no leap stays, unless one that is needs its end.
        costs = np.where(costs > 1, 4.0, costs) - np.diag(ratios[rows] <= 1)
        for start, end in zip(*linear_sum_assignment(costs), strict=True):
            linked = costs[start, end] <= 1
            ids[piece[rows[end] + 1]] = ids[piece[rows[start]]] if linked else fresh
            fresh += not linked
    return replace(tracks, ids=ids[piece]).take(np.lexsort([times, ids[piece]]))
