"""What a tracker writes when it has lost an agent: a marker, or the last position that it knew.

A step's cost in the likelihood grows with its square, so a few false ones would set ε and b.
"""

import numpy as np

from femfg.arrays import Array, Mask
from femfg.case.domain import Domain
from femfg.case.remarks import doubt
from femfg.case.spelling import spell
from femfg.case.tracks import Tracks
from femfg.data.geometry import distinct_rows
from femfg.data.leaps import without_leaps

#: Fewer steps do not tell what a usual one is.
_FEWEST = 30
#: A marker is reached by so many steps at least, which are typically so many times the usual.
_VISITS, _FAR = 3, 3.0
#: A step above this share of the usual one is no slow walk, and above so many digits no rounding.
_BRISK, _DIGITS = 0.3, 10.0


def screened(tracks: Tracks, domain: Domain) -> Tracks:
    """Tidy tracks, less what no agent can have done. Each change is reported."""
    for repair in (_without_marker, _without_held, without_leaps):
        if (np.diff(tracks.ids) == 0).sum() >= _FEWEST:
            tracks = repair(tracks, domain)
    return tracks


def resolution(points: Array) -> float:
    """The least difference between coordinates: the step of their rounding, or less."""
    differences = np.diff(np.sort(points[:200_000], axis=0), axis=0)
    differences = differences[differences > 1e-12 * np.abs(points[:200_000]).max()]
    return float(differences.min()) if len(differences) else 0.0


def _lengths(tracks: Tracks, domain: Domain) -> Array:
    """Of the step from each position to the next; NaN at the end of a track."""
    lengths = np.linalg.norm(domain.shortest(np.diff(tracks.points, axis=0)), axis=1)
    return np.r_[np.where(np.diff(tracks.ids) == 0, lengths, np.nan), np.nan]


def _without_marker(tracks: Tracks, domain: Domain) -> Tracks:
    """One point, such as (0, 0), that agents reach and leave in a single long step."""
    lengths = _lengths(tracks, domain)
    if not (moves := lengths > 0).any():
        return tracks
    long = np.flatnonzero(lengths > _FAR * np.median(lengths[moves]))
    long = long if len(long) >= _VISITS else np.flatnonzero(moves)
    ends, copies = distinct_rows(tracks.points[np.union1d(long, long + 1)])
    point = ends[np.bincount(copies).argmax()]
    marked = (tracks.points == point).all(axis=1)
    visits = moves & (marked | np.roll(marked, -1))
    if min(visits.sum(), marked.sum()) < _VISITS or not (others := moves & ~visits).any():
        return tracks
    if np.median(lengths[visits]) < 2 * np.quantile(lengths[others], 0.9):
        return tracks
    return _set_aside(tracks, marked, "at a marker", f"are {spell(point)}, to which agents leap")


def _without_held(tracks: Tracks, domain: Domain) -> Tracks:
    """Positions that repeat exactly, where agents stop dead and go on at once.

    People who stand may repeat theirs too, but they slow down first. Rounded positions repeat by
    chance, about as often as they move to each neighbouring value.
    """
    lengths = _lengths(tracks, domain)
    still = lengths == 0
    if not still.any() or not (moves := lengths > 0).any():
        return tracks
    firsts = np.flatnonzero(still & ~np.roll(still, 1))
    lasts = np.flatnonzero(~still & np.roll(still, 1))
    digit, runs = resolution(tracks.points), lasts - firsts
    brisk = max(_BRISK * np.median(lengths[moves]), _DIGITS * digit)
    around = np.fmin(lengths[firsts - 1], lengths[lasts])
    neighbours = (6, 36, 178)[domain.dimension - 1]
    chance = (moves & (lengths < 3.5 * digit)).sum() / neighbours / moves.sum()
    for least in range(1, 6):
        long, expected = runs >= least, moves.sum() * chance**least
        sudden, gentle = (long & (around > brisk)).sum(), (long & (around <= brisk)).sum()
        if sudden > max(gentle, 3 * expected + 5 * np.sqrt(expected) + 2 * (least == 1)):
            held = np.r_[False, still[:-1]]
            held[held] = long.repeat(runs)
            return _set_aside(tracks, held, "held", "repeat the one before exactly, in full stride")
    return tracks


def _set_aside(tracks: Tracks, lost: Mask, reason: str, fact: str) -> Tracks:
    doubt(
        f"{tracks.source}: {lost.sum():,} positions {fact}, such as "
        f"{tracks.example(int(lost.argmax()))}. They are taken for lost, and set aside. Write NaN "
        "for a lost position."
    )
    return tracks.take(~lost, reason)
