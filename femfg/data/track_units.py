"""The unit of length of tracks, checked against the room."""

from dataclasses import replace

import numpy as np

from femfg.arrays import Array, sealed
from femfg.case.domain import Domain
from femfg.case.remarks import note
from femfg.case.spelling import spell_box
from femfg.case.tracks import Tracks
from femfg.data.geometry import contains
from femfg.errors import InputError

_USUAL = (1.0, 0.01, 0.001, 100.0, 1000.0, 1e-6, 1e6, 0.1, 10.0)
_JUDGED = 5000


def placed(
    tracks: Tracks, scale: float | tuple[float, ...] | None, offset: tuple[float, ...] | None,
    unit: float | None, domain: Domain,
) -> Tracks:  # fmt: skip
    """Tidy tracks in the case's frame, from the keys and the file's own `unit`, in metres."""
    size, shift = None if scale is None else float(np.abs(scale).max()), np.array(offset or 0.0)
    if scale is not None and (np.array(scale) != size).any():
        tracks = replace(tracks, points=sealed(np.array(scale) / size * tracks.points))
    tracks = _scaled(tracks, size, unit, domain, shift)
    return replace(tracks, points=sealed(tracks.points + shift)) if shift.any() else tracks


def _scaled(
    tracks: Tracks, scale: float | None, unit: float | None, domain: Domain, offset: Array
) -> Tracks:
    fit = _Fit(tracks, domain, offset)
    chosen = scale or unit or 1.0
    if (
        unit
        and not np.isclose(chosen, unit, atol=0)
        and (fit.is_good(unit) or not fit.is_good(chosen))
    ):
        raise InputError(
            f"{tracks.source}: scale = {scale:g} contradicts the header, whose unit is {unit:g} m. "
            "Remove the key, or correct the header."
        )
    if scale is None and fit.is_bad(chosen) and fit.is_good(1.0):
        chosen = 1.0  # The case is in the file's unit, and not in metres.
    if fit.is_bad(chosen):
        fact = (
            f"{tracks.source}: at scale = {chosen:g} the positions span "
            f"{spell_box(*(chosen * fit.bounds + offset))}, but the domain is "
            f"{spell_box(domain.lower, domain.lower + domain.size)}."
        )
        if fitting := [other for other in _USUAL if fit.is_good(other)]:
            best = max(fitting, key=fit.overlap)
            raise InputError(f"{fact} They fit it at scale = {best:g}: set that, if it is right.")
        if not fit.inside(chosen) and not any(domain.periodic):
            raise InputError(
                f"{fact} Check the order of the columns, the origin, which offset moves, and "
                "scale, which mirrors an axis where it is negative, as in [1, -1]."
            )
    if chosen == 1:
        return tracks
    if scale is None:
        note(
            f"{tracks.source}: the header's unit is converted to metres, as by scale = {chosen:g}."
        )
    return replace(tracks, points=sealed(chosen * tracks.points), unit=chosen)


class _Fit:
    """How a sample of the positions lies in the domain at each scale.

    Real tracks run on beyond doors, and may be unwrapped on a torus, so only a gross misfit counts.
    """

    def __init__(self, tracks: Tracks, domain: Domain, offset: Array) -> None:
        self._domain, self._offset = domain, offset
        self.bounds = np.array([tracks.points.min(axis=0), tracks.points.max(axis=0)])
        points = tracks.points
        if any(domain.periodic):
            points = points[np.r_[True, np.diff(tracks.ids) != 0]]
        self._points: Array = points[np.random.default_rng(0).integers(len(points), size=_JUDGED)]

    def inside(self, scale: float) -> float:
        return float(contains(self._domain, scale * self._points + self._offset).mean())

    def span(self, scale: float) -> float:
        return float((scale * np.ptp(self.bounds, axis=0) / self._domain.size).max())

    def overlap(self, scale: float) -> float:
        return self.inside(scale) * min(self.span(scale), 1)

    def is_good(self, scale: float) -> bool:
        return self.span(scale) > 0.15 and self.inside(scale) > 0.3

    def is_bad(self, scale: float) -> bool:
        """Whether the positions are a speck in the domain, or nearly all far from it."""
        lower, size = self._domain.lower - self._offset, self._domain.size
        distance = np.median(np.abs((scale * self._points - lower) / size - 0.5).max(axis=1))
        missed = not any(self._domain.periodic) and self.inside(scale) < 0.01
        return bool(self.span(scale) < 0.04 or distance > 15 or missed)
